"""Which chunks of the kept checkpoints lie in which stripe."""

import contextlib
import struct
from collections import defaultdict

from dispersal.base.envelope import Malformed
from dispersal.catalog.catalog import Checkpoint
from dispersal.commits.checkpoint import CheckpointLost, Chunk, StoredCheckpoint
from dispersal.stripes.read import StripeReader

_CHUNK = struct.Struct("<32sII")


class ChunkIndex:
    """For one thread at a time. Takes 40 bytes of memory for each block of a checkpoint.

    A stripe never gains chunks, so what an older checkpoint said of it stays true.
    """

    def __init__(self, reader: StripeReader) -> None:
        self._reader = reader
        self._packed: dict[int, bytearray] = {}

    def chunks_in(self, newest: Checkpoint, stripe_id: int) -> list[Chunk]:
        """Empty if no kept checkpoint uses the stripe, or if what says so cannot be read."""
        if stripe_id not in self._packed:
            self._update(newest, stripe_id)
        rows = _CHUNK.iter_unpack(self._packed.get(stripe_id, b""))
        return [Chunk(digest, stripe_id, offset, stored) for digest, offset, stored in rows]

    def _update(self, newest: Checkpoint, wanted_id: int) -> None:
        in_use = set[int]()
        for checkpoint in newest.kept:
            with contextlib.suppress(CheckpointLost, Malformed, struct.error):
                stored = StoredCheckpoint.open(self._reader, checkpoint)
                stripe_ids = {keyed.stripe.id for keyed in stored.manifest.stripes}
                in_use |= stripe_ids
                if wanted_id in stripe_ids:
                    self._packed.update(_pack_by_stripe(stored, wanted_id))
        self._packed = {each: self._packed[each] for each in in_use & self._packed.keys()}


def _pack_by_stripe(stored: StoredCheckpoint, since_stripe: int) -> dict[int, bytearray]:
    packed: dict[int, bytearray] = defaultdict(bytearray)
    for chunk in set(stored.manifest.chunks):
        packed[chunk.stripe_id] += _CHUNK.pack(chunk.digest, chunk.offset, chunk.stored)
    for _, chunks in stored.walk(since_stripe):
        for chunk in chunks.values():
            packed[chunk.stripe_id] += _CHUNK.pack(chunk.digest, chunk.offset, chunk.stored)
    return packed
