"""The catalog's one front door, and the few facts that describe the volume as a whole."""

import msgspec

from dispersal.base.envelope import Malformed
from dispersal.base.keys import KEY_BYTES
from dispersal.base.settings import Settings
from dispersal.catalog.database import Database
from dispersal.catalog.edits import Edits
from dispersal.catalog.history import History
from dispersal.catalog.storage import Storage
from dispersal.catalog.view import LIVE, ROOT, LiveView, View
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


class Catalog:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.lock = database.lock
        self.live: View = LiveView(database)
        self.history = History(database)
        self.edits = Edits(database, self.history)
        self.storage = Storage(database)
        self.reload()

    def reload(self) -> None:
        """Take up what replayed commits have changed."""
        self.position = self.database.meta("position", Position) or Position()
        self.checkpoint = self.database.meta("checkpoint", Checkpoint)
        self.digest_key = self.database.meta("digest_key", bytes) or b""
        self.logical_bytes = self.position.logical_bytes
        self._next_id = self.position.next_id

    @property
    def oldest_needed_commit_id(self) -> int:
        """Every commit with a higher id is needed to get from a kept checkpoint to the head."""
        return self.checkpoint.kept[-1].commit_id if self.checkpoint else 0

    def add_logical_bytes(self, delta: int) -> None:
        self.logical_bytes += delta

    def close(self, *, save: bool = False) -> None:
        """`save` says that the catalog is exactly the state of an acknowledged commit."""
        self.database.close()

    def view(self, epoch: int) -> View:
        return self.live if epoch == LIVE else View(self.database, epoch)

    def new_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def settings(self) -> Settings:
        settings = self.database.meta("settings", Settings)
        if settings is None or len(self.digest_key) != KEY_BYTES:
            raise Malformed("the catalog lacks its settings or the key of its digests")
        settings.check()
        return settings

    def set_settings(self, settings: Settings) -> None:
        self.database.set_meta("settings", settings)

    def set_digest_key(self, key: bytes) -> None:
        self.database.set_meta("digest_key", key)
        self.digest_key = key

    def set_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.database.set_meta("checkpoint", checkpoint)
        self.checkpoint = checkpoint

    def advance(self, commit_id: int, salt: bytes, lease_nonce: bytes) -> None:
        """The last change of a commit: the catalog now stands at it."""
        self.position = Position(commit_id, salt, self._next_id, self.logical_bytes)
        self.database.set_meta("position", self.position)
        self.database.rows(
            "INSERT INTO term VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET last_commit = excluded.last_commit",
            (term_of(commit_id), lease_nonce, commit_id),
        )

    def descends_from(self, commit_id: int, lease_nonce: bytes) -> bool:
        sql = "SELECT 1 FROM term WHERE term = ? AND nonce = ? AND last_commit >= ?"
        return bool(self.database.rows(sql, (term_of(commit_id), lease_nonce, commit_id)))

    def lease_nonce(self, commit_id: int) -> bytes:
        return (
            self.database.value("SELECT nonce FROM term WHERE term = ?", (term_of(commit_id),))
            or b""
        )

    def shrink(self) -> None:
        """Give back free pages, between journals, if they are a fair part of the whole."""
        if self.database.value("PRAGMA freelist_count") * 8 > self.database.value(
            "PRAGMA page_count"
        ):
            self.database.rows("PRAGMA temp_store = MEMORY; VACUUM")
