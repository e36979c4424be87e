"""What must outlast a mount, times and file handles, and changing a live mount's flags."""

import ctypes
import errno
import mmap
import os
import subprocess

import pytest

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
libc = ctypes.CDLL(None, use_errno=True)

CHANGES = """
    for n in $(seq 30); do
        echo x > written$n
        echo x > rewritten$n; echo y > rewritten$n
        echo x > appended$n; echo y >> appended$n
        echo x > emptied$n; : > emptied$n
    done
    cp -a written1 copied; mv written2 renamed; ln written3 linked; ln written4 gone; rm gone
    chmod 600 written5; truncate -s 1 written6; mkdir d; touch d/empty; ln -s d s; mkfifo p
    dd if=/dev/urandom of=direct bs=64k count=2 oflag=direct status=none
    dd if=/dev/urandom of=synced bs=1M count=3 conv=fsync status=none
"""


def looks(folder):
    stats = {path.name: path.lstat() for path in folder.rglob("*")}
    return {name: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats.items()}


def test_no_file_looks_changed_after_a_remount(mounted):
    subprocess.run(CHANGES, shell=True, cwd=mounted.path, check=True)
    os.truncate(mounted.path / "written7", 2)
    os.setxattr(mounted.path / "written8", "user.a", b"1")
    with open(mounted.path / "synced", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[0] ^= 1
    before = looks(mounted.path)
    mounted.remount()
    assert looks(mounted.path) == before


def handle_of(path):
    handle = ctypes.create_string_buffer((128).to_bytes(4, "little"), 136)
    assert not libc.name_to_handle_at(-100, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0)
    return handle


def by_handle(site, handle):
    """A file's content, a directory's path, or the error's name."""
    root = os.open(site.path, os.O_RDONLY)
    fd = libc.open_by_handle_at(root, handle, os.O_RDONLY)
    os.close(root)
    if fd < 0:
        return errno.errorcode[ctypes.get_errno()]
    try:
        return os.read(fd, 100)
    except IsADirectoryError:
        return os.readlink(f"/proc/self/fd/{fd}")
    finally:
        os.close(fd)


@needs_root
def test_file_handles_outlast_the_mount_and_never_name_another_file(mounted):
    (mounted.path / "a/b").mkdir(parents=True)
    for name in ("a/b/kept", "deleted"):
        (mounted.path / name).write_bytes(b"old")
    mounted.run("snapshot", "create", mounted.file, "monday")
    (mounted.path / "a/b/kept").write_bytes(b"new")
    names = ("a/b/kept", "a/b", "deleted", ".snapshots/monday/a/b/kept")
    handles = [handle_of(mounted.path / name) for name in names]
    (mounted.path / "deleted").unlink()
    mounted.remount()
    assert [by_handle(mounted, handle) for handle in handles] == [
        b"new",
        str(mounted.path / "a/b"),
        "ESTALE",
        b"old",
    ]
    handle = handle_of(mounted.path / ".snapshots/monday/a")
    mounted.remount()
    # The kernel finds a directory's name by listing those above, and `.snapshots` is not listed.
    (mounted.path / ".snapshots").stat()
    assert by_handle(mounted, handle) == str(mounted.path / ".snapshots/monday/a")
    (mounted.path / "uncommitted").write_bytes(b"mine")
    handle = handle_of(mounted.path / "uncommitted")
    mounted.kill()
    mounted.mount()
    (mounted.path / "another").write_bytes(b"secret")
    assert by_handle(mounted, handle) in ("ESTALE", b"mine", b"")


@needs_root
def test_a_live_mount_can_be_made_read_only_and_writable_again(mounted):
    path = mounted.path / "f"
    with path.open("wb"):
        assert "fuser" in mounted.mount("-o", "remount,ro", expect=1).stderr
    path.write_bytes(b"kept")
    mounted.mount("-o", "remount,ro,suid,user_id=0")
    assert os.statvfs(path).f_flag & (os.ST_RDONLY | os.ST_NOSUID) == os.ST_RDONLY
    mounted.mount("-o", "remount,rw")
    assert not os.statvfs(path).f_flag & os.ST_NOSUID
    (mounted.path / "g").write_bytes(b"")
    mounted.remount("-o", "ro")
    assert path.read_bytes() == b"kept"
    assert "holds no lease" in mounted.mount("-o", "remount,rw", expect=1).stderr
