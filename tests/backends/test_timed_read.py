"""A read on the caller's thread gives the right bytes or none, and never waits for long."""

import os

import pytest

from backends.directory import DirectoryBackend, reading, timed_read
from backends.directory.mounts import mount_of
from tests.backends.conformance import NAME, labelled, noise

DATA = noise(300_001)


@pytest.fixture
def queue(tmp_path):
    if mount_of(str(tmp_path)).kind not in timed_read.FILESYSTEMS or not timed_read.queue():
        pytest.skip("needs ext4 or XFS, and a kernel that allows asynchronous reads")
    return timed_read.queue()


@pytest.fixture
def backend(tmp_path, queue, monkeypatch):
    """On a disk that counts as flash, however busy the machine is."""
    monkeypatch.setattr(reading, "_AT_ONCE_S", 30)
    backend = labelled(DirectoryBackend(tmp_path / "root"))
    backend.put(NAME, [DATA])
    return backend


def learn_speed(backend):
    backend.get(NAME, 0, 65536)


@pytest.mark.parametrize(("offset", "length"), [(0, 1), (4095, 2), (777, 65536), (299_000, 1001)])
def test_any_range_comes_back_exactly_and_is_counted(backend, offset, length):
    learn_speed(backend)
    before = backend.traffic.bytes_read
    assert backend.get_at_once(NAME, offset, length) == DATA[offset : offset + length]
    assert backend.traffic.bytes_read - before == length


def test_what_is_not_all_there_is_declined(backend):
    learn_speed(backend)
    assert backend.get_at_once(NAME, len(DATA) - 10, 11) is None
    assert backend.get_at_once(NAME, 0, timed_read.MAX_BYTES + 1) is None
    (backend.root / NAME).unlink()
    assert backend.get_at_once(NAME, 0, 10) is None
    os.mkfifo(backend.root / NAME)
    assert backend.get_at_once(NAME, 0, 10) is None


def test_a_disk_is_not_tried_before_it_has_been_quick_or_after_it_has_been_slow(
    backend, monkeypatch
):
    assert backend.get_at_once(NAME, 0, 10) is None
    learn_speed(backend)
    with monkeypatch.context() as patch:
        patch.setattr(reading, "_AT_ONCE_S", 0)
        assert backend.get_at_once(NAME, 0, 10) is None
    assert backend.get_at_once(NAME, 0, 10) is None
    learn_speed(backend)
    assert backend.get_at_once(NAME, 0, 10) == DATA[:10]


def test_a_filesystem_that_may_wait_is_never_tried(backend, monkeypatch):
    monkeypatch.setattr(timed_read, "FILESYSTEMS", ("another",))
    fresh = DirectoryBackend(backend.root)
    learn_speed(fresh)
    assert fresh.get_at_once(NAME, 0, 10) is None


def test_a_read_that_was_given_up_on_is_not_taken_for_the_next(backend, queue):
    path = os.fsencode(backend.root / NAME)
    for offset in range(0, 200_000, 20_000):
        with pytest.raises(TimeoutError):
            queue.read(path, 0, 100_000, 0)
        assert queue.read(path, offset, 65536, 30) == DATA[offset : offset + 65536]
