"""Large buffers without needless passes over them: no zeroing, and no copy to align or join."""

import ctypes
from collections.abc import Sequence

from backends.protocol import Buffer

# What direct I/O asks of addresses, offsets and lengths on common disks.
BLOCK_BYTES = 4096

_unzeroed = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


def blank(length: int) -> memoryview:
    """Holds leftovers of this process's memory: fill all of it before any of it leaves."""
    return memoryview(_unzeroed(None, length))


def aligned(length: int, file_offset: int = 0) -> memoryview:
    """A blank buffer whose block boundaries are those of a file that has it at `file_offset`."""
    whole = blank(length + BLOCK_BYTES)
    skip = (file_offset - address(whole)) % BLOCK_BYTES
    return whole[skip : skip + length]


def address(view: memoryview) -> int:
    """Of a view that is writable and not empty."""
    return ctypes.addressof(ctypes.c_char.from_buffer(view))


def joined(parts: Sequence[memoryview]) -> Buffer:
    """Without a copy if the parts already lie one after another in the same buffer."""
    if len(parts) == 1:
        return parts[0]
    whole = memoryview(parts[0].obj)
    if not all(part.obj is whole.obj and len(part) and not part.readonly for part in parts):
        return b"".join(parts)
    base = address(whole)
    start = end = address(parts[0]) - base
    for part in parts:
        if address(part) != base + end:
            return b"".join(parts)
        end += len(part)
    return whole[start:end]
