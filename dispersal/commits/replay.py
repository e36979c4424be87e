"""Bringing a catalog along a route: from a checkpoint, and through the commits after it."""

import contextlib
import logging
from collections.abc import Iterable

import apsw

from dispersal.base.envelope import Malformed, TooNew
from dispersal.base.progress import Progress
from dispersal.base.world import World
from dispersal.catalog import lineage, schema
from dispersal.catalog.catalog import Catalog, Checkpoint, Position
from dispersal.catalog.database import CatalogFailed, Database
from dispersal.catalog.image.blocks import pack
from dispersal.catalog.image.image import Image, split
from dispersal.catalog.image.tree import Tree
from dispersal.catalog.saving import Saver
from dispersal.catalog.storage import Kind
from dispersal.commits.chain import Route
from dispersal.commits.checkpoint import PARALLEL_READS, CheckpointLost, StoredCheckpoint
from dispersal.commits.checkpoint_fetching import fetch_blocks
from dispersal.commits.record import Commit
from dispersal.stripes.read import StripeReader

log = logging.getLogger(__name__)


class BadCommit(Malformed):
    """A commit that does not lead from the catalog before it to the state that it names."""

    def __init__(self, commit_id: int, cause: object) -> None:
        super().__init__(f"commit {commit_id:x} cannot be applied: {cause}")
        self.commit_id = commit_id


def apply_commit(catalog: Catalog, commit: Commit) -> None:
    """All or nothing."""
    stripe = commit.keyed.stripe
    with catalog.lock:
        try:
            with catalog.database:
                catalog.database.apply(commit.record.changes)
                # A commit cannot hold its own size and seal.
                catalog.storage.describe(commit.keyed, Kind.COMMIT)
                catalog.reload()
                if (catalog.position.commit_id, catalog.position.salt) != (stripe.id, stripe.salt):
                    raise Malformed("it leads to the state of another commit")
                catalog.settings()
        except (Malformed, apsw.Error) as error:
            catalog.reload()
            raise BadCommit(stripe.id, error) from None


def replay(catalog: Catalog, commits: Iterable[Commit]) -> None:
    for commit in commits:
        apply_commit(catalog, commit)
        if catalog.saver.count_commit(catalog.database):
            catalog.saver.save_now(catalog.database)


def position_of(cached: Tree | None) -> Position:
    """One that no commit follows, if there is no usable catalog."""
    if cached is not None:
        try:
            with contextlib.closing(Database(Image(cached))) as database:
                return lineage.position(database)
        except (Malformed, CatalogFailed) as error:
            log.warning("the cached catalog will be rebuilt: %s", error)
    return Position(-1)


def go_on_from(
    cached: Tree, commits: Iterable[Commit], saver: Saver, world: World
) -> Catalog | None:
    """None if the cached catalog is damaged, or the commits do not fit it."""
    with contextlib.ExitStack() as undo:
        try:
            database = Database(Image(cached), world)
            undo.callback(database.close)
            catalog = Catalog(database, saver)
            saver.start_counting(database)
            replay(catalog, commits)
            catalog.settings()
        except (Malformed, CatalogFailed) as error:
            log.warning("the cached catalog cannot be brought up to date: %s", error)
            return None
        if saver.cache.is_building:
            saver.save_now(database)
        undo.pop_all()
        return catalog


class Rebuilder:
    """Builds catalogs from checkpoints. Many routes share a fault, and each is met only once."""

    def __init__(
        self, reader: StripeReader, saver: Saver, progress: Progress, world: World
    ) -> None:
        self._reader = reader
        self._saver = saver
        self._progress = progress
        self._world = world
        self.last_fault = ""
        self._bad_bases: set[Checkpoint | None] = set()
        self._bad_steps: set[tuple[Checkpoint | None, int]] = set()

    def forget_lost(self) -> None:
        """A checkpoint that could not be read may be readable later."""
        self._bad_bases.clear()

    def follow(self, route: Route) -> Catalog | None:
        """None if the route's checkpoint or one of its commits is no good."""
        base = route.base and Checkpoint(route.base.commit_id, route.base.manifest)
        if base in self._bad_bases or any(
            (base, commit.keyed.stripe.id) in self._bad_steps for commit in route.commits
        ):
            return None
        try:
            return self._build(route)
        except TooNew:
            raise
        except (CheckpointLost, Malformed, CatalogFailed, apsw.Error) as error:
            log.warning("the catalog at commit %x cannot be built: %s", route.head_id, error)
            self.last_fault = str(error)
            if isinstance(error, BadCommit):
                self._bad_steps.add((base, error.commit_id))
            else:
                self._bad_bases.add(base)
            return None
        finally:
            self._saver.cache.end_building()

    def _build(self, route: Route) -> Catalog:
        with contextlib.ExitStack() as undo:
            database = Database(Image(self._fetch(route.base)), self._world)
            undo.callback(database.close)
            catalog = Catalog(database, self._saver)
            if route.base is not None:
                _require_state_of(catalog, route.base, route.commits[0])
            self._saver.start_counting(database)
            done, total = 0, sum(len(commit.record.changes) for commit in route.commits)
            for commit in route.commits:
                self._progress("replaying commits", done, total)
                replay(catalog, [commit])
                done += len(commit.record.changes)
            self._saver.save_now(database)
            undo.pop_all()
            return catalog

    def _fetch(self, base: Checkpoint | None) -> Tree:
        cache = self._saver.cache
        if base is None:
            return cache.build(map(pack, split([schema.empty_image()])))
        with contextlib.closing(self._world.runner("checkpoint", PARALLEL_READS)) as runner:
            stored = StoredCheckpoint.open(self._reader, base, runner)
            return cache.build(fetch_blocks(stored, cache.leftovers(), self._progress))


def _require_state_of(catalog: Catalog, base: Checkpoint, following: Commit) -> None:
    parent, position = following.record.parent, catalog.position
    if parent is None or (position.commit_id, position.salt) != (
        base.commit_id,
        parent.stripe.salt,
    ):
        raise Malformed(f"the checkpoint is not the state of commit {base.commit_id:x}")
