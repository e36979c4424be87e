"""System calls that Python lacks, and ways to make them as somebody else."""

import contextlib
import ctypes
import errno
import os
import stat

import pytest

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
ALICE, BOB, STAFF = 61001, 61002, 61100

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
_libc = ctypes.CDLL(None, use_errno=True)
_AT_FDCWD = -100


def rename2(source, target, flags):
    if _libc.renameat2(_AT_FDCWD, os.fsencode(source), _AT_FDCWD, os.fsencode(target), flags):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def outcome(call, *arguments, **options):
    """The name of the errno, or `ok`."""
    try:
        call(*arguments, **options)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok"


@contextlib.contextmanager
def acting_as(uid, groups=()):
    """Without root's capabilities. The user's own group has the same number as the user."""
    before = os.getgroups()
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(before)


def mode_of(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


def put(path, data=b"", mode=None, owner=None):
    with open(path, "wb") as file:
        file.write(data)
    if owner is not None:
        os.chown(path, *owner)
    if mode is not None:
        os.chmod(path, mode)


def get(path):
    with open(path, "rb") as file:
        return file.read()


def put_durably(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def evict(path):
    """The next read then reaches the filesystem, and not only the kernel's cache."""
    with opened(path, os.O_RDONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def get_afresh(path):
    evict(path)
    return get(path)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)
