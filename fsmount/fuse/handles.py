"""Open files."""

from collections import Counter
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

    def close(self, handle: int) -> None:
        file = self.files.pop(handle)
        if file.writes:
            self.writers[file.ino] -= 1
            if not self.writers[file.ino]:
                del self.writers[file.ino]
                self._content.being_rewritten.pop(file.ino, None)
