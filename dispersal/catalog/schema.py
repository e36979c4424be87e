"""The catalog's tables and indexes, and what a catalog of an older format lacks of them."""

import functools
from collections.abc import Iterable
from pathlib import Path

import apsw

from dispersal.base.envelope import Malformed

LISTING = "SELECT name, sql FROM sqlite_schema ORDER BY rowid"
_FORMAT_1 = ("schema.sql",)
_FORMAT_2 = (*_FORMAT_1, "schema_2.sql")


def _made_by(scripts: tuple[str, ...]) -> apsw.Connection:
    connection = apsw.Connection(":memory:")
    for script in scripts:
        connection.execute(Path(__file__).with_name(script).read_text())
    return connection


@functools.cache
def _statements(scripts: tuple[str, ...]) -> dict[str, str]:
    return {str(name): str(sql) for name, sql in _made_by(scripts).execute(LISTING)}


@functools.cache
def empty_image() -> bytes:
    return bytes(_made_by(_FORMAT_2).serialize("main"))


def missing_statements(listing: Iterable[tuple[str, str]]) -> list[str]:
    """What brings a catalog with this `LISTING` up to date. Anything unknown in it is refused."""
    found, current = dict(listing), _statements(_FORMAT_2)
    if not _statements(_FORMAT_1).items() <= found.items() <= current.items():
        raise Malformed("the catalog does not have the tables of this format version")
    return [sql for name, sql in current.items() if name not in found]
