"""Checkpoints: the catalog's image in chunks, of which only the changed ones are written again."""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby

import msgspec
import zstandard
from blake3 import blake3

from backends.protocol import StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.catalog.catalog import Checkpoint
from dispersal.catalog.database import CatalogFailed, Image
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.fragment import Stripe
from dispersal.stripes import record
from dispersal.stripes.read import StripeReader
from dispersal.stripes.salvage import salvage

CHUNK_BYTES = 64 * 1024
_WINDOW_CHUNKS = 512
_LOST = "too many fragments of the catalog's checkpoint are missing or damaged"


class CheckpointLost(StrewfsError):
    pass


class Chunk(msgspec.Struct, frozen=True, array_like=True):
    """One zstd frame. The digest is of what it inflates to."""

    digest: bytes
    stripe_id: int
    offset: int
    stored: int

    def inflate(self, stored: bytes | memoryview) -> bytes | None:
        """None unless `stored` is this chunk."""
        try:
            data = record.inflate(stored, CHUNK_BYTES)
        except Malformed:
            return None
        return data if blake3(data).digest() == self.digest else None


class Manifest(msgspec.Struct, frozen=True):
    stripes: list[KeyedStripe]
    chunks: list[Chunk]

    def used_bytes(self) -> Counter[int]:
        used = Counter[int]()
        for chunk in set(self.chunks):
            used[chunk.stripe_id] += chunk.stored
        return used


def read_manifest(reader: StripeReader, checkpoint: Checkpoint) -> Manifest | None:
    return record.read(reader, checkpoint.manifest, Manifest)


def read_image(reader: StripeReader, checkpoint: Checkpoint) -> Iterator[bytes]:
    if (manifest := read_manifest(reader, checkpoint)) is None:
        raise CheckpointLost(_LOST)
    return read_chunks(reader, manifest)


def read_chunks(reader: StripeReader, manifest: Manifest) -> Iterator[bytes]:
    coders = {
        keyed.stripe.id: Coder(keyed, reader.backend_set.master) for keyed in manifest.stripes
    }
    for start in range(0, len(manifest.chunks), _WINDOW_CHUNKS):
        window = manifest.chunks[start : start + _WINDOW_CHUNKS]
        found: dict[Chunk, bytes | None] = {}
        in_place_order = sorted(set(window), key=lambda chunk: (chunk.stripe_id, chunk.offset))
        for stripe_id, chunks in groupby(in_place_order, key=lambda chunk: chunk.stripe_id):
            if stripe_id not in coders:
                raise Malformed("a checkpoint names a stripe that it does not describe")
            found.update(_read_run(reader, coders[stripe_id], list(chunks)))
        for chunk in window:
            if (data := found[chunk]) is None:
                raise CheckpointLost(_LOST)
            yield data


def _read_run(
    reader: StripeReader, coder: Coder, chunks: list[Chunk]
) -> Iterator[tuple[Chunk, bytes | None]]:
    first = chunks[0].offset
    run = reader.read(coder, first, chunks[-1].offset + chunks[-1].stored - first)
    for chunk in chunks:
        at = chunk.offset - first
        data = None if run is None else chunk.inflate(run[at : at + chunk.stored])
        if data is None:
            stored = salvage(
                reader,
                coder,
                chunk.offset,
                chunk.stored,
                lambda d, c=chunk: bool(c.inflate(d)),  # type: ignore[misc]
            )
            data = None if stored is None else chunk.inflate(stored)
        yield chunk, data


def write_image(
    image: Image,
    previous: Manifest | None,
    is_sound: Callable[[Stripe], bool],
    capacity_bytes: int,
    new_id: Callable[[], int],
    store: Callable[[int, list[bytes]], KeyedStripe],
) -> Manifest:
    """`store` writes a stripe durably. Chunks are kept only in stripes that `is_sound` allows."""
    image.check()
    digests = [blake3(data).digest() for data in image.chunks(CHUNK_BYTES)]
    kept = _worth_keeping(previous or Manifest([], []), set(digests), is_sound)
    known, stripes = {chunk.digest: chunk for chunk in kept.chunks}, list(kept.stripes)
    compressor = zstandard.ZstdCompressor(level=1)
    parts: list[bytes] = []
    stripe_id = length = 0
    for digest, data in zip(digests, image.chunks(CHUNK_BYTES), strict=True):
        if digest in known:
            continue
        if blake3(data).digest() != digest:
            raise CatalogFailed("the local catalog changed on disk while it was read; mount again")
        stored = compressor.compress(data)
        if length + len(stored) > capacity_bytes and parts:
            stripes.append(store(stripe_id, parts))
            parts, length = [], 0
        if not parts:
            stripe_id = new_id()
        known[digest] = Chunk(digest, stripe_id, length, len(stored))
        parts.append(stored)
        length += len(stored)
    if parts:
        stripes.append(store(stripe_id, parts))
    return Manifest(stripes, [known[digest] for digest in digests])


def _worth_keeping(
    old: Manifest, wanted: set[bytes], is_sound: Callable[[Stripe], bool]
) -> Manifest:
    """Stripes that are small or mostly out of date are left behind, which keeps them few."""
    chunks = [chunk for chunk in old.chunks if chunk.digest in wanted]
    used = Manifest(old.stripes, chunks).used_bytes()
    smallest = min(sum(used.values()) // 16, 1 << 20)
    stripes = {
        stripe.id: keyed
        for keyed in old.stripes
        if is_sound(stripe := keyed.stripe)
        and used[stripe.id] >= max(smallest, stripe.payload_bytes * stripe.layout.k // 2)
    }
    return Manifest(list(stripes.values()), [c for c in chunks if c.stripe_id in stripes])
