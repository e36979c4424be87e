"""Large puts to one disk share their rounds of syncs, and none depends on another."""

import ctypes
import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from backends.directory import DirectoryBackend, direct, publish, turns
from backends.protocol import BackendError
from tests.backends.conformance import labelled, noise

DATA = noise(turns.MIN_BYTES)
NAMES = [f"stripes/000/{number}" for number in range(3)]


@pytest.fixture
def backend(tmp_path, monkeypatch):
    """Passes for a disk that seeks."""
    monkeypatch.setattr(turns, "_FLASH_SYNC_S", 0)
    backend = labelled(DirectoryBackend(tmp_path / "root"))
    backend.put("stripes/000/first", [b"makes the folder"])
    return backend


def test_all_write_then_all_sync_their_files_then_all_sync_the_folder(backend, monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE_S", 60)
    steps, fsync, write = [], os.fsync, direct.write
    all_syncing = threading.Barrier(len(NAMES), timeout=60)

    def spy_write(fd, views):
        while not steps and backend._turns._writing._inside < len(NAMES):
            os.sched_yield()
        steps.append("write")
        return write(fd, views)

    def spy_sync(fd):
        all_syncing.wait()
        steps.append("folder" if os.path.isdir(fd) else "file")
        fsync(fd)

    monkeypatch.setattr(direct, "write", spy_write)
    monkeypatch.setattr(os, "fsync", spy_sync)
    with ThreadPoolExecutor(len(NAMES)) as pool:
        list(pool.map(lambda name: backend.put(name, [DATA]), NAMES))
    assert steps == ["write"] * 3 + ["file"] * 3 + ["folder"] * 3
    assert all((backend.root / name).read_bytes() == DATA for name in NAMES)


@pytest.mark.parametrize(("module", "call"), [(direct, "write"), (os, "fsync")])
def test_a_put_that_hangs_does_not_keep_the_others_from_ending(backend, monkeypatch, module, call):
    monkeypatch.setattr(turns, "_PATIENCE_S", 0.01)
    hung, go_on, real = threading.Event(), threading.Event(), getattr(module, call)

    def hang_once(*arguments):
        if not hung.is_set():
            hung.set()
            go_on.wait()
        return real(*arguments)

    monkeypatch.setattr(module, call, hang_once)
    with ThreadPoolExecutor(2) as pool:
        try:
            pool.submit(backend.put, NAMES[0], [DATA])
            assert hung.wait(60)
            for name in NAMES[1:]:
                pool.submit(backend.put, name, [DATA]).result(60)
        finally:
            go_on.set()
    assert all((backend.root / name).read_bytes() == DATA for name in NAMES)


def test_an_error_in_sending_the_last_block_fails_the_put(backend, monkeypatch):
    def fail(*arguments):
        ctypes.set_errno(errno.EIO)
        return -1

    monkeypatch.setattr(publish._libc, "sync_file_range", fail)
    with pytest.raises(BackendError):
        backend.put(NAMES[0], [DATA])
    assert not (backend.root / NAMES[0]).exists()


def test_a_disk_that_syncs_as_soon_as_flash_takes_no_turns(backend, monkeypatch):
    monkeypatch.setattr(turns, "_FLASH_SYNC_S", 60)
    backend.put(NAMES[0], [b"one quick sync proves nothing"])
    assert backend._turns.suit(len(DATA))
    for number in range(8):
        backend.put(f"stripes/000/small{number}", [b"small"])
    assert not backend._turns.suit(len(DATA))
