"""The signature trees of Litwin and Schwarz, "Algebraic Signatures for Scalable Distributed Data
Structures": a node holds the signature of all below it, so equal parts of two maps are passed over.

A node's summary is the XOR of its pages' signatures, each shifted to its place in the file, and of
a hash of their places and keyed digests, which confirms an equal signature. A changed page thus
costs one row for each level.

A node that exists is exact. An absent one says nothing: whoever compares goes down a level. The
first node of each level is never stored, so a small file has none.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import xor

from blake3 import blake3

from dispersal.algebra.signature import SIGNATURE_BYTES, combine
from dispersal.catalog.database import Database
from dispersal.catalog.history import History
from dispersal.catalog.view import Inode, Page, Remapping, View

FAN_OUT = 256
LEVELS = 3
_CHECK_BYTES = 16
_SUMMARY_BYTES = SIGNATURE_BYTES + _CHECK_BYTES
_NODE = "map = ? AND level = ? AND idx = ?"


class SignatureTrees:
    """Every method needs the database's lock."""

    def __init__(self, database: Database, history: History) -> None:
        self._database = database
        self._history = history
        self._live = View(database)
        # By inode, the next node to look at in a map that was written before there were trees.
        self._incomplete: dict[int, tuple[int, int]] = {}

    def update(self, inode: Inode, changes: Sequence[Remapping], page_bytes: int) -> None:
        """Before the map itself changes."""
        deltas: dict[tuple[int, int], int] = defaultdict(int)
        for leaf, group in groupby(changes, key=lambda change: change.number // FAN_OUT):
            if leaf:
                pages = [(at, page) for at, *both in group for page in both if page]
                delta = _summary(pages, page_bytes)
                for level in range(1, LEVELS + 1):
                    if index := leaf // FAN_OUT ** (level - 1):
                        deltas[level, index] ^= delta
        for (level, index), delta in deltas.items():
            if (summary := self._node(inode.map, level, index)) is not None:
                self._store(inode.map, level, index, summary ^ delta)
            elif self._next_node_in_use(inode.map, level, index) != index:
                self._store(inode.map, level, index, delta)
            else:
                self._incomplete.setdefault(inode.ino, (1, 1))

    def complete(self, page_bytes: int) -> bool:
        """Fill in one node of a tree that `update` found wanting. True once there is none."""
        if not self._incomplete:
            return True
        ino, (level, index) = next(iter(self._incomplete.items()))
        if (inode := self._live.inode(ino)) is None or level > LEVELS:
            del self._incomplete[ino]
        elif (found := self._next_node_in_use(inode.map, level, index)) is None:
            self._incomplete[ino] = (level + 1, 1)
        else:
            if self._node(inode.map, level, found) is None:
                self._fill(inode.map, level, found, page_bytes)
            self._incomplete[ino] = (level, found + 1)
        return False

    def remove_from(self, map_id: int, first_page: int) -> None:
        """For a map that is being taken apart from its end, and that no file has any more."""
        for level in range(1, LEVELS + 1):
            self._database.rows(
                "DELETE FROM branch WHERE map = ? AND level = ? AND idx >= ?",
                (map_id, level, first_page // FAN_OUT**level),
            )

    def _fill(self, map_id: int, level: int, index: int, page_bytes: int) -> None:
        first, end = index * FAN_OUT, (index + 1) * FAN_OUT
        if level == 1:
            summary = _summary(self._live.pages(map_id, first, end).items(), page_bytes)
        else:
            below = self._live.branches(map_id, level - 1, first, end, FAN_OUT)
            absent = (child for child in range(first, end) if child not in below)
            if any(self._next_node_in_use(map_id, level - 1, child) == child for child in absent):
                return
            summary = reduce(xor, map(int.from_bytes, below.values()), 0)
        self._store(map_id, level, index, summary)

    def _next_node_in_use(self, map_id: int, level: int, first: int) -> int | None:
        """The first node from `first` on that has a page below it."""
        width: int = FAN_OUT**level
        page: int | None = self._database.value(
            "SELECT min(idx) FROM extent WHERE map = ? AND idx >= ?", (map_id, first * width)
        )
        return None if page is None else page // width

    def _node(self, map_id: int, level: int, index: int) -> int | None:
        sql = f"SELECT summary FROM branch WHERE {_NODE}"
        stored = self._database.value(sql, (map_id, level, index))
        return None if stored is None else int.from_bytes(stored)

    def _store(self, map_id: int, level: int, index: int, summary: int) -> None:
        if summary:
            self._database.rows(
                "INSERT INTO branch VALUES (?, ?, ?, ?, ?) "
                "ON CONFLICT DO UPDATE SET summary = excluded.summary",
                (map_id, level, index, summary.to_bytes(_SUMMARY_BYTES), self._history.epoch),
            )
        else:
            self._database.rows(f"DELETE FROM branch WHERE {_NODE}", (map_id, level, index))


def ranges_to_compare(
    one: tuple[View, int], other: tuple[View, int], pages: range, level: int = LEVELS
) -> Iterator[range]:
    """Of `pages`, in order, all but those that the trees of two maps show to be equal.

    Each map comes with the view to read it in.
    """
    if level == 0:
        yield pages
        return
    width, start = FAN_OUT**level, pages.start
    for index in _equal_nodes(one, other, level, start // width, -(-pages.stop // width)):
        if start < index * width:
            yield from ranges_to_compare(one, other, range(start, index * width), level - 1)
        start = (index + 1) * width
    if start < pages.stop:
        yield from ranges_to_compare(one, other, range(start, pages.stop), level - 1)


def _equal_nodes(
    one: tuple[View, int], other: tuple[View, int], level: int, first: int, end: int
) -> Iterator[int]:
    (view, map_id), (other_view, other_map_id) = one, other
    while ours := view.branches(map_id, level, first, end, FAN_OUT):
        first, start = max(ours) + 1, min(ours)
        theirs = other_view.branches(other_map_id, level, start, first, -1)
        yield from (index for index, summary in ours.items() if theirs.get(index) == summary)


def _summary(pages: Iterable[tuple[int, Page]], page_bytes: int) -> int:
    parts, check = [], 0
    for index, page in pages:
        parts.append((index * page_bytes, page.signature))
        place = index.to_bytes(8, "little")
        check ^= int.from_bytes(blake3(place + page.digest).digest(_CHECK_BYTES))
    return int.from_bytes(combine(parts)) << 8 * _CHECK_BYTES | check
