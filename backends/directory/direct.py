"""Reading and writing past the page cache, which costs more than the arithmetic on those bytes.

Each function may decline, and its caller then does the same work in the ordinary way.
"""

import errno
import fcntl
import os
from collections.abc import Sequence

from backends.buffers import BLOCK_BYTES, address, aligned

# Below this, the page cache is more likely to help than to cost.
MIN_BYTES = 32 << 10


def read(fd: int, offset: int, length: int) -> memoryview | None:
    """`fd` is open with O_DIRECT. If this declines, it is no longer."""
    skip = offset % BLOCK_BYTES
    buffer = aligned(skip + length + -(skip + length) % BLOCK_BYTES)
    try:
        if os.preadv(fd, [buffer], offset - skip) >= skip + length:
            return buffer[skip : skip + length]
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    _switch(fd, on=False)
    return None


def write(fd: int, views: Sequence[memoryview]) -> int:
    """Begin a new file whose last part comes from `buffers.aligned`. Returns the bytes written.

    The last partial block is always left, since padding it would take a truncate.
    """
    if not views or len(views[-1]) < MIN_BYTES or views[-1].readonly:
        return 0
    *fronts, body = views
    front_bytes = sum(map(len, fronts))
    if (address(body) - front_bytes) % BLOCK_BYTES:
        return 0
    start = -front_bytes % BLOCK_BYTES
    head = aligned(front_bytes + start)
    head[:] = b"".join([*fronts, body[:start]])
    blocks = body[start : len(body) - (len(body) - start) % BLOCK_BYTES]
    try:
        _switch(fd, on=True)
        written = os.writev(fd, [head, blocks] if head else [blocks])
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        written = 0
    _switch(fd, on=False)
    return written


def _switch(fd: int, *, on: bool) -> None:
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT if on else 0)
