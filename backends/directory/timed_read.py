"""A read from a disk that the caller can give up on, so that it needs no thread.

It is Linux's asynchronous direct read. The file is opened only if the kernel has its name cached,
and the read is only queued, so the one wait is the one with the time limit.
"""

import ctypes
import functools
import mmap
import os
import platform
import struct
import threading
import time
from typing import NamedTuple

from backends.buffers import BLOCK_BYTES
from backends.directory import publish

# Others may wait for a server or a lock to open a file, or to queue a read.
FILESYSTEMS = ("ext4", "xfs")
MAX_BYTES = 256 << 10


class _Calls(NamedTuple):
    io_setup: int
    io_submit: int
    io_getevents: int
    openat2: int = 437


_CALLS = {"x86_64": _Calls(206, 209, 208), "aarch64": _Calls(0, 2, 4)}
_MAX_ABANDONED = 64
_AT_FDCWD = -100
_RESOLVE_CACHED = 0x20
_RWF_NOWAIT = 8
_OPEN_FLAGS = publish.READ_FLAGS | os.O_DIRECT | os.O_NOATIME | os.O_CLOEXEC
_OPEN_HOW = struct.pack("=QQQ", _OPEN_FLAGS, 0, _RESOLVE_CACHED)
# struct iocb: tag, flags of the read, descriptor, address, length, offset. Its opcode 0 is a read.
_REQUEST = struct.Struct("=Q4xI4xIQQq16x")
# struct io_event: tag, result.
_EVENT = struct.Struct("=Q8xq8x")
_NO_TIME = bytes(16)

_WORD, _POINTER = ctypes.c_long, ctypes.c_char_p
_SYSCALL = ("syscall", ctypes.CDLL(None))
# The first two keep the interpreter, which would take longer to win back than they do. The third is
# called again and again until the disk answers, so it lets other threads work meanwhile.
_open = ctypes.PYFUNCTYPE(_WORD, _WORD, _WORD, _POINTER, _POINTER, _WORD)(_SYSCALL)
_pass = ctypes.PYFUNCTYPE(_WORD, _WORD, _WORD, _WORD, _POINTER)(_SYSCALL)
_wait = ctypes.CFUNCTYPE(_WORD, _WORD, _WORD, _WORD, _WORD, _POINTER, _POINTER)(_SYSCALL)


class Queue:
    """The process's one queue in the kernel. It serves one caller at a time."""

    def __init__(self, calls: _Calls, context: int) -> None:
        self._calls = calls
        self._context = context
        self._lock = threading.Lock()  # Guards all below, and is never waited for.
        self._request = ctypes.create_string_buffer(_REQUEST.size)
        self._requests = struct.pack("P", ctypes.addressof(self._request))
        self._event = ctypes.create_string_buffer(_EVENT.size)
        self._tag = 0
        self._renew_buffer()

    def read(self, path: bytes, offset: int, length: int, wait_s: float) -> bytes | None:
        """None if it cannot be had this way. Raises TimeoutError if the disk takes longer."""
        if length > MAX_BYTES or not self._lock.acquire(blocking=False):
            return None
        try:
            skip = offset % BLOCK_BYTES
            if not self._begin(path, offset - skip, skip + length + -(skip + length) % BLOCK_BYTES):
                return None
            is_whole = self._finish(wait_s) >= skip + length
            return self._buffer[skip : skip + length] if is_whole else None
        finally:
            self._lock.release()

    def _begin(self, path: bytes, offset: int, length: int) -> bool:
        if (fd := _open(self._calls.openat2, _AT_FDCWD, path, _OPEN_HOW, len(_OPEN_HOW))) < 0:
            return False
        self._tag += 1
        fields = (self._tag, _RWF_NOWAIT, fd, self._address, length, offset)
        _REQUEST.pack_into(self._request, 0, *fields)
        queued: int = _pass(self._calls.io_submit, self._context, 1, self._requests)
        os.close(fd)
        return queued == 1

    def _finish(self, wait_s: float) -> int:
        """The bytes read, or a negative errno. Reads that were given up on may end first."""
        give_up_at = time.perf_counter() + wait_s
        # A core that has slept takes longer to get going again than flash takes to answer.
        while time.perf_counter() < give_up_at:
            if _wait(self._calls.io_getevents, self._context, 0, 1, self._event, _NO_TIME) == 1:
                tag, result = _EVENT.unpack(self._event)
                if tag == self._tag:
                    return int(result)
        self._renew_buffer()
        raise TimeoutError

    def _renew_buffer(self) -> None:
        # A mapping of its own: once that is gone, a read that ends late harms nothing.
        self._buffer = mmap.mmap(-1, MAX_BYTES + 2 * BLOCK_BYTES, mmap.MAP_PRIVATE)
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer))


@functools.cache
def queue() -> Queue | None:
    """None where the kernel, the processor or a container's rules do not offer it."""
    calls, context = _CALLS.get(platform.machine()), ctypes.create_string_buffer(8)
    if calls is None or struct.calcsize("P") != len(context):
        return None
    if _pass(calls.io_setup, _MAX_ABANDONED, ctypes.addressof(context), None):
        return None
    return Queue(calls, *struct.unpack("P", context))


os.register_at_fork(after_in_child=queue.cache_clear)
