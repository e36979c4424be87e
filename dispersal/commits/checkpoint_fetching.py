"""Getting the catalog's blocks from a checkpoint: all that this host lacks, or one that it lost."""

import contextlib
import logging
from collections.abc import Iterator, Sequence

from dispersal.base.envelope import Malformed
from dispersal.base.progress import Progress
from dispersal.catalog.catalog import Checkpoint
from dispersal.catalog.image.blocks import (
    BLOCK_BYTES,
    FANOUT,
    HEIGHT,
    Block,
    BlockLost,
    digest_of,
    pack,
    span,
)
from dispersal.catalog.image.image import split
from dispersal.catalog.image.tree import Tree
from dispersal.commits.checkpoint import (
    MAX_CHUNK_BYTES,
    CheckpointLost,
    Chunk,
    StoredCheckpoint,
)
from dispersal.stripes import record
from dispersal.stripes.read import StripeReader

log = logging.getLogger(__name__)

_TASK = "fetching the catalog"
_FLAT_WINDOW_CHUNKS = 256
_FLAT_CHUNK_BLOCKS = MAX_CHUNK_BYTES // BLOCK_BYTES
_CACHED_NODES = 256


def fetch_blocks(
    stored: StoredCheckpoint, leftovers: Sequence[Tree], progress: Progress
) -> Iterator[Block]:
    """In order. Those that one of `leftovers` has are not fetched, which resumes a download."""
    if stored.manifest.root is None:
        yield from _fetch_flat(stored, leftovers, progress)
    done, total = 0, stored.manifest.blocks
    for level, chunks in stored.walk():
        if level == 0:
            progress(_TASK, done * BLOCK_BYTES, total * BLOCK_BYTES)
            local = {n: _local_frame(leftovers, n, chunk.digest) for n, chunk in chunks.items()}
            fetched = stored.frames(chunk for n, chunk in chunks.items() if not local[n])
            yield from (Block(c.digest, local[n] or fetched[c]) for n, c in chunks.items())
            done += len(chunks)


def _local_frame(trees: Sequence[Tree], number: int, digest: bytes) -> bytes | None:
    for tree in trees:
        with contextlib.suppress(BlockLost):
            if number < tree.block_count and (ref := tree.ref(number)).digest == digest:
                return tree.load(number, ref)[0]
    return None


def _fetch_flat(
    stored: StoredCheckpoint, leftovers: Sequence[Tree], progress: Progress
) -> Iterator[Block]:
    chunks = stored.manifest.chunks
    for start in range(0, len(chunks), _FLAT_WINDOW_CHUNKS):
        progress(_TASK, start * MAX_CHUNK_BYTES, len(chunks) * MAX_CHUNK_BYTES)
        window = dict(enumerate(chunks[start : start + _FLAT_WINDOW_CHUNKS], start))
        local = {n: _local_flat_chunk(leftovers, n, chunk) for n, chunk in window.items()}
        fetched = stored.frames(chunk for n, chunk in window.items() if not local[n])
        parts = (local[n] or record.inflate(fetched[c], MAX_CHUNK_BYTES) for n, c in window.items())
        yield from map(pack, split(parts))


def _local_flat_chunk(trees: Sequence[Tree], index: int, chunk: Chunk) -> bytes | None:
    first = index * _FLAT_CHUNK_BLOCKS
    for tree in trees:
        with contextlib.suppress(BlockLost):
            numbers = range(first, min(first + _FLAT_CHUNK_BLOCKS, tree.block_count))
            if digest_of(data := b"".join(map(tree.read, numbers))) == chunk.digest:
                return data
    return None


class CheckpointSpare:
    """Stands in for a damaged part of the cached catalog, if a kept checkpoint has the same."""

    def __init__(self, reader: StripeReader) -> None:
        self._reader = reader
        self._newest: Checkpoint | None = None
        # Guards the two caches.
        self._lock = reader.backend_set.world.lock()
        self._opened: dict[int, StoredCheckpoint] = {}
        self._nodes: dict[Chunk, list[Chunk]] = {}

    def note_checkpoint(self, newest: Checkpoint | None) -> None:
        self._newest = newest

    def frame(self, number: int, digest: bytes) -> bytes | None:
        return self._find(0, number, digest)

    def child_digests(self, level: int, index: int, digest: bytes) -> bytes | None:
        return self._find(level, index, digest)

    def _find(self, level: int, index: int, digest: bytes) -> bytes | None:
        with self._lock:
            if not self._opened:
                log.warning("the cached catalog is damaged; reading from the backends instead")
            kept = self._newest.kept if self._newest else ()
            wanted = {each.manifest.stripe.id for each in kept}
            self._opened = {key: self._opened[key] for key in wanted & self._opened.keys()}
            for checkpoint in kept:
                with contextlib.suppress(CheckpointLost, Malformed):
                    if (key := checkpoint.manifest.stripe.id) not in self._opened:
                        self._opened[key] = StoredCheckpoint.open(self._reader, checkpoint)
                    if found := self._find_in(self._opened[key], level, index, digest):
                        return found
        return None

    def _find_in(
        self, stored: StoredCheckpoint, level: int, index: int, digest: bytes
    ) -> bytes | None:
        chunk, number = stored.manifest.root, index * span(level)
        if chunk is None or number >= stored.manifest.blocks:
            return None
        for above in range(HEIGHT, level, -1):
            children = self._children(stored, above, number // span(above), chunk)
            chunk = children[number // span(above - 1) % FANOUT]
        if chunk.content != digest:
            return None
        if level == 0:
            return stored.frames([chunk])[chunk]
        return b"".join(child.content for child in self._children(stored, level, index, chunk))

    def _children(
        self, stored: StoredCheckpoint, level: int, index: int, node: Chunk
    ) -> list[Chunk]:
        if node not in self._nodes:
            if len(self._nodes) >= _CACHED_NODES:
                self._nodes.clear()
            self._nodes[node] = stored.children(level, {index: node})[index]
        return self._nodes[node]
