"""Making the stripes that hold the catalog: signed commits, and the parts of a checkpoint."""

from functools import lru_cache

from msgspec.structs import replace

from dispersal.base import keys
from dispersal.base.signing import SigningKey
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits.record import CommitRecord, signed_digest
from dispersal.fragments.coder import KeyedStripe
from dispersal.members.backend_set import BackendSet
from dispersal.stripes import record
from dispersal.stripes.write import new_stripe

_SEED = "signing_key"
_key_from = lru_cache(8)(SigningKey)


def key_of_digest_key(digest_key: bytes) -> SigningKey:
    return _key_from(keys.derive(digest_key, "signing"))


def signing_key(catalog: Catalog) -> SigningKey:
    seed = catalog.database.meta(_SEED, bytes)
    return _key_from(seed) if seed else key_of_digest_key(catalog.digest_key)


def give_own_signing_key(catalog: Catalog, world: World) -> None:
    """For a catalog that format 1 stored without a cipher, so that its digest key is no secret."""
    if not catalog.database.meta(_SEED, bytes):
        catalog.database.set_meta(_SEED, world.random(keys.KEY_BYTES))


def seal_commit(
    backend_set: BackendSet, catalog: Catalog, commit: CommitRecord, offset: int, world: World
) -> tuple[KeyedStripe, bytes]:
    """The stripe of the commit that `catalog` stands at, and the record that goes at `offset`."""
    position = catalog.position
    digest = signed_digest(backend_set.volume, position.commit_id, position.salt, commit)
    key = backend_set.trust.key or signing_key(catalog)
    body = record.pack(replace(commit, signature=key.sign("commit", digest)), world.random)
    length = offset + record.sealed_length(body)
    keyed = new_stripe(backend_set, position.commit_id, length, world, commit_salt=position.salt)
    return record.attach(keyed, offset, body, backend_set.master)


def new_catalog_stripe(
    backend_set: BackendSet, stripe_id: int, length: int, world: World
) -> KeyedStripe:
    """For chunks or a manifest."""
    return new_stripe(backend_set, stripe_id, length, world, is_catalog=True)
