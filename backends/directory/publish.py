"""Making a file appear whole, durably and only if absent, with whatever calls a filesystem has."""

import ctypes
import errno
import fcntl
import os
import re
import stat
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from backends.directory import direct

# Never waits on a FIFO and never follows a link.
READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY

_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP}
_REFUSED = _UNSUPPORTED | {errno.EPERM, errno.EACCES, errno.EMLINK}
_RENAME_NOREPLACE = 1
_FALLOCATE_KEEP_SIZE = 1
_WRITE_AND_WAIT = 7
_IOV_MAX = 1024
_COMPARE_BYTES = 1 << 20
# Its holder may be waiting for the disk to spin up.
_LOCK_WAIT_S = 30.0
_ABANDONED_AFTER_S = 3600
_TEMPORARY = re.compile(r"\.strewfs-([0-9a-f]{8})-([0-9]{1,7})-[0-9a-f]{12}\.tmp")

_libc = ctypes.CDLL(None, use_errno=True)


def _host_tag() -> str:
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = ""
    return f"{zlib.crc32(os.fsencode(os.uname().nodename + namespace)):08x}"


# Equal for processes that can see each other's process ids.
HOST_TAG = _host_tag()


def temporary_name() -> str:
    """Names its writer, so that telling dead puts from live ones costs a put no lock."""
    return f".strewfs-{HOST_TAG}-{os.getpid()}-{os.urandom(6).hex()}.tmp"


def is_abandoned(entry: os.DirEntry[str]) -> bool:
    """Whether this is a temporary file of ours that no put will finish."""
    match = _TEMPORARY.fullmatch(entry.name)
    if match is None or not entry.is_file(follow_symlinks=False):
        return False
    if match[1] == HOST_TAG:
        try:
            os.kill(int(match[2]), 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - entry.stat(follow_symlinks=False).st_mtime > _ABANDONED_AFTER_S


class Owner(NamedTuple):
    uid: int
    gid: int


def hand_over(fd: int, owner: Owner) -> None:
    try:
        os.fchown(fd, *owner)
    except OSError as error:
        # exFAT, SMB and NFS with root squashed choose the owner themselves.
        if error.errno not in _REFUSED:
            raise


def write_durably(
    folder_fd: int,
    name: str,
    views: Sequence[memoryview],
    owner: Owner | None,
    before_sync: Callable[[], None] | None = None,
) -> None:
    """`before_sync` is for a large file that takes turns with others."""
    fd = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder_fd)
    try:
        if owner is not None:
            hand_over(fd, owner)
        if before_sync is not None:
            _reserve(fd, sum(map(len, views)))
        pending = _after(views, direct.write(fd, views))
        while pending:
            if not (written := os.writev(fd, pending[:_IOV_MAX])):
                raise OSError(errno.EIO, "the filesystem took no bytes")
            pending = _after(pending, written)
        if before_sync is not None:
            _write_out(fd)
            before_sync()
        os.fsync(fd)
        advise(fd, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(fd)


def _reserve(fd: int, size_bytes: int) -> None:
    """Told the size, ext4 puts files end to end; else it leaves gaps that each cost a seek.

    A failure is left for the write to meet.
    """
    if (call := getattr(_libc, "fallocate64", None)) is not None:
        call(fd, _FALLOCATE_KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(size_bytes))


def _write_out(fd: int) -> None:
    """Sends the last block while the disk's head is still beside it. This is no sync."""
    call, whole = getattr(_libc, "sync_file_range", None), ctypes.c_int64(0)
    has_failed = call is not None and call(fd, whole, whole, _WRITE_AND_WAIT)
    # An error that it reports, the fsync would not report again.
    if has_failed and (code := ctypes.get_errno()) not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code))


def _after(views: Sequence[memoryview], count: int) -> list[memoryview]:
    """What is left once `count` bytes are written."""
    for index, view in enumerate(views):
        if count < len(view):
            return [view[count:], *views[index + 1 :]]
        count -= len(view)
    return []


def holds_durably(folder_fd: int, name: str, views: Sequence[memoryview]) -> bool:
    """Whether the medium, and not just the page cache, has exactly these bytes under the name."""
    found = os.stat(name, dir_fd=folder_fd, follow_symlinks=False)
    if not stat.S_ISREG(found.st_mode) or found.st_size != sum(map(len, views)):
        return False
    with open(os.open(name, READ_FLAGS, dir_fd=folder_fd), "rb") as file:
        os.fsync(file.fileno())
        advise(file.fileno(), os.POSIX_FADV_DONTNEED)
        chunks = (
            view[start : start + _COMPARE_BYTES]
            for view in views
            for start in range(0, len(view), _COMPARE_BYTES)
        )
        same = all(file.read(len(chunk)) == bytes(chunk) for chunk in chunks)
        advise(file.fileno(), os.POSIX_FADV_DONTNEED)
        return same


def sync_folder(fd: int) -> None:
    try:
        os.fsync(fd)
    except OSError as error:
        # SMB and some FUSE filesystems have no such call, and nothing can stand in for it.
        if error.errno not in _UNSUPPORTED:
            raise


def advise(fd: int, advice: int) -> None:
    """Always of the whole file: the kernel keeps a large folio that a range covers only in part."""
    with suppress(OSError):
        os.posix_fadvise(fd, 0, 0, advice)


def rename_over(folder_fd: int, source: str, target: str) -> None:
    """Replaces a file, link, FIFO or empty directory; a directory's contents are not ours."""
    try:
        os.rename(source, target, src_dir_fd=folder_fd, dst_dir_fd=folder_fd)
    except IsADirectoryError:
        os.rmdir(target, dir_fd=folder_fd)
        os.rename(source, target, src_dir_fd=folder_fd, dst_dir_fd=folder_fd)


def _rename_noreplace(folder_fd: int, source: str, target: str) -> None:
    call = getattr(_libc, "renameat2", None)
    if call is None:
        raise OSError(errno.ENOSYS, "the C library has no renameat2")
    if call(folder_fd, source.encode(), folder_fd, target.encode(), _RENAME_NOREPLACE):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


class ExclusiveRename:
    """A rename that raises FileExistsError, by the best method that one filesystem accepts."""

    def __init__(self) -> None:
        self._has_flag = True
        self._has_link = True
        self._lock = threading.Lock()  # Held from the look to the rename.

    def __call__(self, folder_fd: int, source: str, target: str) -> None:
        if self._has_flag:
            try:
                return _rename_noreplace(folder_fd, source, target)
            except OSError as error:
                if error.errno not in _REFUSED:
                    raise
        if self._has_link:
            try:
                os.link(source, target, src_dir_fd=folder_fd, dst_dir_fd=folder_fd)
            except OSError as error:
                # Older versions of rclone refuse a link with EIO.
                if error.errno not in _REFUSED | {errno.EIO}:
                    raise
            else:
                self._has_flag = False
                with suppress(OSError):
                    os.unlink(source, dir_fd=folder_fd)
                return None
        with self._lock:
            _checked_rename(folder_fd, source, target)
        # Only now: had this failed too, the refusals above would have been a passing fault.
        self._has_flag = self._has_link = False


def _checked_rename(folder_fd: int, source: str, target: str) -> None:
    """Exclusive among this host's processes; between hosts, only the lease keeps writers apart."""
    _lock_folder(folder_fd)
    try:
        try:
            os.stat(target, dir_fd=folder_fd, follow_symlinks=False)
        except FileNotFoundError:
            os.rename(source, target, src_dir_fd=folder_fd, dst_dir_fd=folder_fd)
        else:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    finally:
        with suppress(OSError):
            fcntl.flock(folder_fd, fcntl.LOCK_UN)


def _lock_folder(fd: int) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_S
    while True:
        try:
            return fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise OSError(errno.EBUSY, "another process keeps the folder locked") from None
            time.sleep(0.002)
        except OSError:
            return None  # This filesystem has no locks on directories.
