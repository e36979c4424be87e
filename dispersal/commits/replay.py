"""Bringing a catalog along a route: from a checkpoint, and through the commits after it."""

from pathlib import Path

from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import Database
from dispersal.catalog.storage import Kind
from dispersal.commits import checkpoint
from dispersal.commits.chain import Route
from dispersal.commits.record import Commit
from dispersal.stripes.read import StripeReader


def replay(catalog: Catalog, commits: list[Commit]) -> None:
    for commit in commits:
        with catalog.database:
            catalog.database.apply(commit.record.changes)
            # A commit cannot hold its own size and seal.
            catalog.storage.describe(commit.keyed, Kind.COMMIT)
            catalog.reload()


def rebuild(reader: StripeReader, route: Route, path: Path | None) -> Catalog:
    """Raises CheckpointLost if the checkpoint cannot be recovered."""
    base = route.base
    database = Database(path, checkpoint.read_image(reader, base)) if base else Database.empty(path)
    try:
        catalog = Catalog(database)
        replay(catalog, route.commits)
    except BaseException:
        database.close()
        raise
    return catalog
