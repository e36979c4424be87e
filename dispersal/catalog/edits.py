"""Changing inodes, names, attributes and signature maps. The rules of POSIX are not here."""

import functools
from collections.abc import Sequence

from dispersal.catalog.database import Database
from dispersal.catalog.history import History
from dispersal.catalog.signature_trees import SignatureTrees
from dispersal.catalog.view import NS, Inode, LiveView, Remapping

_INSERT_INODE = f"INSERT INTO inode VALUES ({'?, ' * len(Inode._fields)}?)"


@functools.cache
def _update_inode(columns: tuple[str, ...]) -> str:
    return f"UPDATE inode SET {', '.join(f'{column} = ?' for column in columns)} WHERE ino = ?"


class Edits:
    """Every method needs the database's lock."""

    def __init__(self, database: Database, history: History) -> None:
        self._database = database
        self._rows = database.rows
        self._memo = database.memo
        self._history = history
        self._live = LiveView(database)
        self._trees = SignatureTrees(database, history)

    def add_inode(self, inode: Inode) -> None:
        self._rows(_INSERT_INODE, (*inode, self._history.epoch))
        self._memo.make_room()
        self._memo.inodes[inode.ino] = inode

    def update_inode(self, ino: int, **columns: int) -> None:
        known = self._memo.inodes.pop(ino, None)
        self._rows(_update_inode(tuple(columns)), (*columns.values(), ino))
        if known is not None:
            self._memo.inodes[ino] = known._replace(**columns)

    def touch(self, ino: int, now_ns: int) -> None:
        seconds, nanoseconds = divmod(now_ns, NS)
        self.update_inode(ino, ctime_s=seconds, ctime_ns=nanoseconds)

    def touch_directory(self, ino: int, now_ns: int, new_links: int) -> None:
        s, ns = divmod(now_ns, NS)
        self.update_inode(ino, mtime_s=s, mtime_ns=ns, ctime_s=s, ctime_ns=ns)
        if new_links:
            self._memo.inodes.pop(ino, None)
            self._rows("UPDATE inode SET nlink = nlink + ? WHERE ino = ?", (new_links, ino))

    def remove_inode(self, ino: int) -> None:
        self._memo.inodes.pop(ino, None)
        self._rows("DELETE FROM inode WHERE ino = ?; DELETE FROM xattr WHERE ino = ?", (ino, ino))

    def orphans(self) -> list[int]:
        return [row[0] for row in self._rows("SELECT ino FROM inode WHERE nlink = 0")]

    def set_entry(self, parent: int, name: bytes, ino: int, cursor: int) -> None:
        """A name that exists keeps its cursor, so that a listing under way meets it once."""
        self._rows(
            "INSERT INTO entry VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET ino = excluded.ino",
            (parent, name, ino, cursor, self._history.epoch),
        )

    def remove_entry(self, parent: int, name: bytes) -> None:
        self._rows("DELETE FROM entry WHERE parent = ? AND name = ?", (parent, name))

    def set_xattr(self, ino: int, name: bytes, value: bytes) -> None:
        self._memo.without_xattrs.discard(ino)
        self._rows(
            "INSERT INTO xattr VALUES (?, ?, ?, ?) "
            "ON CONFLICT DO UPDATE SET value = excluded.value",
            (ino, name, value, self._history.epoch),
        )

    def remove_xattr(self, ino: int, name: bytes) -> None:
        self._rows("DELETE FROM xattr WHERE ino = ? AND name = ?", (ino, name))

    def remap(self, inode: Inode, changes: Sequence[Remapping], page_bytes: int) -> None:
        """Change a file's signature map. Each change's `old` must be what the map has now."""
        epoch, many, map_id = self._history.epoch, self._database.many, inode.map
        added = [(map_id, at, new.id, epoch) for at, old, new in changes if new and not old]
        moved = [(new.id, map_id, at) for at, old, new in changes if new and old]
        holes = [(map_id, at) for at, _, new in changes if not new]
        self._trees.update(inode, changes, page_bytes)
        many("INSERT INTO extent {}", added)
        many(
            "UPDATE extent SET page = column1 FROM ({}) WHERE map = column2 AND idx = column3",
            moved,
        )
        many("DELETE FROM extent WHERE (map, idx) IN (SELECT * FROM ({}))", holes)
        if gained := len(added) - len(holes):
            self.update_inode(inode.ino, pages=inode.pages + gained)

    def unmap(self, inode: Inode, numbers: range, page_bytes: int, limit: int) -> bool:
        """Make holes of up to `limit` pages. True if none is left in `numbers`."""
        found = self._live.pages(inode.map, numbers.start, numbers.stop, limit)
        self.remap(inode, [Remapping(at, page, None) for at, page in found.items()], page_bytes)
        return len(found) < limit

    def drop_tail(self, ino: int) -> None:
        """Leave what a file's map has past its size to `purge_tail`."""
        self._rows("INSERT OR IGNORE INTO dropped_tail VALUES (?)", (ino,))

    def dropped_tails(self) -> list[int]:
        return [row[0] for row in self._rows("SELECT ino FROM dropped_tail")]

    def purge_tail(self, ino: int, page_bytes: int, limit: int) -> bool:
        """True once the map ends where the file does."""
        if (inode := self._live.inode(ino)) is not None:
            tail = range(inode.page_count(page_bytes), 1 << 62)
            if not self.unmap(inode, tail, page_bytes, limit):
                return False
        self._rows("DELETE FROM dropped_tail WHERE ino = ?", (ino,))
        return True

    def drop_map(self, map_id: int) -> None:
        """Leave a large map that no file has any more to `purge_map`."""
        self._rows("INSERT INTO dropped_map VALUES (?)", (map_id,))

    def dropped_maps(self) -> list[int]:
        return [row[0] for row in self._rows("SELECT map FROM dropped_map")]

    def purge_map(self, map_id: int, limit: int) -> bool:
        """True once the map is gone."""
        sql = "SELECT idx FROM extent WHERE map = ? ORDER BY idx DESC LIMIT 1 OFFSET ?"
        first = self._database.value(sql, (map_id, limit))
        self._rows("DELETE FROM extent WHERE map = ? AND idx >= ?", (map_id, first or 0))
        self._trees.remove_from(map_id, first or 0)
        if first is None:
            self._rows("DELETE FROM dropped_map WHERE map = ?", (map_id,))
        return first is None

    def complete_trees(self, page_bytes: int) -> bool:
        """One step towards trees for the older files that are being changed. True when done."""
        return self._trees.complete(page_bytes)
