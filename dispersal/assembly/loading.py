"""Getting a catalog that stands at the newest whole commit: the cached one, or a rebuilt one."""

import contextlib

from backends.protocol import StrewfsError
from dispersal.base.progress import Progress, no_progress
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.image.cache import CatalogCache
from dispersal.catalog.saving import Saver
from dispersal.commits.chain import Chain, Route
from dispersal.commits.checkpoint_fetching import CheckpointSpare
from dispersal.commits.lease import Lease
from dispersal.commits.replay import Rebuilder, go_on_from, position_of
from dispersal.local.state import LocalState
from dispersal.stripes.read import StripeReader


class CatalogLost(StrewfsError):
    """Enough backends answer, and what they hold does not give the catalog back."""

    def __init__(self, reason: str, bytes_read: int) -> None:
        super().__init__(reason)
        self.bytes_read = bytes_read


def load_catalog(
    reader: StripeReader,
    state: LocalState,
    held: Lease | None,
    world: World,
    progress: Progress = no_progress,
) -> tuple[Catalog, Chain, Route]:
    """Follows the first route that works, whatever is wrong with those before it."""
    spare = CheckpointSpare(reader)
    cache = CatalogCache(state.directory, spare, world)
    saver = Saver(cache, world.runner("save", 1), spare.note_checkpoint)
    with contextlib.ExitStack() as undo:
        undo.callback(saver.close, None)
        cache.wait_for_draft(progress)
        # Before the listing, so that a writer on this host cannot put the cache ahead of it.
        cached = cache.open()
        start = position_of(cached)
        listing = Chain(reader, world, held.claimed if held else None)
        rebuilder = Rebuilder(reader, saver, progress, world)
        for route in listing.route(start):
            if route.rebuild:
                catalog = rebuilder.follow(route)
            else:
                catalog = go_on_from(cached, route.commits, saver, world) if cached else None
            if catalog is not None:
                undo.pop_all()
                return catalog, listing, route
    raise _lost(reader, rebuilder.last_fault)


def _lost(reader: StripeReader, last_fault: str) -> CatalogLost:
    reader.backend_set.require_readable()
    faults = reader.backend_set.describe_faults()
    return CatalogLost(
        "no commit can be recovered: too many fragments of the catalog are missing or damaged"
        + (f" ({last_fault})" if last_fault else "")
        + (f". Missing: {faults}" if faults else "")
        + ". Bring back any backend, or copy of one, that you still have",
        sum(m.backend.traffic.bytes_read for m in reader.backend_set.members if m.backend),
    )
