"""When the catalog is saved in the state directory, and whose copy may replace whose."""

import contextlib
import logging
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base.world import Inline, Runner
from dispersal.catalog import lineage
from dispersal.catalog.database import Database
from dispersal.catalog.image.block_file import Stamp
from dispersal.catalog.image.cache import CatalogCache
from dispersal.catalog.image.image import Image
from dispersal.catalog.lineage import Checkpoint

log = logging.getLogger(__name__)

# A save is due past either. They bound the replay after a kill, and the memory for changes.
SAVE_COMMITS = 64
SAVE_BLOCKS = 2048
# A slow state directory holds up no commit until this many times as much waits for it.
_BACKLOG = 4


class Saver:
    """Saves run one at a time, and never under the catalog's lock.

    For one thread at a time: whoever has the turn to commit, to follow or to close.
    """

    def __init__(
        self,
        cache: CatalogCache,
        runner: Runner,
        note_checkpoint: Callable[[Checkpoint | None], None],
    ) -> None:
        """`note_checkpoint` hears where blocks that the local disk loses can be fetched again."""
        self.cache = cache
        self.note_checkpoint = note_checkpoint
        self._runner = runner
        self._running: Future[None] | None = None
        self._is_writer = False
        self._is_behind = False
        self._commits = self._blocks_at_save = self._changes_at_commit = 0

    @classmethod
    def in_memory(cls) -> "Saver":
        return cls(CatalogCache(None, None), Inline("save", 1), lambda checkpoint: None)

    def count_commit(self, database: Database, *, is_writer: bool = False) -> bool:
        """True if a save is due, now that `database` has taken one more commit."""
        self._is_writer |= is_writer
        self._commits += 1
        self._changes_at_commit = database.total_changes
        blocks = database.written_blocks - self._blocks_at_save
        if self._running is not None and not self._running.done():
            return self.is_overdue(database)
        # A reader waits longer, in the hope of taking over what a writer on this host saves.
        patience = 1 if is_writer else 2
        return self._commits >= patience * SAVE_COMMITS or blocks >= patience * SAVE_BLOCKS

    def is_overdue(self, database: Database) -> bool:
        """So many changed blocks are in memory that writing had better wait. For any thread."""
        return database.written_blocks - self._blocks_at_save >= _BACKLOG * SAVE_BLOCKS

    @safeguard("catalog-saved")
    def save_soon(self, image: Image, database: Database) -> None:
        """`image` is what `database` was at a commit that the backends have."""
        self.wait()
        self._commits, self._blocks_at_save = 0, database.written_blocks
        self._running = self._runner.submit(partial(self._save, image))

    def save_now(self, database: Database) -> None:
        """Unless it has changes that no commit has, which would pass for part of the last one."""
        self.wait()
        with database.lock:
            if database.failure or database.total_changes != self._changes_at_commit:
                return
            image = database.freeze()
            self.start_counting(database)
        self._save(image)

    def start_counting(self, database: Database) -> None:
        """`database` is exactly the state of a commit."""
        self._commits, self._blocks_at_save = 0, database.written_blocks
        self._changes_at_commit = database.total_changes

    def wait(self) -> None:
        if self._running is not None:
            running, self._running = self._running, None
            running.result()

    def close(self, database: Database | None) -> None:
        """Saves `database`, if there is anything new in it."""
        try:
            self.wait()
            if database is not None and (self._commits or self._is_behind):
                self.save_now(database)
        finally:
            self.cache.end_building()
            self._runner.close()

    def _save(self, image: Image) -> None:
        self._is_behind = True
        try:
            tree = image.tree()
            if not self.cache.is_on_disk:
                return
            # The image itself says what it is, so the two cannot disagree.
            with contextlib.closing(Database(image)) as frozen:
                commit_id = lineage.position(frozen).commit_id
                stamp = Stamp(commit_id, lineage.lease_nonce(frozen, commit_id))
                saved = self.cache.save(tree, stamp, partial(self._may_replace, frozen))
        except StrewfsError as error:
            log.warning("the catalog was not saved in the state directory: %s", error)
            return
        if saved is not None:
            image.read_from(saved)
            self._is_behind = False
            if self._is_writer:
                self.cache.remove_leftovers()

    @safeguard("cache-ahead-kept")
    def _may_replace(self, frozen: Database, cached: Stamp) -> bool:
        """A cached catalog that is ahead of the backends may be the last copy of its commits.

        Only a writer, which has been allowed to go on from an older state, gives it up.
        """
        return self._is_writer or lineage.descends_from(
            frozen, cached.commit_id, cached.lease_nonce
        )
