"""Appending, mapping, locking, holes, times and attributes of single files."""

import fcntl
import mmap
import os
import subprocess
import sys
import time

import pytest

from tests.mounted.posix.calls import get, get_afresh, opened, outcome, put, put_durably
from tests.support.mounts import eventually

YEAR_NS = 365 * 86400 * 10**9


def test_appenders_never_overwrite_each_other(here):
    script = "for n in $(seq 150); do echo $0 $n >> log; done"
    writers = [subprocess.Popen(["sh", "-c", script, name]) for name in "abc"]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    expected = [f"{name} {n}" for name in "abc" for n in range(1, 151)]
    assert sorted(get_afresh("log").decode().splitlines()) == sorted(expected)


def test_partial_write_through_a_write_only_handle_keeps_the_rest(here):
    data = os.urandom(100_000)
    put_durably("f", data)
    with opened("f", os.O_WRONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        os.pwrite(fd, b"new", 70_001)
    assert get_afresh("f") == data[:70_001] + b"new" + data[70_004:]


def test_shared_mapping_is_coherent_and_outlives_its_descriptor(here):
    put("f", bytes(200_000))
    with opened("f") as fd, mmap.mmap(fd, 0) as view:
        os.pwrite(fd, b"written", 65_533)
        assert view[65_533:65_540] == b"written"
        view[131_070:131_076] = b"mapped"
        assert get("f")[131_070:131_076] == b"mapped"
        view[-4:] = b"last"
    assert get_afresh("f").replace(b"\0", b"") == b"writtenmappedlast"


@pytest.mark.parametrize("lock", ["flock", "lockf"])
def test_locks_keep_other_processes_out(here, lock):
    attempt = f"import fcntl; fcntl.{lock}(open('f', 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    command = [sys.executable, "-Sc", attempt]
    with opened("f") as fd:
        getattr(fcntl, lock)(fd, fcntl.LOCK_EX)
        assert b"BlockingIOError" in subprocess.run(command, capture_output=True).stderr
    subprocess.run(command, check=True)


def test_o_trunc_empties_and_old_bytes_never_return(here):
    put_durably("f", b"x" * 200_000)
    os.utime("f", (1, 1))
    with opened("f", os.O_WRONLY | os.O_TRUNC) as fd:
        assert os.fstat(fd).st_size == 0
        assert os.fstat(fd).st_mtime > 1
        os.pwrite(fd, b"y", 100_000)
    assert get_afresh("f") == bytes(100_000) + b"y"


def test_blocks_count_data_and_not_holes(here):
    with opened("f") as fd:
        os.truncate(fd, 1 << 40)
        os.pwrite(fd, os.urandom(1 << 20), 1 << 39)
        os.fsync(fd)
        assert os.pread(fd, 5, (1 << 40) - 3) == bytes(3)
    assert 1 << 20 <= os.stat("f").st_blocks * 512 <= (1 << 20) + (64 << 10)
    os.truncate("f", 1 << 38)
    assert os.stat("f").st_blocks == 0


def test_file_being_written_does_not_pass_for_one_hole(here):
    with opened("f") as fd:
        os.write(fd, b"x" * 5000)
        assert os.fstat(fd).st_blocks > 0


def test_an_image_that_was_all_holes_when_listed_shows_blocks_once_written(here):
    put("f")
    os.truncate("f", 8 << 20)
    os.listdir()
    eventually(lambda: os.stat("f").st_blocks == 0)
    with opened("f") as fd:
        os.write(fd, b"x" * 5000)
        assert os.stat("f").st_blocks > 0


@pytest.mark.parametrize("direct", [0, os.O_DIRECT])
def test_opening_drops_cached_pages_only_of_a_file_that_is_written_directly(folder, direct):
    put_durably(folder / "f", b"x" * 8192)
    os.close(os.open(folder / "f", os.O_WRONLY | direct))
    get(folder / "f")
    cached = subprocess.check_output(["fincore", "-nbo", "RES", folder / "f"])
    assert int(cached) == (0 if direct else 8192)


def test_calls_without_a_handler_fall_back_or_fail_cleanly(folder):
    with opened(folder / "a") as a, opened(folder / "b") as b:
        os.pwrite(a, b"data", 200_000)
        assert (os.lseek(a, 0, os.SEEK_DATA), os.lseek(a, 0, os.SEEK_HOLE)) == (0, 200_004)
        copied = 0
        while count := os.copy_file_range(a, b, 1 << 20, copied, copied):
            copied += count
        os.posix_fallocate(a, 0, 300_000)
        assert os.fstat(a).st_size == 300_000
        assert outcome(fcntl.ioctl, b, 0x40049409, a) == "ENOTSUP"  # FICLONE
    assert get_afresh(folder / "b") == bytes(200_000) + b"data"
    assert outcome(os.open, folder, os.O_TMPFILE | os.O_RDWR) == "ENOTSUP"


def test_a_file_ends_at_one_pebibyte(folder):
    with opened(folder / "f") as fd:
        os.pwrite(fd, b"end", (1 << 50) - 3)
        os.fsync(fd)
        assert outcome(os.truncate, fd, (1 << 50) + 1) == "EFBIG"
        # The kernel takes any offset, so the refusal comes when it writes back.
        os.pwrite(fd, b"x", 1 << 50)
        assert outcome(os.fsync, fd) == outcome(os.fsync, fd) == "EFBIG"
        os.truncate(fd, 1 << 50)
        os.fsync(fd)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(fd, 9, (1 << 50) - 3) == b"end"
    os.unlink(folder / "f")


def _append():
    with opened("f", os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b"x")


def test_each_change_moves_the_right_times(here):
    put("f", b"data")
    for name, change, moves_mtime in [
        ("f", _append, True),
        ("f", lambda: os.truncate("f", 2), True),
        ("f", lambda: os.chmod("f", 0o600), False),
        ("f", lambda: os.setxattr("f", "user.a", b""), False),
        ("f", lambda: os.link("f", "g"), False),
        ("f", lambda: os.rename("g", "h"), False),
        ("f", lambda: os.unlink("h"), False),
        (".", lambda: put("new"), True),
        (".", lambda: os.rename("new", "newer"), True),
        (".", lambda: os.unlink("newer"), True),
    ]:
        before = os.stat(name)
        time.sleep(0.03)
        change()
        after = os.stat(name)
        assert after.st_ctime_ns > before.st_ctime_ns
        assert (after.st_mtime_ns > before.st_mtime_ns) == moves_mtime


def test_extended_attributes(here):
    put("f")
    os.setxattr("f", b"user.\xff", b"\0binary\0", os.XATTR_CREATE)
    os.setxattr("f", "user.empty", b"")
    assert os.getxattr("f", b"user.\xff") == b"\0binary\0"
    assert outcome(os.setxattr, "f", "user.empty", b"", os.XATTR_CREATE) == "EEXIST"
    assert outcome(os.setxattr, "f", "user.none", b"", os.XATTR_REPLACE) == "ENODATA"
    assert outcome(os.removexattr, "f", "user.none") == "ENODATA"
    assert outcome(os.setxattr, "f", "other.name", b"") == "ENOTSUP"
    assert outcome(os.setxattr, "f", "user.", b"") == "EINVAL"
    assert outcome(os.setxattr, "f", "user." + "n" * 251, b"") == "ERANGE"
    os.removexattr("f", b"user.\xff")
    assert os.listxattr("f") == ["user.empty"]


def test_limits_of_extended_attributes(folder):
    value = os.urandom(65536)
    os.setxattr(folder, "user.big", value)
    assert os.getxattr(folder, "user.big") == value
    assert outcome(os.setxattr, folder, "user.big", value + b"x") == "E2BIG"
    results = [outcome(os.setxattr, folder, f"user.{n:0250}", b"") for n in range(256)]
    assert results == ["ok"] * 255 + ["ENOSPC"]
    assert len(os.listxattr(folder)) == 256


def test_times_and_inode_numbers_are_the_same_after_a_remount(shared, folder):
    times = {"old": -300 * YEAR_NS + 1, "eve": -1, "far": 8000 * YEAR_NS + 999_999_999}
    for name, ns in times.items():
        put(folder / name)
        os.utime(folder / name, ns=(ns, ns))
    for number in range(20):
        put(folder / f"plain{number}", b"x" * number)
    # Its pages are written back after the time was set.
    with opened(folder / "late") as fd:
        os.write(fd, bytes(range(256)) * 4000)
        os.utime(fd, ns=(5, 5))
    with opened(folder / "mapped") as fd:
        os.truncate(fd, 5000)
        with mmap.mmap(fd, 0) as view:
            view[:4] = b"data"
            os.utime(fd, ns=(7, 7))

    def look():
        found = {path.name: path.stat() for path in folder.iterdir()}
        return {
            n: (s.st_mtime_ns, s.st_atime_ns, s.st_ctime_ns, s.st_ino) for n, s in found.items()
        }

    before = look()
    for name, ns in (times | {"late": 5, "mapped": 7}).items():
        assert before[name][:2] == (ns, ns)
    shared.cycle()
    assert look() == before
    assert {entry.name: entry.inode() for entry in os.scandir(folder)} == {
        name: facts[3] for name, facts in before.items()
    }
