"""Locks on single bytes of an open file, which end with that opening of it or with the process."""

import fcntl
import struct

# Linux's `struct flock`: type, whence, start, length and process.
_FLOCK = struct.Struct("hhqqi4x")


def try_lock(fd: int, byte: int, *, shared: bool = False) -> bool:
    kind = fcntl.F_RDLCK if shared else fcntl.F_WRLCK
    try:
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _FLOCK.pack(kind, 0, byte, 1, 0))
    except (BlockingIOError, PermissionError):
        return False
    return True


def unlock(fd: int, byte: int) -> None:
    fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_UNLCK, 0, byte, 1, 0))


def locked_by_others(fd: int, start: int, end: int) -> list[int]:
    found: list[int] = []
    ranges = [(start, end)]
    while ranges:
        start, end = ranges.pop()
        if start < end:
            query = _FLOCK.pack(fcntl.F_WRLCK, 0, start, end - start, 0)
            kind, _, first, length, _ = _FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_OFD_GETLK, query))
            if kind != fcntl.F_UNLCK:
                first, stop = max(first, start), min(first + length, end) if length else end
                found += range(first, stop)
                ranges += [(start, first), (stop, end)]
    return found
