"""Writing a tree as a checkpoint on top of an older one, reading and writing only what differs."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import msgspec
import zstandard

from dispersal.catalog.image.blocks import FANOUT, HEIGHT, Ref, digest_of
from dispersal.catalog.image.tree import Tree
from dispersal.commits.checkpoint import Chunk, Manifest, StoredCheckpoint
from dispersal.fragments.coder import KeyedStripe


class _Unwritten(NamedTuple):
    frame: bytes
    digest: bytes
    covers: bytes = b""


class ChunkPacker:
    """Packs chunks into stripes of their own, in the order of their ids."""

    def __init__(
        self,
        capacity_bytes: int,
        new_id: Callable[[], int],
        store: Callable[[int, list[bytes]], KeyedStripe],
    ) -> None:
        """`store` writes a stripe durably."""
        self.capacity_bytes = capacity_bytes
        self.written: list[KeyedStripe] = []
        self._new_id = new_id
        self._store = store
        self._parts: list[bytes] = []
        self._stripe_id = self._length = 0

    def add(self, frame: bytes) -> tuple[int, int]:
        """Returns the stripe and the offset that the frame will have."""
        if self._length + len(frame) > self.capacity_bytes:
            self.flush()
        if not self._parts:
            self._stripe_id = self._new_id()
        self._parts.append(frame)
        self._length += len(frame)
        return self._stripe_id, self._length - len(frame)

    def flush(self) -> None:
        parts, self._parts, self._length = self._parts, [], 0
        if parts:
            self.written.append(self._store(self._stripe_id, parts))


def update(
    tree: Tree, base: StoredCheckpoint | None, leaving: Collection[int], packer: ChunkPacker
) -> Manifest:
    """The chunks of `base` stay where they are, but for those in the stripes that are `leaving`."""
    return _Update(tree, base, leaving, packer).run()


class _Update:
    def __init__(
        self,
        tree: Tree,
        base: StoredCheckpoint | None,
        leaving: Collection[int],
        packer: ChunkPacker,
    ) -> None:
        self._tree = tree
        self._base = base
        self._leaving = set(leaving)
        # A node is written after its children, so none in an older stripe has any that must move.
        self._oldest_leaving = min(leaving, default=1 << 63)
        self._packer = packer
        self._used = base.manifest.used_bytes() if base else Counter[int]()

    def run(self) -> Manifest:
        old = self._base.manifest if self._base else Manifest([])
        [root] = self._level(HEIGHT, 0, [self._tree.root], [old.root] if old.root else [])
        self._packer.flush()
        stripes = {keyed.stripe.id: keyed for keyed in (*old.stripes, *self._packer.written)}
        in_use = sorted(stripe_id for stripe_id, count in self._used.items() if count > 0)
        return Manifest(
            [stripes[stripe_id] for stripe_id in in_use],
            root=root,
            blocks=self._tree.block_count,
            used=[self._used[stripe_id] for stripe_id in in_use],
        )

    def _level(self, level: int, first: int, refs: list[Ref], olds: list[Chunk]) -> list[Chunk]:
        """The chunks for the children of one node, which are written side by side."""
        visited = {
            first + at: old
            for at, old in enumerate(olds)
            if at >= len(refs)
            or old.content != refs[at].digest
            or old.stripe_id >= self._oldest_leaving
        }
        below = self._base.children(level, visited) if self._base and level else {}
        results = list(self._renew(level, first, refs, olds, visited, below))
        for at, old in enumerate(olds):
            if at >= len(refs) and level:
                self._level(level - 1, (first + at) * FANOUT, [], below[first + at])
            if at >= len(refs) or results[at] is not old:
                self._used[old.stripe_id] -= old.stored
        return [each if isinstance(each, Chunk) else self._write(each) for each in results]

    def _renew(
        self,
        level: int,
        first: int,
        refs: list[Ref],
        olds: list[Chunk],
        visited: Collection[int],
        below: dict[int, list[Chunk]],
    ) -> Iterator[Chunk | _Unwritten]:
        for index, ref in enumerate(refs, first):
            old = olds[index - first] if index - first < len(olds) else None
            if old is not None and index not in visited:
                yield old
                continue
            if old is not None and (old.content != ref.digest or old.stripe_id in self._leaving):
                old = None
            if level == 0:
                # Loading checks the block, so a local disk's fault cannot get into the checkpoint.
                yield old or _Unwritten(self._tree.load(index, ref)[0], ref.digest)
                continue
            node, before = self._tree.node(level, index, ref), below.get(index, [])
            child_refs = [node.child(position) for position in range(node.count)]
            children = self._level(level - 1, index * FANOUT, child_refs, before)
            if old is not None and children == before:
                yield old
            else:
                data = msgspec.msgpack.encode(children)
                yield _Unwritten(zstandard.compress(data, 1), digest_of(data), ref.digest)

    def _write(self, chunk: _Unwritten) -> Chunk:
        stripe_id, offset = self._packer.add(chunk.frame)
        self._used[stripe_id] += len(chunk.frame)
        return Chunk(chunk.digest, stripe_id, offset, len(chunk.frame), chunk.covers)
