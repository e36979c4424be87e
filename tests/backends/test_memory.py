import pytest

from backends.protocol import Full, Unreachable, Unreadable
from tests.backends.conformance import NAME, Conformance, labelled, read
from tests.support.memory import MemoryBackend


@pytest.fixture
def backend():
    return labelled(MemoryBackend("memory", capacity_bytes=8 << 20))


class TestMemory(Conformance):
    pass


def test_switches_give_the_errors_of_real_backends(backend):
    backend.put(NAME, [b"data"])
    with pytest.raises(Full):
        backend.put("commits/1", [bytes(8 << 20)])
    backend.unreadable.add(NAME)
    with pytest.raises(Unreadable):
        read(backend, NAME)
    backend.put(NAME, [b"healed"], replace=True)
    backend.read_only = True
    with pytest.raises(Unreachable):
        backend.delete(NAME)
    assert read(backend, NAME) == b"healed"
    backend.offline = True
    with pytest.raises(Unreachable):
        read(backend, NAME)
