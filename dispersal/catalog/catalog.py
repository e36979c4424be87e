"""The catalog's one front door, and the few facts that describe the volume as a whole."""

from dispersal.base.configuration import Configuration
from dispersal.base.envelope import Malformed
from dispersal.base.keys import KEY_BYTES
from dispersal.catalog import lineage, settings
from dispersal.catalog.database import Database
from dispersal.catalog.edits import Edits
from dispersal.catalog.history import History
from dispersal.catalog.lineage import Checkpoint as Checkpoint
from dispersal.catalog.lineage import Position as Position
from dispersal.catalog.saving import Saver
from dispersal.catalog.settings import Settings
from dispersal.catalog.storage import Storage
from dispersal.catalog.view import LIVE, LiveView, View

# Making the file smaller rewrites all of it, under the lock. Free pages cost little, being zeros.
_SHRINK_LIMIT_PAGES = 2048


class Catalog:
    def __init__(self, database: Database, saver: Saver | None = None) -> None:
        """Without a `saver` the catalog lives in memory."""
        self.database = database
        self.saver = saver or Saver.in_memory()
        self.lock = database.lock
        self.live: View = LiveView(database)
        self.history = History(database)
        self.edits = Edits(database, self.history)
        self.storage = Storage(database)
        self.reload()

    def reload(self) -> None:
        """Take up what replayed commits have changed."""
        self.position = lineage.position(self.database)
        self.checkpoint = self.database.meta("checkpoint", Checkpoint)
        self.saver.note_checkpoint(self.checkpoint)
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
        """`save` says that the catalog is exactly the state of a commit that the backends have."""
        try:
            self.saver.close(self.database if save else None)
        finally:
            self.database.close()

    def view(self, epoch: int) -> View:
        return self.live if epoch == LIVE else View(self.database, epoch)

    def new_id(self) -> int:
        self._next_id += 1
        return self._next_id - 1

    def skip_ids(self, count: int) -> None:
        """Pass over numbers that a writer may have handed out and never committed."""
        self._next_id += count

    def settings(self) -> Settings:
        if len(self.digest_key) != KEY_BYTES:
            raise Malformed("the catalog lacks the key of its digests")
        return settings.settings_of(self.database)

    def stored_settings(self) -> bytes:
        return self.database.value("SELECT value FROM meta WHERE key = ?", (settings.KEY,)) or b""

    def set_settings(self, configuration: Configuration) -> None:
        wanted = Settings(configuration.page_bytes, configuration.last_change)
        if wanted != self.database.meta(settings.KEY, Settings):
            self.database.set_meta(settings.KEY, wanted)

    def set_digest_key(self, key: bytes) -> None:
        self.database.set_meta("digest_key", key)
        self.digest_key = key

    def set_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.database.set_meta("checkpoint", checkpoint)
        self.checkpoint = checkpoint
        self.saver.note_checkpoint(checkpoint)

    def advance(self, commit_id: int, salt: bytes, lease_nonce: bytes) -> None:
        """The last change of a commit: the catalog now stands at it."""
        self.position = Position(commit_id, salt, self._next_id, self.logical_bytes)
        lineage.advance(self.database, self.position, lease_nonce)

    def descends_from(self, commit_id: int, lease_nonce: bytes) -> bool:
        return lineage.descends_from(self.database, commit_id, lease_nonce)

    def lease_nonce(self, commit_id: int) -> bytes:
        return lineage.lease_nonce(self.database, commit_id)

    def shrink(self) -> None:
        """Give back free pages, between journals, if they are a fair part of a small catalog."""
        free, total = (self.database.value(f"PRAGMA {n}_count") for n in ("freelist", "page"))
        if free * 8 > total and total - free <= _SHRINK_LIMIT_PAGES:
            self.database.rows("VACUUM")
