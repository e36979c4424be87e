"""The live tree's rows that were used last. Making one small file asks for them a dozen times."""

from typing import Any

_LIMIT = 8192


class Memo:
    """Guarded by the database's lock. `Edits` keeps it true, and `Database` empties it whenever
    rows change in any other way."""

    def __init__(self) -> None:
        self.inodes: dict[int, Any] = {}
        self.without_xattrs: set[int] = set()

    def make_room(self) -> None:
        if len(self.inodes) + len(self.without_xattrs) >= _LIMIT:
            self.clear()

    def clear(self) -> None:
        self.inodes.clear()
        self.without_xattrs.clear()
