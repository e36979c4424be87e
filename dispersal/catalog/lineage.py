"""Where a catalog stands in the volume's history: its commit, its ancestors and its checkpoints."""

import msgspec

from dispersal.catalog.database import Database
from dispersal.catalog.view import ROOT
from dispersal.fragments.coder import KeyedStripe
from dispersal.fragments.fragment import term_of


class Checkpoint(msgspec.Struct, frozen=True, omit_defaults=True):
    """An image of the catalog as it stood after commit `commit_id`."""

    commit_id: int
    manifest: KeyedStripe
    # The one before, which shares no stripe with this one. It has no earlier one of its own.
    earlier: "Checkpoint | None" = None

    @property
    def kept(self) -> tuple["Checkpoint", ...]:
        """Those that stay on the backends while this one is the newest, newest first."""
        return (self,) if self.earlier is None else (self, self.earlier)


class Position(msgspec.Struct, frozen=True):
    """The commit that the catalog stands at."""

    commit_id: int = 0
    salt: bytes = b""
    # Inode numbers, cursors and maps all draw on this, so none is ever used twice.
    next_id: int = ROOT + 1
    logical_bytes: int = 0


def position(database: Database) -> Position:
    return database.meta("position", Position) or Position()


def advance(database: Database, to: Position, nonce: bytes) -> None:
    database.set_meta("position", to)
    database.rows(
        "INSERT INTO term VALUES (?, ?, ?) "
        "ON CONFLICT DO UPDATE SET last_commit = excluded.last_commit",
        (term_of(to.commit_id), nonce, to.commit_id),
    )


def descends_from(database: Database, commit_id: int, nonce: bytes) -> bool:
    """`nonce` is that of the lease under which the commit was written."""
    sql = "SELECT 1 FROM term WHERE term = ? AND nonce = ? AND last_commit >= ?"
    return bool(database.rows(sql, (term_of(commit_id), nonce, commit_id)))


def lease_nonce(database: Database, commit_id: int) -> bytes:
    return database.value("SELECT nonce FROM term WHERE term = ?", (term_of(commit_id),)) or b""
