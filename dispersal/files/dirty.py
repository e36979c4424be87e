"""Pages that have been written and have no place in the catalog yet."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from backends.protocol import Buffer

_NONE: Mapping[int, Buffer] = MappingProxyType({})
# Charged per page, so that a flood of tiny files meets the limit too.
_OVERHEAD_BYTES = 4096


class DirtyPage(NamedTuple):
    ino: int
    number: int
    data: Buffer


class Dirty:
    """Guarded by the catalog's lock. Pages are replaced and never edited, so they can be hashed
    without it."""

    def __init__(self) -> None:
        self._files: dict[int, dict[int, Buffer]] = {}
        self.size_bytes = 0
        # The page written last: likely to be written again at once.
        self.newest = (0, 0)
        # Files that were emptied and are still open, with when that was. A program that saves
        # this way is about to write most of their pages again, so their maps are left as they are.
        self._being_rewritten: dict[int, float] = {}

    def of(self, ino: int) -> Mapping[int, Buffer]:
        return self._files.get(ino, _NONE)

    def put(self, ino: int, number: int, data: Buffer) -> None:
        pages = self._files.setdefault(ino, {})
        old = pages.get(number)
        self.size_bytes += len(data) + (_OVERHEAD_BYTES if old is None else -len(old))
        pages[number] = data
        self.newest = (ino, number)

    def remove(self, ino: int, numbers: Iterable[int]) -> None:
        if (pages := self._files.get(ino)) is not None:
            for number in numbers:
                self.size_bytes -= len(pages.pop(number)) + _OVERHEAD_BYTES
            if not pages:
                del self._files[ino]

    def hold(self, ino: int, emptied_at: float) -> None:
        self._being_rewritten[ino] = emptied_at

    def let_go(self, ino: int) -> None:
        self._being_rewritten.pop(ino, None)

    def is_held(self, ino: int, since: float) -> bool:
        """A file that was emptied no later than `since` is let go."""
        if self._being_rewritten.get(ino, since) <= since:
            self.let_go(ino)
        return ino in self._being_rewritten

    def oldest(self, count: int) -> list[DirtyPage]:
        found = []
        for ino, pages in self._files.items():
            for number, data in pages.items():
                found.append(DirtyPage(ino, number, data))
                if len(found) == count:
                    return found
        return found
