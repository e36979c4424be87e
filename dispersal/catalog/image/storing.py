"""Writing a tree as a block file's next generation. Only what the file lacks is read or written."""

import contextlib
import os
from collections import deque

import msgspec

from dispersal.base.envelope import checksum
from dispersal.catalog.image.block_file import Generation, Header, Notes, Stamp
from dispersal.catalog.image.blocks import FANOUT, HEIGHT, BlockLost, Node, Ref
from dispersal.catalog.image.free_space import FreeSpace, rounded
from dispersal.catalog.image.tree import Tree

RECENT_BLOCKS = 1024
_BUFFER_BYTES = 1 << 20
# More than MessagePack and a checksum add to the notes.
_NOTES_OVERHEAD_BYTES = 64 + 5 * RECENT_BLOCKS


def store(tree: Tree, newest: Generation, stamp: Stamp | None) -> Tree:
    """The same tree, with nothing held in memory. The caller holds the file's lock for saving.

    After an OSError or BlockLost the file stands at `newest`, or at the whole new generation.
    """
    file = newest.file
    if (notes := file.notes(newest.header)) is None:
        file.mark_damaged()
        raise BlockLost("its list of free space is damaged")
    try:
        header = _Storing(tree, newest, notes).write(stamp)
        # After a power cut, no header may name what did not reach the disk.
        os.fdatasync(file.fd)
    except (OSError, BlockLost):
        with contextlib.suppress(OSError):
            os.ftruncate(file.fd, newest.header.end)
        raise
    file.write_header(header)
    # And the next save may overwrite what only the header before this one names.
    os.fdatasync(file.fd)
    os.ftruncate(file.fd, header.end)
    if (saved := file.pin()) is None or saved.header != header:
        file.mark_damaged()
        raise BlockLost("it changed while it was being saved")
    return Tree.of(saved, tree.spare)


class _Storing:
    def __init__(self, tree: Tree, newest: Generation, notes: Notes) -> None:
        self._tree = tree
        self._old = Tree.of(newest, None)
        self._file = newest.file
        self._header = header = newest.header
        self._generation = header.generation + 1
        pinned = self._file.pinned(header.generation)
        self._space = FreeSpace(notes.free_space, header.end, self._generation, pinned)
        self._recent = deque(notes.recent, RECENT_BLOCKS)
        self._unwritten: list[tuple[int, bytes]] = []
        self._unwritten_bytes = 0

    def write(self, stamp: Stamp | None) -> Header:
        tree, old = self._tree, self._header
        root = self._replace(HEIGHT, 0, tree.root, self._old.root)
        self._space.release(old.notes[0], old.notes[2], old.generation)
        room = self._space.listing_bytes + _NOTES_OVERHEAD_BYTES
        offset = self._space.take(room)
        recent = tuple(number for number in self._recent if number < tree.block_count)
        notes = msgspec.msgpack.encode(Notes(self._space.listing(), recent))
        notes += checksum(notes)
        self._unwritten.append((offset, notes))
        self._flush()
        return Header(
            old.file_id,
            self._generation,
            self._space.end,
            tree.block_count,
            root[:4],
            (offset, len(notes), room),
            stamp,
        )

    def _replace(self, level: int, index: int, new: Ref, old: Ref | None) -> Ref:
        if old is not None:
            if old.digest == new.digest:
                return old
            self._space.release(old.offset, old.length, old.born)
        if level == 0:
            self._recent.append(index)
            held = new.held if isinstance(new.held, bytes) else None
            return self._put(new.digest, held or self._tree.load(index, new)[0])
        node = self._tree.node(level, index, new)
        old_node = Node() if old is None else self._old.node(level, index, old)
        children = {}
        for position in node.differences(old_node):
            below = index * FANOUT + position
            before = old_node.child(position) if position < old_node.count else None
            if position < node.count:
                children[position] = self._replace(level - 1, below, node.child(position), before)
            elif before is not None:
                self._drop(level - 1, below, before)
        node = old_node.with_children(children, node.count)
        packed = node.digests + node.places
        return self._put(new.digest, packed + checksum(packed))

    def _drop(self, level: int, index: int, old: Ref) -> None:
        self._space.release(old.offset, old.length, old.born)
        if level:
            node = self._old.node(level, index, old)
            for position in range(node.count):
                self._drop(level - 1, index * FANOUT + position, node.child(position))

    def _put(self, digest: bytes, stored: bytes) -> Ref:
        ref = Ref(digest, self._space.take(len(stored)), len(stored), self._generation)
        self._file.remember(ref, stored)
        self._unwritten.append((ref.offset, stored))
        self._unwritten_bytes += len(stored)
        if self._unwritten_bytes >= _BUFFER_BYTES:
            self._flush()
        return ref

    def _flush(self) -> None:
        """Neighbours go in one write."""
        start, run = 0, bytearray()
        for offset, stored in sorted(self._unwritten):
            if offset != start + len(run):
                self._file.write(start, bytes(run))
                start, run = offset, bytearray()
            run += stored.ljust(rounded(len(stored)), b"\0")
        self._file.write(start, bytes(run))
        self._unwritten, self._unwritten_bytes = [], 0
