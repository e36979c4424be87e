"""Open files."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from dispersal.catalog.view import View
from dispersal.files.content import Content
from dispersal.files.readahead import ReadAhead


@dataclass(frozen=True, slots=True)
class OpenFile:
    view: View
    ino: int
    writes: bool
    ahead: ReadAhead


class Handles:
    def __init__(self, content: Content) -> None:
        self.files: dict[int, OpenFile] = {}
        self.writers = Counter[int]()
        self.writes_begun = self.writes_ended = 0
        self._content = content
        self._numbers = count(1)
        self._records: dict[int, set[int]] = {}

    def open(self, view: View, ino: int, writes: bool) -> int:
        handle = next(self._numbers)
        self.files[handle] = OpenFile(view, ino, writes, self._content.new_read_ahead())
        if writes:
            self.writers[ino] += 1
        return handle

    def count_write_begun(self) -> None:
        self.writes_begun += 1

    def count_write_ended(self) -> None:
        self.writes_ended += 1

    def close(self, handle: int) -> bool:
        """True if that was the last one that could write to its file."""
        file = self.files.pop(handle)
        if not file.writes:
            return False
        for written in list(self._records.values()):
            written.add(file.ino)
        self.writers[file.ino] -= 1
        if self.writers[file.ino]:
            return False
        del self.writers[file.ino]
        self._content.end_rewriting(file.ino)
        return True

    @contextlib.contextmanager
    def recording_writers(self) -> Iterator[set[int]]:
        """Collects the inodes that are closed after writing. Within a tick, no time shows that."""
        number = next(self._numbers)
        self._records[number] = set()
        try:
            yield self._records[number]
        finally:
            del self._records[number]
