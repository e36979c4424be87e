"""The ranges of a stripe's plaintext that can prove themselves, and how each does."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dispersal.assembly.volume import Volume
from dispersal.catalog import consistency
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.catalog.view import Page
from dispersal.commits.checkpoint import Chunk
from dispersal.commits.checkpoint_index import ChunkIndex
from dispersal.stripes.record import is_sealed


@dataclass(frozen=True, slots=True)
class Claim:
    offset: int
    length: int
    holds: Callable[[memoryview], bool]
    # None for a part of the catalog: a commit, a manifest or a chunk of a checkpoint.
    page_id: int | None = None


class Claims:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._chunks = ChunkIndex(volume.reader)
        # Guards `_chunks`, which the examining threads share.
        self._lock = volume.world.lock()

    def of(self, row: StripeRow) -> list[Claim] | None:
        """None if they are in a manifest that cannot be read.

        Dead pages count too, since a later write may bring one back to life.
        """
        stripe = row.keyed.stripe
        claims = [
            Claim(page.offset, page.stored, partial(self._is_page, page), page.id)
            for page in consistency.pages_in(self._volume.catalog.database, stripe.id)
        ]
        if stripe.record_bytes:
            sealed = partial(is_sealed, stripe, self._volume.backend_set.master)
            claims.append(Claim(stripe.record_offset, stripe.record_bytes, sealed))
        elif row.kind == Kind.CHECKPOINT and row.live_bytes:
            if not (chunks := self._chunks_in(stripe.id)):
                return None
            claims += (
                Claim(chunk.offset, chunk.stored, partial(_is_chunk, chunk)) for chunk in chunks
            )
        return claims

    def _is_page(self, page: Page, stored: memoryview) -> bool:
        return self._volume.pages.decode(page, stored) is not None

    def _chunks_in(self, stripe_id: int) -> list[Chunk]:
        """Of either checkpoint that is kept."""
        with self._lock:
            checkpoint = self._volume.catalog.checkpoint
            return self._chunks.chunks_in(checkpoint, stripe_id) if checkpoint else []


def _is_chunk(chunk: Chunk, stored: memoryview) -> bool:
    return chunk.inflate(stored) is not None
