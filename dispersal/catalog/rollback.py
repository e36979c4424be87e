"""Making the live tables what a snapshot sees. Only the rows that changed since are written."""

import stat

from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import INODE_COLUMNS, VERSIONED, Inode, as_of

_MAP_TABLES = ("extent", "branch")
_TREE_TABLES = ("inode", "entry", "xattr")
_IS_FILE = f"mode & {stat.S_IFMT(0o177777)} = {stat.S_IFREG}"
# The most that one row adds to a commit, besides its name or value.
_ROW_BYTES = {"inode": 330, "entry": 100, "xattr": 80}
_BLOBS = {
    "inode": "ifnull(length(target), 0)",
    "entry": "2 * length(name)",
    "xattr": "2 * (length(name) + length(value))",
}


class Rollback:
    """The present must have been saved as a snapshot before anything is changed.

    `switch` is all or nothing, and so has to fit in one commit. A map that would make it too large
    is first copied in steps, under a new id that counts as dropped until the switch.
    """

    def __init__(self, catalog: Catalog, epoch: int) -> None:
        self._catalog = catalog
        self._database = catalog.database
        self._epoch = epoch
        self._newer = f"born > {epoch}"
        self._set_aside = f"born <= {epoch} AND died > {epoch}"

    def switch_bytes(self) -> int:
        """About how much the names and attributes add to the switch's commit."""
        total = 0
        for table in _TREE_TABLES:
            size = f"total({_ROW_BYTES[table]} + {_BLOBS[table]})"
            total += self._database.value(f"SELECT {size} FROM {table} WHERE {self._newer}")
            sql = f"SELECT {size} / 2 FROM old_{table} WHERE {self._set_aside}"
            total += self._database.value(sql)
        return int(total)

    def files_to_restore(self) -> list[Inode]:
        """As the snapshot has them."""
        sql = f"SELECT {INODE_COLUMNS} FROM old_inode WHERE {self._set_aside} AND {_IS_FILE}"
        return list(map(Inode._make, self._database.rows(sql)))

    def changed_extents(self, map_id: int) -> int:
        sql = (
            f"SELECT (SELECT count(*) FROM extent WHERE map = ?1 AND {self._newer}) + "
            f"(SELECT count(*) FROM old_extent WHERE map = ?1 AND {self._set_aside})"
        )
        return int(self._database.value(sql, (map_id,)))

    def start_copy(self) -> int:
        with self._database:
            map_id = self._catalog.new_id()
            self._catalog.edits.drop_map(map_id)
            return map_id

    def copy(self, map_id: int, copy_id: int, first: int, limit: int) -> int | None:
        """Up to `limit` extents from `first` on. Returns where to go on, or None at the end."""
        rows, now = self._database.rows, self._catalog.history.epoch
        with self._database:
            found = rows(
                f"SELECT idx, page FROM {as_of('extent', self._epoch)} "
                "WHERE map = ? AND idx >= ? ORDER BY idx LIMIT ?",
                (map_id, first, limit),
            )
            self._database.many("INSERT INTO extent {}", [(copy_id, *row, now) for row in found])
            if found:
                return int(found[-1][0]) + 1
            rows(
                f"INSERT INTO branch SELECT ?, level, idx, summary, ? "
                f"FROM {as_of('branch', self._epoch)} WHERE map = ?",
                (copy_id, now, map_id),
            )
            return None

    def switch(self, files: list[Inode], copies: dict[int, int], page_bytes: int) -> None:
        """`files` are `files_to_restore`, and `copies` has by inode the maps that were copied."""
        rows, edits = self._database.rows, self._catalog.edits
        in_place = {file.map for file in files if file.ino not in copies}
        with self._database:
            newer = rows(f"SELECT map, pages, size FROM inode WHERE {self._newer} AND {_IS_FILE}")
            for map_id, pages, _ in newer:
                if pages and map_id not in in_place:
                    edits.drop_map(map_id)
            for table in _TREE_TABLES:
                self._restore(table, "true", ())
            self._database.memo.clear()
            for file in files:
                if (map_id := copies.get(file.ino, file.map)) == file.map:
                    for table in _MAP_TABLES:
                        self._restore(table, "map = ?", (map_id,))
                else:
                    edits.update_inode(file.ino, map=map_id)
                rows("DELETE FROM dropped_map WHERE map = ?", (map_id,))
                if self._catalog.live.pages(map_id, file.page_count(page_bytes), 1 << 62, 1):
                    edits.drop_tail(file.ino)
            gained = sum(file.size for file in files) - sum(size for _, _, size in newer)
            self._catalog.add_logical_bytes(gained)

    def _restore(self, table: str, where: str, values: tuple[int, ...]) -> None:
        self._database.rows(f"DELETE FROM {table} WHERE {where} AND {self._newer}", values)
        self._database.rows(
            f"INSERT INTO {table} SELECT {VERSIONED[table][1]}, {self._catalog.history.epoch} "
            f"FROM old_{table} WHERE {where} AND {self._set_aside}",
            values,
        )
