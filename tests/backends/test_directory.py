import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from backends.directory import DirectoryBackend, publish
from backends.protocol import Absent, Entry, Exists, Full, Unreachable, Unreadable
from tests.backends.conformance import (
    LABEL,
    NAME,
    BindingConformance,
    Conformance,
    labelled,
    names,
    noise,
    read,
)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def backend(root):
    return labelled(DirectoryBackend(root))


def failing(code, calls=None):
    def call(*arguments, **keywords):
        if calls is not None:
            calls.append(arguments)
        raise OSError(code, os.strerror(code))

    return call


def files(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir())


@pytest.fixture
def syncs(root, monkeypatch):
    """Each fsync as (what was synced, whether NAME was visible by then)."""
    seen, fsync = [], os.fsync

    def spy(fd):
        path = os.path.relpath(os.readlink(f"/proc/self/fd/{fd}"), root)
        seen.append(("temporary" if path.endswith(".tmp") else path, (root / NAME).exists()))
        fsync(fd)

    monkeypatch.setattr(os, "fsync", spy)
    return seen


class TestDirectory(Conformance, BindingConformance):
    pass


class TestDirectoryWithLinksButNoRenameFlags(Conformance):
    @pytest.fixture(autouse=True)
    def like_nfs(self, monkeypatch):
        monkeypatch.setattr(publish, "_rename_noreplace", failing(errno.EINVAL))


class TestDirectoryThatRefusesEveryOptionalCall(Conformance):
    @pytest.fixture(autouse=True)
    def like_smb(self, monkeypatch):
        fsync, refuse = os.fsync, failing(errno.EINVAL)
        monkeypatch.setattr(os, "fsync", lambda fd: refuse() if os.path.isdir(fd) else fsync(fd))
        monkeypatch.setattr(publish, "_rename_noreplace", refuse)
        monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
        for call in ("link", "chmod", "fchmod", "posix_fadvise"):
            monkeypatch.setattr(os, call, failing(errno.EOPNOTSUPP))


def test_file_is_synced_before_its_name_and_new_folders_after(backend, syncs):
    backend.put(NAME, [b"data"])
    assert syncs == [("temporary", False), ("stripes/abc", True), ("stripes", True), (".", True)]
    syncs.clear()
    backend.put("stripes/abc/two", [b"data"])
    assert [path for path, _ in syncs] == ["temporary", "stripes/abc"]


def test_same_bytes_left_by_a_killed_put_are_made_durable(backend, root, syncs):
    (root / NAME).parent.mkdir(parents=True)
    (root / NAME).write_bytes(b"data")
    backend.put(NAME, [b"data"])
    assert {NAME, "stripes/abc", "stripes", "."} <= {path for path, _ in syncs}
    assert files(root) == [LABEL, NAME]


def test_folder_made_again_is_synced_again(backend, root, syncs):
    backend.put(NAME, [b"data"])
    backend.delete(NAME)
    assert os.listdir(root / "stripes") == []
    syncs.clear()
    backend.put(NAME, [b"data"])
    assert ("stripes", True) in syncs


def test_failed_fsync_publishes_nothing_and_the_next_put_writes_anew(backend, root, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.EIO))
        with pytest.raises(Unreachable):
            backend.put(NAME, [b"data"])
    assert files(root) == [LABEL]
    backend.put(NAME, [b"data"])
    assert read(backend, NAME) == b"data"


def test_failed_fsync_of_the_folder_is_no_success(backend, monkeypatch):
    fsync, fail = os.fsync, failing(errno.EIO)
    monkeypatch.setattr(os, "fsync", lambda fd: fail() if os.path.isdir(fd) else fsync(fd))
    for _ in range(2):
        with pytest.raises(Unreachable):
            backend.put(NAME, [b"data"])


def test_short_writes_and_reads_are_continued(backend, monkeypatch):
    pread = os.pread
    monkeypatch.setattr(os, "writev", lambda fd, views: os.write(fd, b"".join(views)[:700]))
    monkeypatch.setattr(os, "pread", lambda fd, size, offset: pread(fd, min(size, 900), offset))
    parts = [noise(size, size) for size in (1, 699, 700, 2000, 3)]
    backend.put(NAME, parts)
    assert read(backend, NAME) == b"".join(parts)


def test_refused_calls_are_tried_once(root, monkeypatch):
    calls = []
    monkeypatch.setattr(publish, "_rename_noreplace", failing(errno.EINVAL, calls))
    monkeypatch.setattr(os, "link", failing(errno.EPERM, calls))
    labelled(DirectoryBackend(root)).put(NAME, [b"data"])
    assert len(calls) == 2


def test_checked_rename_yields_to_another_process(backend, root, monkeypatch):
    monkeypatch.setattr(publish, "_rename_noreplace", failing(errno.EINVAL))
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    monkeypatch.setattr(publish, "_LOCK_WAIT_S", 0.02)
    rival = os.open(root / "labels", os.O_RDONLY)
    fcntl.flock(rival, fcntl.LOCK_EX)
    with pytest.raises(Unreachable, match="locked"):
        backend.put("labels/second", [b"data"])
    os.close(rival)
    assert files(root) == [LABEL]


def test_put_retries_when_a_delete_takes_its_folder(backend, root, monkeypatch):
    write = publish.write_durably

    def lose_folder(*arguments):
        monkeypatch.setattr(publish, "write_durably", write)
        (root / NAME).parent.rmdir()
        write(*arguments)

    monkeypatch.setattr(publish, "write_durably", lose_folder)
    backend.put(NAME, [b"data"])
    assert read(backend, NAME) == b"data"


def test_prepare_makes_the_root_but_not_its_parent(tmp_path):
    assert DirectoryBackend(tmp_path / "new").prepare() == []
    assert os.listdir(tmp_path / "new") == []
    with pytest.raises(Unreachable, match="does not exist"):
        DirectoryBackend(tmp_path / "no" / "parent").prepare()
    (tmp_path / "file").touch()
    with pytest.raises(Unreachable, match="not a directory"):
        DirectoryBackend(tmp_path / "file").prepare()


def calls_that_need_a_label(backend):
    return [
        lambda: backend.put(NAME, [b"data"]),
        lambda: backend.put(NAME, [b"data"], replace=True),
        lambda: backend.get(NAME, 0, 1),
        lambda: backend.delete("commits/1"),
        backend.discard_unfinished,
    ]


def test_vanished_root_is_unreachable_and_never_made_again(backend, root):
    shutil.rmtree(root)
    others = [lambda: backend.put(LABEL, [b"x"]), lambda: backend.list("labels/"), backend.space]
    for call in calls_that_need_a_label(backend) + others:
        with pytest.raises(Unreachable, match="is the disk mounted"):
            call()
    assert not root.exists()


def test_root_without_labels_can_be_read_but_takes_only_a_label(backend, root):
    backend.put("commits/1", [b"kept"])
    shutil.rmtree(root / "labels")
    for call in calls_that_need_a_label(backend):
        with pytest.raises(Unreachable, match="has no label"):
            call()
    assert os.listdir(root) == ["commits"]
    assert (names(backend, "labels/"), names(backend, "commits/")) == ([], ["commits/1"])
    assert read(backend, "commits/1") == b"kept"
    backend.put(LABEL, [b"a label"])
    with pytest.raises(Absent):
        read(backend, NAME)


@pytest.mark.parametrize(
    ("call", "code", "expected"),
    [
        ("pread", errno.EIO, Unreadable),
        ("pread", errno.ENOTCONN, Unreachable),
        ("preadv", errno.EIO, Unreadable),
        ("preadv", errno.ENOTCONN, Unreachable),
        ("open", errno.EMFILE, Unreachable),
        ("writev", errno.ENOSPC, Full),
        ("fsync", errno.EDQUOT, Full),
        ("writev", errno.EROFS, Unreachable),
    ],
)
def test_errno_becomes_the_right_error(backend, root, monkeypatch, call, code, expected):
    with monkeypatch.context() as patch, pytest.raises(expected, match=os.strerror(code)):
        patch.setattr(os, call, failing(code))
        backend.get(LABEL, 0, 1)
        backend.get(LABEL, 0, 1 << 20)
        backend.put(NAME, [b"data"])
    assert files(root) == [LABEL]


def test_failed_listing_is_an_error_and_not_a_short_list(backend, monkeypatch):
    backend.put(NAME, [b"data"])
    scandir, fail = os.scandir, failing(errno.EIO)
    steps = iter([scandir, fail])
    with monkeypatch.context() as patch, pytest.raises(Unreachable):
        patch.setattr(os, "scandir", lambda fd: next(steps)(fd))
        backend.list("stripes/")


@pytest.mark.parametrize("kind", ["fifo", "link", "directory"])
def test_odd_file_under_a_name_is_unreadable_and_replaceable(backend, root, tmp_path, kind):
    outside = tmp_path / "outside"
    outside.write_bytes(b"data")
    make = {"fifo": os.mkfifo, "link": lambda p: p.symlink_to(outside), "directory": os.mkdir}[kind]
    (root / NAME).parent.mkdir(parents=True)
    make(root / NAME)
    with pytest.raises(Unreadable):
        read(backend, NAME)
    with pytest.raises(Exists):
        backend.put(NAME, [b"data"])
    assert backend.list("stripes/") == [Entry(NAME, 0)]
    backend.put(NAME, [b"healed"], replace=True)
    assert read(backend, NAME) == b"healed"
    (root / NAME).unlink()
    make(root / NAME)
    backend.delete(NAME)
    assert backend.list("stripes/") == []
    assert outside.read_bytes() == b"data"


def test_directory_of_files_under_a_name_is_left_alone(backend, root):
    (root / NAME).mkdir(parents=True)
    (root / NAME / "precious").touch()
    for call in (lambda: backend.put(NAME, [b"x"], replace=True), lambda: backend.delete(NAME)):
        with pytest.raises(Unreadable, match="move it away"):
            call()
    assert files(root) == [LABEL, f"{NAME}/precious"]


def test_linked_folder_is_never_written_through(backend, root, tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/one").write_bytes(b"theirs")
    (root / "stripes").mkdir()
    (root / "stripes/abc").symlink_to(tmp_path / "outside")
    for call in (lambda: backend.put(NAME, [b"x"], replace=True), lambda: backend.delete(NAME)):
        with pytest.raises(Unreachable):
            call()
    assert NAME not in names(backend, "stripes/")
    assert (tmp_path / "outside/one").read_bytes() == b"theirs"


def test_root_itself_may_be_a_link(backend, root, tmp_path):
    (tmp_path / "link").symlink_to(root)
    linked = labelled(DirectoryBackend(tmp_path / "link"))
    linked.put(NAME, [b"data"])
    linked.discard_unfinished()
    assert names(linked, "") == [LABEL, NAME]
    assert linked.space().device == backend.space().device != ""


def test_other_peoples_files_are_neither_listed_nor_removed(backend, root):
    backend.put(NAME, [b"data"])
    theirs = ["lost+found/#12", "stripes/.DS_Store", "stripes/abc/Thumbs.db", "stripes/abc/.x.tmp"]
    for name in theirs:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).touch()
        os.utime(root / name, (0, 0))
    assert names(backend, "") == [LABEL, NAME]
    backend.discard_unfinished()
    backend.delete(NAME)
    assert files(root) == sorted([LABEL, *theirs])


def test_objects_are_private(backend, root):
    backend.put(NAME, [b"data"])
    modes = [(root / name).stat().st_mode & 0o777 for name in (".", "stripes", "stripes/abc", NAME)]
    assert modes == [0o700, 0o700, 0o700, 0o600]


STUCK_PUT = """
import os, pathlib, sys
from backends.directory import DirectoryBackend
os.fsync = lambda fd: (print(flush=True), sys.stdin.read())
DirectoryBackend(pathlib.Path(sys.argv[1])).put(sys.argv[2], [b"data"])
"""


def test_unfinished_put_is_discarded_only_once_its_process_is_dead(backend, root):
    with subprocess.Popen(
        [sys.executable, "-c", STUCK_PUT, root, NAME],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as writer:
        writer.stdout.readline()
        backend.discard_unfinished()
        assert len(files(root)) == 2
        writer.send_signal(signal.SIGKILL)
    assert names(backend, "stripes/") == []
    backend.discard_unfinished()
    assert files(root) == [LABEL]


def test_another_hosts_unfinished_put_is_discarded_by_age(backend, root):
    theirs = root / "labels/.strewfs-00000000-4194305-0123456789ab.tmp"
    theirs.touch()
    backend.discard_unfinished()
    assert theirs.exists()
    os.utime(theirs, (0, 0))
    backend.discard_unfinished()
    assert not theirs.exists()


def test_page_cache_keeps_only_what_a_plain_read_asked_for(backend, root):
    def cached_bytes():
        command = ["fincore", "--bytes", "--noheadings", "--output", "RES", root / NAME]
        return int(subprocess.check_output(command))

    kind = subprocess.check_output(["stat", "-f", "-c", "%T", root], text=True).strip()
    if kind in ("tmpfs", "zfs") or not shutil.which("fincore"):
        pytest.skip("needs fincore, and a filesystem with a page cache in front of a disk")
    page_bytes = os.sysconf("SC_PAGESIZE")
    backend.put(NAME, [noise(1 << 20)])
    assert cached_bytes() == 0
    backend.get(NAME, 0, page_bytes)
    assert cached_bytes() == page_bytes
    backend.get(NAME, 0, 512 << 10, fresh=True)
    assert cached_bytes() == 0


def test_fresh_read_drops_the_cache_before_it_reads(backend, monkeypatch):
    steps, pread = [], os.pread
    monkeypatch.setattr(os, "posix_fadvise", lambda fd, start, size, advice: steps.append(advice))
    monkeypatch.setattr(os, "pread", lambda *arguments: steps.append("read") or pread(*arguments))
    backend.get(LABEL, 0, 5, fresh=True)
    assert steps == [os.POSIX_FADV_RANDOM, os.POSIX_FADV_DONTNEED, "read", os.POSIX_FADV_DONTNEED]


def test_no_descriptor_outlives_a_call(backend):
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(20):
        backend.put(NAME, [b"data"])
        with pytest.raises(Exists):
            backend.put(NAME, [b"other"])
        read(backend, NAME)
        backend.list("")
        backend.delete(NAME)
    assert len(os.listdir("/proc/self/fd")) <= before
