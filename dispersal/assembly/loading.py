"""Getting a catalog that stands at the newest whole commit: the cached one, or a rebuilt one."""

import contextlib
import logging

from backends.protocol import StrewfsError
from dispersal.base.progress import Progress, no_progress
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog, Position
from dispersal.catalog.database import CatalogFailed, Database
from dispersal.commits.chain import Chain, Route
from dispersal.commits.checkpoint import CheckpointLost
from dispersal.commits.lease import Lease
from dispersal.commits.replay import rebuild, replay
from dispersal.local.state import LocalState
from dispersal.stripes.read import StripeReader

log = logging.getLogger(__name__)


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
    cached = state.take_cached_catalog()
    try:
        return _follow(reader, state, cached, held, world)
    except (OSError, CatalogFailed) as error:
        if state.catalog_path is None:
            raise
        log.warning("the state directory cannot hold the catalog, so it stays in memory: %s", error)
        state.give_up_on_disk()
        return _follow(reader, state, False, held, world)


def _follow(
    reader: StripeReader, state: LocalState, cached: bool, held: Lease | None, world: World
) -> tuple[Catalog, Chain, Route]:
    path, lost = state.catalog_path, set[int]()
    listing = Chain(reader, world, held.claimed if held else None)
    with contextlib.ExitStack() as undo:
        catalog = Catalog(Database(path, None)) if cached else None
        if catalog is not None:
            undo.callback(catalog.database.close)
        for route in listing.route(catalog.position if catalog else Position(-1)):
            if catalog is not None and not route.rebuild:
                replay(catalog, route.commits)
                undo.pop_all()
                return catalog, listing, route
            base = route.base
            if base is None or base.commit_id not in lost:
                try:
                    # Built beside the cached catalog, which an older head may yet need.
                    fresh = rebuild(reader, route, path and path.with_suffix(".new"))
                except CheckpointLost:
                    lost.add(base.commit_id if base else 0)
                    continue
                undo.close()
                if path is not None:
                    fresh.database.close()
                    state.install_catalog(path.with_suffix(".new"))
                    fresh = Catalog(Database(path, None))
                return fresh, listing, route
    reader.backend_set.require_readable()
    faults = reader.backend_set.describe_faults()
    raise CatalogLost(
        "no commit can be recovered: too many fragments of the catalog are missing or damaged"
        + (f". Missing: {faults}" if faults else "")
        + ". Bring back any backend, or copy of one, that you still have",
        sum(m.backend.traffic.bytes_read for m in reader.backend_set.members if m.backend),
    )
