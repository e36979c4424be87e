"""Keeping two checkpoints that share no stripe: each new one is written on top of the earlier."""

import contextlib
import logging
from collections.abc import Callable

from backends.safeguard import safeguard
from dispersal.base.envelope import Malformed
from dispersal.base.world import Runner, World
from dispersal.catalog import lineage
from dispersal.catalog.catalog import Catalog, Checkpoint
from dispersal.catalog.database import CatalogFailed, Database, describe_failure
from dispersal.catalog.image.blocks import BlockLost
from dispersal.catalog.image.image import Image
from dispersal.catalog.image.tree import Tree
from dispersal.commits.checkpoint import PARALLEL_READS, CheckpointLost, Manifest, StoredCheckpoint
from dispersal.commits.checkpoint_update import ChunkPacker, update
from dispersal.commits.sealing import new_catalog_stripe
from dispersal.fragments.coder import KeyedStripe
from dispersal.fragments.fragment import Stripe
from dispersal.stripes import record
from dispersal.stripes.read import StripeReader
from dispersal.stripes.write import stripe_capacity

log = logging.getLogger(__name__)

# Up to this size, writing all of a checkpoint costs less than reading what to keep.
_SMALL_BYTES = 64 * 1024
_MAX_SMALL_STRIPES = 8


class CheckpointWriter:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        new_id: Callable[[], int],
        store: Callable[[KeyedStripe, list[bytes]], None],
        world: World,
    ) -> None:
        """`store` writes a stripe durably."""
        self._catalog = catalog
        self._reader = reader
        self._backend_set = reader.backend_set
        self._new_id = new_id
        self._store = store
        self._world = world

    @safeguard("checkpoint-of-own-image")
    def write(
        self, image: Image, commit_id: int, is_sound: Callable[[Stripe], bool], *, both: bool
    ) -> None:
        """Store `image`, and leave the pointer to it for the next commit to carry.

        Chunks are kept only in stripes that `is_sound` allows. With `both`, or if there is no
        checkpoint to keep as the earlier one, the image is stored twice.
        """
        self._require_state_of(image, commit_id)
        old, capacity = (
            self._catalog.checkpoint,
            stripe_capacity(self._backend_set.configuration.layout),
        )
        packer = ChunkPacker(capacity, self._new_id, self._store_chunks)
        with contextlib.closing(self._world.runner("checkpoint", PARALLEL_READS)) as runner:
            newest = self._open(old, runner)
            base = self._open(old and old.earlier, runner)
            first = self._write_one(image, base, is_sound, packer, runner)
            if both or old is None or old.earlier is None or newest is None:
                second = self._write_one(image, newest, is_sound, packer, runner)
                earlier = Checkpoint(commit_id, self._store_manifest(second))
            else:
                second, earlier = newest.manifest, Checkpoint(old.commit_id, old.manifest)
        checkpoint = Checkpoint(commit_id, self._store_manifest(first), earlier)
        used = first.used_bytes() + second.used_bytes()
        stripes = {k.stripe.id: k for k in (*first.stripes, *second.stripes, *packer.written)}
        listed = [(keyed, used[stripe_id]) for stripe_id, keyed in stripes.items()]
        listed += [(each.manifest, each.manifest.stripe.record_bytes) for each in checkpoint.kept]
        with self._catalog.database:
            self._catalog.storage.set_checkpoint_stripes(listed)
            self._catalog.set_checkpoint(checkpoint)

    @safeguard("checkpoint-is-its-commit")
    def _require_state_of(self, image: Image, commit_id: int) -> None:
        """The hash tree proves that the bytes are the image's; this, that it is the right image."""
        with contextlib.closing(Database(image)) as frozen:
            position = lineage.position(frozen)
        row = self._catalog.storage.stripe(commit_id)
        if row is None or (position.commit_id, position.salt) != (commit_id, row.keyed.stripe.salt):
            raise CatalogFailed(describe_failure(f"it is not the state of commit {commit_id:x}"))

    def _open(self, checkpoint: Checkpoint | None, runner: Runner) -> StoredCheckpoint | None:
        with contextlib.suppress(CheckpointLost, Malformed):
            if checkpoint is not None:
                return StoredCheckpoint.open(self._reader, checkpoint, runner)
        return None

    def _write_one(
        self,
        image: Image,
        base: StoredCheckpoint | None,
        is_sound: Callable[[Stripe], bool],
        packer: ChunkPacker,
        runner: Runner,
    ) -> Manifest:
        try:
            tree = image.tree()
            if base is not None and base.manifest.root and sum(base.manifest.used) > _SMALL_BYTES:
                try:
                    return self._write_on_top(tree, base, is_sound, packer, runner)
                except (CheckpointLost, Malformed) as error:
                    log.warning("writing a whole new checkpoint: %s", error)
                    packer.flush()
            return update(tree, None, (), packer)
        except BlockLost as error:
            raise CatalogFailed(describe_failure(error)) from None

    def _write_on_top(
        self,
        tree: Tree,
        base: StoredCheckpoint,
        is_sound: Callable[[Stripe], bool],
        packer: ChunkPacker,
        runner: Runner,
    ) -> Manifest:
        stripes = [keyed.stripe for keyed in base.manifest.stripes]
        leaving = {stripe.id for stripe in stripes if not is_sound(stripe)}
        if len(leaving) == len(stripes):
            return update(tree, None, (), packer)
        leaving |= _small_stripes(base.manifest, packer.capacity_bytes)
        manifest = update(tree, base, leaving, packer)
        if sparse := _sparse_stripes(manifest):
            manifest = update(
                tree, StoredCheckpoint(self._reader, manifest, runner), sparse, packer
            )
        return manifest

    def _store_chunks(self, stripe_id: int, parts: list[bytes]) -> KeyedStripe:
        keyed = new_catalog_stripe(self._backend_set, stripe_id, sum(map(len, parts)), self._world)
        self._store(keyed, parts)
        return keyed

    def _store_manifest(self, manifest: Manifest) -> KeyedStripe:
        body = record.pack(manifest, self._world.random)
        length = record.sealed_length(body)
        keyed = new_catalog_stripe(self._backend_set, self._new_id(), length, self._world)
        keyed, sealed = record.attach(keyed, 0, body, self._backend_set.master)
        self._store(keyed, [sealed])
        return keyed


def _small_stripes(manifest: Manifest, capacity_bytes: int) -> set[int]:
    """Those to merge. Like merges with like, so that a chunk moves only a few times in all."""
    small = [each for each in manifest.used_bytes().items() if each[1] < capacity_bytes // 4]
    merged: dict[int, int] = {}
    for stripe_id, used in sorted(small, reverse=True) if len(small) > _MAX_SMALL_STRIPES else ():
        if len(merged) >= 2 and used > 2 * sum(merged.values()):
            break
        merged[stripe_id] = used
    return set(merged)


def _sparse_stripes(manifest: Manifest) -> set[int]:
    """Finding their chunks can take reading every node, so it waits until much can be gained."""
    used = manifest.used_bytes()
    sizes = {k.stripe.id: k.stripe.payload_bytes * k.stripe.layout.k for k in manifest.stripes}
    if sum(sizes.values()) <= used.total() * 3 // 2 + _SMALL_BYTES:
        return set()
    return {stripe_id for stripe_id, size in sizes.items() if used[stripe_id] < size * 3 // 4}
