"""Reading the catalog as it is now, or as it was at a snapshot."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from dispersal.catalog.database import Database
from dispersal.catalog.settings import settings_of

ROOT = 1
LIVE = 0
NS = 10**9

INODE_COLUMNS = (
    "ino, mode, uid, gid, nlink, size, rdev, atime_s, atime_ns, mtime_s, mtime_ns, "
    "ctime_s, ctime_ns, map, pages, parent, target"
)
# The tables that snapshots see, with their key and all their columns but `born`.
VERSIONED = {
    "inode": (("ino",), INODE_COLUMNS),
    "entry": (("parent", "name"), "parent, name, ino, cursor"),
    "xattr": (("ino", "name"), "ino, name, value"),
    "extent": (("map", "idx"), "map, idx, page"),
    "branch": (("map", "level", "idx"), "map, level, idx, summary"),
}
PAGE_COLUMNS = "id, digest, signature, length, stripe, offset, stored"
_BATCH = 2048


class Inode(NamedTuple):
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    rdev: int
    # Seconds and nanoseconds apart, because SQLite's integers would end in the year 2262.
    atime_s: int
    atime_ns: int
    mtime_s: int
    mtime_ns: int
    ctime_s: int
    ctime_ns: int
    # The file's signature map, and how many pages that names.
    map: int
    pages: int
    # Of a directory.
    parent: int
    # Of a symbolic link.
    target: bytes | None

    def page_count(self, page_bytes: int) -> int:
        """Holes included. Nothing in the map from here on is part of the file."""
        return -(-self.size // page_bytes)

    @property
    def atime(self) -> int:
        return self.atime_s * NS + self.atime_ns

    @property
    def mtime(self) -> int:
        return self.mtime_s * NS + self.mtime_ns

    @property
    def ctime(self) -> int:
        return self.ctime_s * NS + self.ctime_ns


class Entry(NamedTuple):
    name: bytes
    ino: int
    # Orders a listing, and never changes while the name exists.
    cursor: int


class Page(NamedTuple):
    """Stored without its trailing zeros; compressed if `stored` is below `length`."""

    id: int
    digest: bytes
    signature: bytes
    length: int
    stripe: int
    offset: int
    stored: int


class Remapping(NamedTuple):
    """A change to one place in a signature map. None is a hole."""

    number: int
    old: Page | None
    new: Page | None


class View:
    def __init__(self, database: Database, epoch: int = LIVE) -> None:
        self.epoch = epoch
        self._database = database
        self._rows = database.rows
        self._inode, self._entry, self._xattr, self._extent, self._branch = (
            table if epoch == LIVE else as_of(table, epoch) for table in VERSIONED
        )
        self._by_ino = f"SELECT {INODE_COLUMNS} FROM {self._inode} WHERE ino = ?"
        if epoch != LIVE:
            # What is left of a deleted snapshot has gaps, which would read as holes.
            self._by_ino += f" AND EXISTS (SELECT 1 FROM snapshot WHERE epoch = {epoch})"
        self._by_name = f"SELECT ino FROM {self._entry} WHERE parent = ? AND name = ?"
        self._pages = (
            f"SELECT idx, {PAGE_COLUMNS} FROM {self._extent} AS e CROSS JOIN page ON id = e.page "
            "WHERE map = ? AND idx >= ? AND idx < ? ORDER BY idx LIMIT ?"
        )

    def inode(self, ino: int) -> Inode | None:
        rows = self._rows(self._by_ino, (ino,))
        return Inode._make(rows[0]) if rows else None

    def lookup(self, parent: int, name: bytes) -> Inode | None:
        with self._database.lock:
            rows = self._rows(self._by_name, (parent, name))
            return self.inode(rows[0][0]) if rows else None

    def entries(self, parent: int, after: int = 0, limit: int = _BATCH) -> list[Entry]:
        sql = f"SELECT name, ino, cursor FROM {self._entry} WHERE parent = ? AND cursor > ?"
        return list(
            map(Entry._make, self._rows(f"{sql} ORDER BY cursor LIMIT ?", (parent, after, limit)))
        )

    def all_entries(self, parent: int) -> Iterator[Entry]:
        after = 0
        while batch := self.entries(parent, after):
            yield from batch
            after = batch[-1].cursor

    def last_cursor(self, parent: int) -> int:
        sql = f"SELECT max(cursor) FROM {self._entry} WHERE parent = ?"
        return self._database.value(sql, (parent,)) or 0

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        rows = self._rows(
            f"SELECT value FROM {self._xattr} WHERE ino = ? AND name = ?", (ino, name)
        )
        return rows[0][0] if rows else None

    def xattr_names(self, ino: int) -> list[bytes]:
        return [
            row[0] for row in self._rows(f"SELECT name FROM {self._xattr} WHERE ino = ?", (ino,))
        ]

    def pages(self, map_id: int, first: int, end: int, limit: int = -1) -> dict[int, Page]:
        """By index in the file, in order. Holes are left out."""
        rows = self._rows(self._pages, (map_id, first, end, limit))
        return {row[0]: Page._make(row[1:]) for row in rows}

    def pages_at(self, map_id: int, indices: list[int]) -> dict[int, Page]:
        sql = (
            f"SELECT idx, {PAGE_COLUMNS} FROM {self._extent} AS e CROSS JOIN page ON id = e.page "
            "WHERE map = ? AND idx IN (SELECT value FROM json_each(?))"
        )
        return {row[0]: Page._make(row[1:]) for row in self._rows(sql, (map_id, str(indices)))}

    def all_pages(
        self, map_id: int, first: int = 0, end: int = 1 << 62
    ) -> Iterator[tuple[int, Page]]:
        """The map of a file that was shortened may go on past its size, so callers give an end."""
        while batch := self.pages(map_id, first, end, _BATCH):
            yield from batch.items()
            first = max(batch) + 1

    def branches(
        self, map_id: int, level: int, first: int, end: int, limit: int
    ) -> dict[int, bytes]:
        """By index, in order, the summaries in one level of a map's signature tree."""
        sql = (
            f"SELECT idx, summary FROM {self._branch} "
            "WHERE map = ? AND level = ? AND idx >= ? AND idx < ? ORDER BY idx LIMIT ?"
        )
        return dict(self._rows(sql, (map_id, level, first, end, limit)))

    def inodes_using(self, page_ids: Collection[int]) -> set[int]:
        """Reads every signature map, so it is for reports and not for requests."""
        first_uses = dict(
            self._rows(
                f"SELECT map, min(idx) FROM {self._extent} "
                "WHERE page IN (SELECT value FROM json_each(?)) GROUP BY map",
                (str(list(page_ids)),),
            )
        )
        sql = f"SELECT ino, map, size FROM {self._inode} "
        sql += "WHERE map IN (SELECT value FROM json_each(?))"
        page_bytes = page_bytes_of(self._database)
        return {
            ino
            for ino, map_id, size in self._rows(sql, (str(list(first_uses)),))
            if first_uses[map_id] * page_bytes < size
        }

    def inodes_changed_since(self, epoch: int) -> set[int]:
        """Exact as long as the snapshot of `epoch` exists."""
        return {
            row[0] for row in self._rows(f"SELECT ino FROM {self._inode} WHERE born > ?", (epoch,))
        }

    def links(self, inos: Collection[int]) -> dict[int, list[tuple[int, bytes]]]:
        """The parent and name of each link to `inos` and to every directory above them."""
        sql = f"SELECT ino, parent, name FROM {self._entry} "
        sql += "WHERE ino IN (SELECT value FROM json_each(?))"
        found: dict[int, list[tuple[int, bytes]]] = {ROOT: []}
        wanted = set(inos)
        while wanted := wanted - found.keys():
            found.update((ino, []) for ino in wanted)
            rows = self._rows(sql, (str(list(wanted)),))
            for ino, parent, name in rows:
                found[ino].append((parent, name))
            wanted = {parent for _, parent, _ in rows}
        return found

    def paths(self, inos: Collection[int]) -> list[bytes]:
        """Every path, from the root and with a leading slash, that leads to one of `inos`."""
        links, paths = self.links(inos), []
        for ino in inos:
            for parent, name in links[ino]:
                names = [name]
                # The bound ends a loop in a hostile catalog.
                while links[parent] and len(names) <= len(links):
                    parent, name = links[parent][0]
                    names.append(name)
                paths.append(b"/" + b"/".join(reversed(names)))
        return sorted(paths)


class LiveView(View):
    def inode(self, ino: int) -> Inode | None:
        memo = self._database.memo
        with self._database.lock:
            inode: Inode | None = memo.inodes.get(ino)
            if inode is None and (inode := super().inode(ino)) is not None:
                memo.make_room()
                memo.inodes[ino] = inode
            return inode

    def xattr(self, ino: int, name: bytes) -> bytes | None:
        memo = self._database.memo
        with self._database.lock:
            if ino in memo.without_xattrs:
                return None
            if not self._rows("SELECT 1 FROM xattr WHERE ino = ? LIMIT 1", (ino,)):
                memo.make_room()
                memo.without_xattrs.add(ino)
                return None
            return super().xattr(ino, name)


def page_bytes_of(database: Database) -> int:
    return settings_of(database).page_bytes


def as_of(table: str, epoch: int) -> str:
    """SQL for the rows of `table` that the snapshot of `epoch` sees."""
    columns = f"{VERSIONED[table][1]}, born"
    return (
        f"(SELECT {columns} FROM {table} WHERE born <= {epoch} UNION ALL "
        f"SELECT {columns} FROM old_{table} WHERE born <= {epoch} AND died > {epoch})"
    )
