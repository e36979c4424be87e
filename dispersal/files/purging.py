"""Taking apart what deleted files, shortened files and deleted snapshots leave in the catalog.

Each of those acts changes a row or two, so it is quick and all or nothing. What it leaves is seen
by no reader, and goes here in steps that hold the catalog's lock for a few milliseconds.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.files.dirty import Dirty

# Cutting a commit holds the lock for as long as its changes take to read.
COMMIT_AFTER_CHANGES = 8000
STEP_ROWS = 512
# A program that has emptied a file is given this long to write its pages again.
REWRITE_HOLD_S = 600.0
# Python's locks are not fair: without a pause, this thread would win the lock back each world.
_PAUSE_S = 0.0005


def purge(
    catalog: Catalog, dirty: Dirty, commit: Callable[[], None], held_since: float, world: World
) -> Iterator[None]:
    """All there is to do. Yields between steps, so that the caller can show progress or stop."""
    yield from purge_maps(catalog, dirty, commit, held_since, world)
    steps = (
        partial(catalog.history.prune, STEP_ROWS),
        partial(catalog.edits.complete_trees, catalog.settings().page_bytes),
    )
    yield from _in_steps(catalog, steps, commit, world)


def purge_maps(
    catalog: Catalog, dirty: Dirty, commit: Callable[[], None], held_since: float, world: World
) -> Iterator[None]:
    """A file that was emptied after `held_since` and is still open keeps its pages."""
    edits, page_bytes = catalog.edits, catalog.settings().page_bytes

    def purge_tail(ino: int) -> bool:
        return dirty.is_held(ino, held_since) or edits.purge_tail(ino, page_bytes, STEP_ROWS)

    maps = (partial(edits.purge_map, map_id, STEP_ROWS) for map_id in edits.dropped_maps())
    yield from _in_steps(catalog, maps, commit, world)
    yield from _in_steps(
        catalog, (partial(purge_tail, i) for i in edits.dropped_tails()), commit, world
    )


def _in_steps(
    catalog: Catalog, jobs: Iterable[Callable[[], bool]], commit: Callable[[], None], world: World
) -> Iterator[None]:
    """Each job is called until it says that it is done."""
    paused_at = world.monotonic()
    for step in jobs:
        done = False
        while not done:
            with catalog.database:
                done = step()
            if catalog.database.pending_changes > COMMIT_AFTER_CHANGES:
                commit()
            if not done:
                yield
            if world.monotonic() - paused_at > 4 * _PAUSE_S:
                world.sleep(_PAUSE_S)
                paused_at = world.monotonic()
