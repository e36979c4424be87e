"""Making the stripes that hold the catalog: commits, and the parts of a checkpoint."""

from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits.record import CommitRecord
from dispersal.fragments.coder import KeyedStripe
from dispersal.members.backend_set import BackendSet
from dispersal.stripes import record
from dispersal.stripes.write import new_stripe


def seal_commit(
    backend_set: BackendSet, catalog: Catalog, commit: CommitRecord, offset: int, world: World
) -> tuple[KeyedStripe, bytes]:
    """The stripe of the commit that `catalog` stands at, and the record that goes at `offset`."""
    position = catalog.position
    body = record.pack(commit, world.random)
    length = offset + record.sealed_length(body)
    keyed = new_stripe(backend_set, position.commit_id, length, world, commit_salt=position.salt)
    return record.attach(keyed, offset, body, backend_set.master)


def new_catalog_stripe(
    backend_set: BackendSet, stripe_id: int, length: int, world: World
) -> KeyedStripe:
    """For chunks or a manifest."""
    return new_stripe(backend_set, stripe_id, length, world)
