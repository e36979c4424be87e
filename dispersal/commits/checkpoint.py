"""A checkpoint as it is stored: a manifest, and chunks that lie in stripes.

The chunks are the blocks and nodes of the catalog's hash tree. A checkpoint of format 1 is flat:
its manifest lists chunks of 64 KiB.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import msgspec

from backends.protocol import Buffer, StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.base.world import Inline, Runner
from dispersal.catalog.catalog import Checkpoint
from dispersal.catalog.image.blocks import (
    FANOUT,
    HEIGHT,
    child_count,
    digest_of,
    span,
)
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.stripes import record
from dispersal.stripes.read import StripeReader
from dispersal.stripes.salvage import salvage

MAX_CHUNK_BYTES = 64 * 1024
PARALLEL_READS = 8
# Chunks that are closer than this are fetched in one request.
_GAP_BYTES = 32 * 1024
_LOST = "too many fragments of the catalog's checkpoint are missing or damaged"


class CheckpointLost(StrewfsError):
    pass


class Chunk(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One zstd frame. The digest is of what it inflates to."""

    digest: bytes
    stripe_id: int
    offset: int
    stored: int
    # Of a node: the digest of its children's content, wherever they lie.
    covers: bytes = b""

    @property
    def content(self) -> bytes:
        """Its digest in the catalog's hash tree."""
        return self.covers or self.digest

    def inflate(self, stored: Buffer) -> bytes | None:
        """None unless `stored` is this chunk."""
        try:
            data = record.inflate(stored, MAX_CHUNK_BYTES)
        except Malformed:
            return None
        return data if digest_of(data) == self.digest else None


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    stripes: list[KeyedStripe]
    # In format 1, the whole file.
    chunks: list[Chunk] = []
    root: Chunk | None = None
    blocks: int = 0
    # For each of `stripes`, the bytes of the chunks in use.
    used: list[int] = []

    def used_bytes(self) -> Counter[int]:
        used = Counter[int]()
        for keyed, count in zip(self.stripes, self.used, strict=False):
            used[keyed.stripe.id] = count
        for chunk in set(self.chunks):
            used[chunk.stripe_id] += chunk.stored
        return used


_NODE = msgspec.msgpack.Decoder(list[Chunk])


def read_manifest(reader: StripeReader, checkpoint: Checkpoint) -> Manifest | None:
    return record.read(reader, checkpoint.manifest, Manifest)


class StoredCheckpoint:
    """Reads a checkpoint's chunks, each checked by digest. Raises CheckpointLost or Malformed."""

    def __init__(
        self, reader: StripeReader, manifest: Manifest, runner: Runner | None = None
    ) -> None:
        if not 0 <= manifest.blocks <= span(HEIGHT):
            raise Malformed("a checkpoint claims an impossible size")
        self.manifest = manifest
        self._reader = reader
        self._runner = runner or Inline("checkpoint", 1)
        self._stripes = {keyed.stripe.id: keyed for keyed in manifest.stripes}

    @classmethod
    def open(
        cls, reader: StripeReader, checkpoint: Checkpoint, runner: Runner | None = None
    ) -> "StoredCheckpoint":
        if (manifest := read_manifest(reader, checkpoint)) is None:
            raise CheckpointLost(_LOST)
        return cls(reader, manifest, runner)

    def frames(self, chunks: Iterable[Chunk]) -> dict[Chunk, bytes]:
        reads = [self._runner.submit(partial(self._read_run, run)) for run in _runs(chunks)]
        try:
            return {chunk: frame for read in reads for chunk, frame in read.result()}
        finally:
            for read in reads:
                read.cancel()

    def children(self, level: int, nodes: dict[int, Chunk]) -> dict[int, list[Chunk]]:
        """Of nodes of one level, by their index in it."""
        frames, found = self.frames(nodes.values()), {}
        for index, node in nodes.items():
            try:
                found[index] = _NODE.decode(record.inflate(frames[node], MAX_CHUNK_BYTES))
            except msgspec.DecodeError as error:
                raise Malformed(f"a node of a checkpoint makes no sense ({error})") from None
            if (
                len(found[index]) != child_count(level, index, self.manifest.blocks)
                or digest_of(b"".join(child.content for child in found[index])) != node.covers
            ):
                raise Malformed("a node of a checkpoint is not what its parent says")
        return found

    def walk(self, since_stripe: int = 0) -> Iterator[tuple[int, dict[int, Chunk]]]:
        """Each level with some of its chunks, by index. Blocks come in order, 4,096 at most.

        A node is written after its children. So the chunks in stripes from `since_stripe` on are
        found without reading any node in an older one.
        """
        if (root := self.manifest.root) is not None:
            yield from self._walk(HEIGHT, {0: root}, since_stripe)

    def _walk(
        self, level: int, chunks: dict[int, Chunk], since_stripe: int
    ) -> Iterator[tuple[int, dict[int, Chunk]]]:
        chunks = {index: c for index, c in chunks.items() if c.stripe_id >= since_stripe}
        yield level, chunks
        if level:
            groups = [
                dict(enumerate(children, index * FANOUT))
                for index, children in self.children(level, chunks).items()
            ]
            if level == 1:
                groups = [{index: c for group in groups for index, c in group.items()}]
            for group in groups:
                yield from self._walk(level - 1, group, since_stripe)

    def _read_run(self, run: Sequence[Chunk]) -> list[tuple[Chunk, bytes]]:
        if (keyed := self._stripes.get(run[0].stripe_id)) is None:
            raise Malformed("a checkpoint names a stripe that it does not describe")
        coder, first = Coder(keyed, self._reader.backend_set.master), run[0].offset
        data = self._reader.read(coder, first, run[-1].offset + run[-1].stored - first)
        found = []
        for chunk in run:
            at = chunk.offset - first
            frame = None if data is None else data[at : at + chunk.stored]
            if frame is None or not _is_frame_of(chunk, frame):
                accept = partial(_is_frame_of, chunk)
                frame = salvage(self._reader, coder, chunk.offset, chunk.stored, accept)
            if frame is None:
                raise CheckpointLost(_LOST)
            found.append((chunk, bytes(frame)))
        return found


def _is_frame_of(chunk: Chunk, frame: Buffer) -> bool:
    return chunk.inflate(frame) is not None


def _runs(chunks: Iterable[Chunk]) -> list[list[Chunk]]:
    runs: list[list[Chunk]] = []
    for chunk in sorted(set(chunks), key=lambda chunk: (chunk.stripe_id, chunk.offset)):
        last = runs[-1][-1] if runs else None
        if (
            last is not None
            and last.stripe_id == chunk.stripe_id
            and chunk.offset - last.offset - last.stored <= _GAP_BYTES
        ):
            runs[-1].append(chunk)
        else:
            runs.append([chunk])
    return runs
