"""Taking apart what deleted files, shortened files and deleted snapshots leave in the catalog.

Each of those acts changes a row or two, so it is quick and all or nothing. What it leaves is seen
by no reader, and goes here in steps that hold the catalog's lock for a few milliseconds.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

from dispersal.catalog.catalog import Catalog
from dispersal.files.dirty import Dirty

# Cutting a commit holds the lock for as long as its changes take to read.
COMMIT_AFTER_CHANGES = 16_000
STEP_ROWS = 1024
# Python's locks are not fair: without a pause, this thread would win the lock back each time.
_PAUSE_S = 0.001


def purge(
    catalog: Catalog, dirty: Dirty, commit: Callable[[], None], held_since: float
) -> Iterator[None]:
    """Yields between steps, so that the caller can show progress or stop.

    A file that was emptied after `held_since` and is still open keeps its pages.
    """
    with catalog.lock:
        held = dirty.held_maps(held_since)
    steps = [
        partial(catalog.edits.purge_map, map_id, STEP_ROWS)
        for map_id in set(catalog.edits.dropped_maps()) - held
    ]
    for step in [*steps, partial(catalog.history.prune, STEP_ROWS)]:
        while True:
            with catalog.lock:
                if step():
                    break
            if catalog.database.pending_changes > COMMIT_AFTER_CHANGES:
                commit()
            yield
            time.sleep(_PAUSE_S)
