"""Which chunks of the kept checkpoints lie in which stripe."""

from dispersal.catalog.catalog import Checkpoint
from dispersal.commits.checkpoint import Chunk, read_manifest
from dispersal.stripes.read import StripeReader


class ChunkIndex:
    """For one thread at a time."""

    def __init__(self, reader: StripeReader) -> None:
        self._reader = reader

    def chunks_in(self, newest: Checkpoint, stripe_id: int) -> list[Chunk]:
        """Empty if no kept checkpoint uses the stripe, or if what says so cannot be read."""
        manifests = filter(None, (read_manifest(self._reader, each) for each in newest.kept))
        return list({c for each in manifests for c in each.chunks if c.stripe_id == stripe_id})
