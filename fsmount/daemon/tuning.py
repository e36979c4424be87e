"""Settings of the allocator, the interpreter and the kernel that suit a filesystem."""

import contextlib
import ctypes
import functools
import gc
import mmap
import sys
from pathlib import Path

_READ_AHEAD_KIB = 2048
_HEAP_BYTES = 256 << 20
_OBJECTS_PER_COLLECTION = 20_000
# A thread that holds the catalog's lock gives the interpreter away at each read. Beside a busy one,
# it waits this long to get it back.
_SWITCH_S = 0.0003
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8


def tune_process() -> None:
    tune_allocator()
    sys.setswitchinterval(_SWITCH_S)
    gc.freeze()
    # Few of our objects form cycles, and a full collection holds every request up.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


@functools.cache
def tune_allocator() -> None:
    """Before any thread starts: one that has run leaves a heap behind, which later ones share."""
    with contextlib.suppress(AttributeError, OSError):
        _tune_glibc(ctypes.CDLL(None))


def _tune_glibc(libc: ctypes.CDLL) -> None:
    """Buffers of some MiB come and go all the time, and page faults would cost more than the
    arithmetic on them. So they come from one heap that is kept, in huge pages if possible."""
    libc.mallopt(_M_ARENA_MAX, 1)
    libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
    libc.mallopt(_M_TRIM_THRESHOLD, _HEAP_BYTES + (32 << 20))
    libc.malloc.restype = ctypes.c_void_p
    # Only address space: none of it is resident until it is used.
    libc.mallopt(_M_MMAP_MAX, 0)
    if start := libc.malloc(ctypes.c_size_t(_HEAP_BYTES)):
        aligned = ctypes.c_void_p(start - start % mmap.PAGESIZE)
        libc.madvise(aligned, ctypes.c_size_t(_HEAP_BYTES), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))
    libc.mallopt(_M_MMAP_MAX, 1 << 16)


def widen_read_ahead(device: str) -> None:
    """Reads then arrive 1 MiB at a time and not 128 KiB. Only root may."""
    with contextlib.suppress(OSError):
        Path(f"/sys/class/bdi/{device}/read_ahead_kb").write_text(str(_READ_AHEAD_KIB))
