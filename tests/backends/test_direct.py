"""Direct I/O gives the same bytes as the ordinary way, also when a filesystem gives up half-way."""

import errno
import fcntl
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import buffers
from backends.buffers import BLOCK_BYTES
from backends.directory import DirectoryBackend, direct
from backends.protocol import Unreachable, Unreadable
from tests.backends.conformance import NAME, labelled, names, noise

SIZE = 3 * direct.MIN_BYTES + 123
DATA = noise(SIZE)


@pytest.fixture
def backend(tmp_path):
    try:
        os.close(os.open(tmp_path / "probe", os.O_CREAT | os.O_RDWR | os.O_DIRECT))
    except OSError:
        pytest.skip("the temporary directory has no direct I/O")
    return labelled(DirectoryBackend(tmp_path / "root"))


def intercept(monkeypatch, name, change=lambda call, *arguments: call(*arguments)):
    """Hands the direct calls of `os.<name>` to `change`, and lists them."""
    call, seen = getattr(os, name), []

    def spy(fd, *arguments):
        if not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT:
            return call(fd, *arguments)
        seen.append(fd)
        return change(call, fd, *arguments)

    monkeypatch.setattr(os, name, spy)
    return seen


def fails(code):
    def change(*arguments):
        raise OSError(code, os.strerror(code))

    return change


def one_block_only(call, fd, views, *offset):
    return call(fd, [views[0][:BLOCK_BYTES]], *offset)


GIVING_UP = pytest.mark.parametrize(
    "change", [fails(errno.EINVAL), one_block_only], ids=["refused", "short"]
)


def parts(front_bytes, data=DATA):
    body = buffers.aligned(len(data) - front_bytes, front_bytes)
    body[:] = data[front_bytes:]
    return [data[:front_bytes], body]


@pytest.mark.parametrize("front_bytes", [0, 1, 4095, 4096, 4097])
@pytest.mark.parametrize("size", [SIZE, 20 * BLOCK_BYTES])
def test_a_direct_write_stores_its_parts_and_no_padding(backend, monkeypatch, front_bytes, size):
    calls = intercept(monkeypatch, "writev")
    backend.put(NAME, parts(front_bytes, DATA[:size]))
    assert len(calls) == 1
    assert (backend.root / NAME).read_bytes() == DATA[:size]


@GIVING_UP
def test_a_direct_write_that_gives_up_is_finished(backend, monkeypatch, change):
    calls = intercept(monkeypatch, "writev", change)
    backend.put(NAME, parts(100))
    assert len(calls) == 1
    assert (backend.root / NAME).read_bytes() == DATA


@pytest.mark.parametrize("offset", [0, 1, 4095, 4096, SIZE - direct.MIN_BYTES])
@pytest.mark.parametrize("length", [direct.MIN_BYTES, direct.MIN_BYTES + 1, 2 * SIZE])
def test_a_direct_read_gives_exactly_its_range(backend, monkeypatch, offset, length):
    backend.put(NAME, [DATA])
    calls = intercept(monkeypatch, "preadv")
    assert backend.get(NAME, offset, length).data == DATA[offset : offset + length]
    assert len(calls) == 1


@GIVING_UP
def test_a_direct_read_that_gives_up_is_done_again(backend, monkeypatch, change):
    backend.put(NAME, [DATA])
    calls = intercept(monkeypatch, "preadv", change)
    assert backend.get(NAME, 7, SIZE).data == DATA[7:]
    assert len(calls) == 1


def test_a_disk_error_is_not_taken_for_a_refusal(backend, monkeypatch):
    backend.put(NAME, [DATA])
    intercept(monkeypatch, "preadv", fails(errno.EIO))
    intercept(monkeypatch, "writev", fails(errno.EIO))
    with pytest.raises(Unreadable):
        backend.get(NAME, 0, SIZE)
    with pytest.raises(Unreachable):
        backend.put("stripes/abc/two", parts(100))
    assert names(backend, "stripes/") == [NAME]


@given(st.lists(st.tuples(*[st.integers(0, top) for top in (2, 4, 4)]), min_size=1, max_size=4))
def test_joining_equals_copying_wherever_the_parts_lie(cuts):
    wholes = [memoryview(whole) for whole in (bytearray(b"abcd"), bytearray(b"efgh"), b"ijkl")]
    views = [wholes[which][start:end] for which, start, end in cuts]
    assert buffers.joined(views) == b"".join(views)


def test_only_neighbours_in_order_are_joined_without_a_copy():
    whole = memoryview(bytearray(b"abcdef"))
    assert buffers.joined([whole[1:3], whole[3:5]]).obj is whole.obj
    assert buffers.joined([whole[1:3], whole[3:5]]) == b"bcde"
    assert buffers.joined([whole[3:5], whole[1:3]]) == b"debc"
    assert buffers.joined([whole[:2], whole[3:]]) == b"abdef"
