"""One state of the catalog's file as a hash tree. Changing a tree gives another."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from dispersal.catalog.image.block_file import BlockFile, Generation
from dispersal.catalog.image.blocks import (
    FANOUT,
    HEIGHT,
    Block,
    BlockLost,
    Node,
    Ref,
    child_count,
    digest_of,
    span,
    unpack,
)

_SPANS = [span(level) for level in range(HEIGHT + 1)]
_EMPTY = Ref(digest_of(b""), held=Node())


class Spare(Protocol):
    """Another place that may have what the local disk has lost. Both check what they return."""

    def frame(self, number: int, digest: bytes) -> bytes | None: ...

    def child_digests(self, level: int, index: int, digest: bytes) -> bytes | None: ...


@dataclass(frozen=True)
class Tree:
    """What is not held in memory lies in `saved`. Reading checks each part against its parent."""

    root: Ref = _EMPTY
    block_count: int = 0
    saved: Generation | None = None
    spare: Spare | None = None

    @classmethod
    def of(cls, saved: Generation, spare: Spare | None) -> "Tree":
        header = saved.header
        return cls(
            Ref(*header.root) if header.block_count else _EMPTY, header.block_count, saved, spare
        )

    @property
    def file(self) -> BlockFile | None:
        return self.saved.file if self.saved else None

    def node(self, level: int, index: int, ref: Ref) -> Node:
        if isinstance(ref.held, Node):
            return ref.held
        if self.saved and (node := self.saved.file.read_node(ref)):
            return node
        self.mark_damaged()
        if self.spare and (digests := self.spare.child_digests(level, index, ref.digest)):
            return Node.unplaced(digests)
        raise BlockLost("a part of it is damaged")

    def ref(self, number: int) -> Ref:
        ref = self.root
        for level in range(HEIGHT, 0, -1):
            node = self.node(level, number // _SPANS[level], ref)
            ref = node.child(number // _SPANS[level - 1] % FANOUT)
        return ref

    def load(self, number: int, ref: Ref) -> tuple[bytes, bytes]:
        """A block's frame and its content."""
        frame = ref.held if isinstance(ref.held, bytes) else None
        if frame is None:
            if self.saved and (found := self.saved.file.read_block(ref)):
                return found
            self.mark_damaged()
            frame = self.spare.frame(number, ref.digest) if self.spare else None
        if frame is None or (data := unpack(ref.digest, frame)) is None:
            raise BlockLost(f"its block {number} is damaged")
        return frame, data

    def read(self, number: int) -> bytes:
        return self.load(number, self.ref(number))[1]

    def mark_damaged(self) -> None:
        if self.saved:
            self.saved.file.mark_damaged()

    def with_blocks(self, blocks: Mapping[int, Block], block_count: int) -> "Tree":
        """`blocks` must have all from this tree's end up to `block_count`."""
        root = self._changed(HEIGHT, 0, self.root, blocks, block_count)
        return Tree(root, block_count, self.saved, self.spare)

    def _changed(
        self, level: int, index: int, old: Ref, blocks: Mapping[int, Block], block_count: int
    ) -> Ref:
        node, count = self.node(level, index, old), child_count(level, index, block_count)
        if level == 1:
            children = {n % FANOUT: Ref(each.digest, held=each.frame) for n, each in blocks.items()}
        else:
            below: dict[int, dict[int, Block]] = defaultdict(dict)
            for number, block in blocks.items():
                below[number // _SPANS[level - 1] % FANOUT][number] = block
            if 0 < block_count < min(self.block_count, (index + 1) * _SPANS[level]):
                below.setdefault(count - 1, {})
            children = {
                position: self._changed(
                    level - 1,
                    index * FANOUT + position,
                    node.child(position) if position < node.count else _EMPTY,
                    part,
                    block_count,
                )
                for position, part in below.items()
            }
        node = node.with_children(children, count)
        return Ref(digest_of(node.digests), held=node)
