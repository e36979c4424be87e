"""Checking the catalog against itself: its references, and the counts that it keeps of them."""

import contextlib
import stat
from collections.abc import Iterator

from dispersal.catalog.database import Database
from dispersal.catalog.storage import Kind
from dispersal.catalog.view import PAGE_COLUMNS, ROOT, Page, page_bytes_of

_IS_DIRECTORY = f"(mode & {stat.S_IFMT(0o177777)} = {stat.S_IFDIR})"
_USES = "SELECT page FROM extent UNION ALL SELECT page FROM old_extent"
_PRIME = 2**31 - 1


def _scatter(column: str) -> str:
    spread = f"(({column} % {_PRIME} * 48271 + 11) % {_PRIME})"
    return f"({spread} * {spread} % {_PRIME})"


# Equal multisets have equal sums. Unlike counting by page, this needs no memory and no sorting.
_REFS_ADD_UP = (
    f"SELECT (SELECT ifnull(sum({_scatter('page')}), 0) FROM ({_USES})) = "
    f"(SELECT ifnull(sum(refs * {_scatter('id')}), 0) FROM page)"
)
_WRONG_REFS = (
    f"SELECT id FROM (SELECT page AS id, 1 AS n FROM ({_USES}) UNION ALL "
    "SELECT id, -refs FROM page) GROUP BY id HAVING sum(n) != 0"
)
_RULES = {
    "stripes that hold pages are unknown": (
        "SELECT stripe FROM (SELECT DISTINCT stripe FROM page) "
        "WHERE stripe NOT IN (SELECT id FROM stripe)"
    ),
    "stripes have a wrong count of live bytes": (
        f"SELECT id FROM stripe WHERE kind != {Kind.CHECKPOINT:d} AND live_bytes != "
        "(SELECT ifnull(sum(stored), 0) FROM page WHERE page.stripe = stripe.id AND refs > 0)"
    ),
    "files have a wrong count of pages": (
        "SELECT ino FROM inode WHERE pages != (SELECT count(*) FROM extent WHERE map = inode.map)"
    ),
    "signature maps belong to no file": (
        "SELECT map FROM (SELECT DISTINCT map FROM extent) "
        "WHERE map NOT IN (SELECT map FROM inode UNION ALL SELECT map FROM dropped_map)"
    ),
    "signature trees belong to no file": (
        "SELECT map FROM (SELECT DISTINCT map FROM branch) "
        "WHERE map NOT IN (SELECT map FROM inode UNION ALL SELECT map FROM dropped_map)"
    ),
    "inodes are named and do not exist": (
        "SELECT ino FROM entry WHERE ino NOT IN (SELECT ino FROM inode)"
    ),
    "inodes have entries and are not directories": (
        "SELECT parent FROM (SELECT DISTINCT parent FROM entry) AS e "
        f"WHERE NOT EXISTS (SELECT 1 FROM inode WHERE ino = e.parent AND {_IS_DIRECTORY})"
    ),
    "inodes have attributes and do not exist": (
        "SELECT DISTINCT ino FROM xattr WHERE ino NOT IN (SELECT ino FROM inode)"
    ),
    "inodes have a wrong count of links": (
        "SELECT ino FROM (SELECT ino, 1 AS n FROM entry UNION ALL "
        f"SELECT ino, -iif({_IS_DIRECTORY}, nlink > 0 AND ino != {ROOT}, nlink) FROM inode) "
        "GROUP BY ino HAVING sum(n) != 0"
    ),
    "directories have a wrong count of subdirectories": (
        f"SELECT ino FROM inode AS d WHERE {_IS_DIRECTORY} AND nlink > 0 AND nlink != 2 + "
        "(SELECT count(*) FROM entry AS e CROSS JOIN inode AS i ON i.ino = e.ino "
        f"WHERE e.parent = d.ino AND {_IS_DIRECTORY})"
    ),
}


def problems(database: Database) -> Iterator[str]:
    """One line for each rule that is broken. Reads every table, in a copy with its own lock."""
    with contextlib.closing(database.copy()) as copy:
        yield from _problems(copy)


def _problems(database: Database) -> Iterator[str]:
    rules = dict(_RULES)
    rules["files keep pages past their end, which nothing will free"] = (
        "SELECT ino FROM inode WHERE pages AND ino NOT IN dropped_tail AND size <= "
        f"{page_bytes_of(database):d} * (SELECT max(idx) FROM extent WHERE map = inode.map)"
    )
    if not database.value(_REFS_ADD_UP):
        rules["pages have a wrong count of references, or do not exist"] = _WRONG_REFS
    for rule, sql in rules.items():
        count, first = database.rows(f"WITH bad(id) AS ({sql}) SELECT count(*), min(id) FROM bad")[
            0
        ]
        if count:
            yield f"{count} {rule} (the first has id {first})"


def newest_stripe_id(database: Database) -> int:
    return database.value("SELECT max(id) FROM stripe") or 0


def pages_in(database: Database, stripe_id: int) -> list[Page]:
    """All that the catalog knows to lie in a stripe, in use or not."""
    sql = f"SELECT {PAGE_COLUMNS} FROM page WHERE stripe = ? ORDER BY offset"
    return list(map(Page._make, database.rows(sql, (stripe_id,))))
