"""Which ranges of a block file may be written: those that no generation in use can see."""

import bisect
import struct
from collections.abc import Sequence
from typing import NamedTuple

UNIT_BYTES = 32
_RANGE = struct.Struct("<QQQQ")


class Unused(NamedTuple):
    """A range that the generations from `born` to just before `died` referred to."""

    offset: int
    length: int
    born: int
    died: int


def rounded(length: int) -> int:
    return -(-length // UNIT_BYTES) * UNIT_BYTES


class FreeSpace:
    """For writing one generation. What that releases can be used from the next one on."""

    def __init__(self, listing: bytes, end: int, generation: int, pinned: Sequence[int]) -> None:
        """`listing` and `end` are those of the generation before; `pinned` is in order."""
        self._generation = generation
        self._waiting: list[Unused] = []
        free: list[tuple[int, int]] = []
        for offset, length, born, died in sorted(_RANGE.iter_unpack(listing)):
            if bisect.bisect_left(pinned, born) != bisect.bisect_left(pinned, died):
                self._waiting.append(Unused(offset, length, born, died))
            elif free and sum(free[-1]) == offset:
                free[-1] = (free[-1][0], free[-1][1] + length)
            else:
                free.append((offset, length))
        self.end = free.pop()[0] if free and sum(free[-1]) == end else end
        self._by_length = sorted((length, offset) for offset, length in free)

    def take(self, length: int) -> int:
        """The offset of the smallest range that fits."""
        length = rounded(length)
        at = bisect.bisect_left(self._by_length, (length, 0))
        if at == len(self._by_length):
            self.end += length
            return self.end - length
        found, offset = self._by_length.pop(at)
        if found > length:
            bisect.insort(self._by_length, (found - length, offset + length))
        return offset

    def release(self, offset: int, length: int, born: int) -> None:
        if length:
            self._waiting.append(Unused(offset, rounded(length), born, self._generation))

    @property
    def listing_bytes(self) -> int:
        """`take` never makes this grow."""
        return (len(self._waiting) + len(self._by_length)) * _RANGE.size

    def listing(self) -> bytes:
        free = (Unused(offset, length, 0, 0) for length, offset in self._by_length)
        return b"".join(_RANGE.pack(*each) for each in (*self._waiting, *free))
