"""Settings of the allocator, the interpreter and the kernel that suit a filesystem."""

import contextlib
import ctypes
import gc
from pathlib import Path

IDLE_TASKS = 1
_READ_AHEAD_KIB = 2048
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    # Buffers of some MiB come and go all the time. Mapped afresh, each would cost more in page
    # faults than in arithmetic; and with an arena per thread the freed ones would pile up.
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 96 << 20)
        mallopt(_M_ARENA_MAX, 1)
    gc.freeze()


def widen_read_ahead(device: str) -> None:
    """Reads then arrive 1 MiB at a time and not 128 KiB. Only root may."""
    with contextlib.suppress(OSError):
        Path(f"/sys/class/bdi/{device}/read_ahead_kb").write_text(str(_READ_AHEAD_KIB))
