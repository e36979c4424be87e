"""Where a pattern may start in a file, by the scan of Litwin and Schwarz, "Algebraic Signatures
for Scalable Distributed Data Structures". Nodes get only the pattern's length and signature.

A node sees one column of one stripe. A file is therefore cut into stretches that each lie
unbroken in one column, and the client reads the few bytes around each cut itself.
"""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Protocol, runtime_checkable

from backends.node.wire import MAX_PATTERN_BYTES, Candidates
from backends.protocol import Backend
from dispersal.algebra.signature import signature
from dispersal.assembly.volume import Volume
from dispersal.browse.pieces import Range
from dispersal.catalog.view import Inode, Page, View
from dispersal.fragments.coder import Coder
from dispersal.members.member import gather
from dispersal.stripes.read import spans

_REMEMBERED_STRIPES = 4096
_BATCH_PAGES = 1024


@runtime_checkable
class Searching(Protocol):
    def search(
        self, names: Sequence[str], pattern_bytes: int, signature: bytes
    ) -> list[Candidates]: ...


@dataclass(frozen=True, slots=True)
class _Column:
    """A column that its node has scanned, and found sound. Offsets are in the stripe."""

    coder: Coder
    offsets: list[int]


@dataclass(frozen=True, slots=True)
class _Stretch:
    start: int
    end: int
    is_zeros: bool = False
    # None, unless it is zeros, means that no node answers for it.
    column: _Column | None = None
    # From an offset in the file to that in the stripe.
    shift: int = 0


def why_not_on_nodes(volume: Volume, pattern: bytes) -> str:
    """Empty if nodes can do the scanning."""
    configuration = volume.configuration
    if configuration.layout.secrecy != "none":
        return f"the backends cannot read a volume with secrecy {configuration.layout.secrecy}"
    if configuration.compress:
        return "the volume is compressed"
    if not any(isinstance(member.backend, Searching) for member in volume.backend_set.online()):
        return "no backend is a node"
    if len(pattern) > MAX_PATTERN_BYTES:
        return f"nodes take patterns of up to {MAX_PATTERN_BYTES >> 10} KiB"
    return "" if any(pattern) else "zeros are mostly not stored"


def occurrences(data: bytes, pattern: bytes) -> Iterator[int]:
    """Overlapping ones too."""
    at = -1
    while (at := data.find(pattern, at + 1)) >= 0:
        yield at


class NodeScan:
    def __init__(self, volume: Volume, view: View, pattern: bytes) -> None:
        # File bytes that no node answered for, which the caller was told to read.
        self.unscanned_bytes = 0
        self._volume = volume
        self._view = view
        self._pattern = pattern
        self._columns = lru_cache(_REMEMBERED_STRIPES)(self._scan_stripe)

    def starts(self, inode: Inode) -> Iterator[Range]:
        """In order, ranges that hold the start of every match. The caller confirms them."""
        length = len(self._pattern)
        for stretch in self._stretches(inode, 0, inode.size):
            if stretch.column is None and not stretch.is_zeros:
                self.unscanned_bytes += stretch.end - stretch.start
                yield Range(stretch.start, stretch.end)
                continue
            # A match that starts here or later runs on into the next stretch.
            edge = max(stretch.start, stretch.end - length + 1)
            if stretch.column is not None:
                offsets, shift = stretch.column.offsets, stretch.shift
                first, end = (
                    bisect.bisect_left(offsets, at + shift) for at in (stretch.start, edge)
                )
                yield from (Range(at - shift, at - shift + 1) for at in offsets[first:end])
            if edge < stretch.end < inode.size:
                yield from self._across(inode, edge, stretch.end)

    def _across(self, inode: Inode, edge: int, cut: int) -> Iterator[Range]:
        window = bytearray()
        around = list(self._stretches(inode, edge, min(cut + len(self._pattern) - 1, inode.size)))
        if 0 not in self._pattern and any(stretch.is_zeros for stretch in around[:2]):
            return
        for stretch in around:
            size = stretch.end - stretch.start
            if stretch.is_zeros:
                window += bytes(size)
            elif stretch.column and (
                data := self._volume.reader.read(
                    stretch.column.coder, stretch.start + stretch.shift, size
                )
            ):
                window += data
            else:
                yield Range(edge, cut)
                return
        for at in occurrences(bytes(window), self._pattern):
            yield Range(edge + at, edge + at + 1)

    def _stretches(self, inode: Inode, start: int, end: int) -> Iterator[_Stretch]:
        """Covers `start` to `end`, with each stretch as long as it can be."""
        held = _Stretch(start, start, is_zeros=True)
        for part in self._stored(inode, start, end):
            part = replace(part, start=max(part.start, start), end=min(part.end, end))
            if part.start >= part.end:
                continue
            adjoins = part.start == held.end and not held.is_zeros
            if adjoins and part.column is held.column and part.shift == held.shift:
                held = replace(held, end=part.end)
                continue
            if held.start < held.end:
                yield held
            if held.end < part.start:
                yield _Stretch(held.end, part.start, is_zeros=True)
            held = part
        if held.start < held.end:
            yield held
        if held.end < end:
            yield _Stretch(held.end, end, is_zeros=True)

    def _stored(self, inode: Inode, start: int, end: int) -> Iterator[_Stretch]:
        page_bytes = self._volume.configuration.page_bytes
        first, stop = start // page_bytes, -(-end // page_bytes)
        while batch := self._view.pages(inode.map, first, stop, _BATCH_PAGES):
            for index, page in batch.items():
                yield from self._parts(index * page_bytes, page)
            first = max(batch) + 1

    def _parts(self, base: int, page: Page) -> Iterator[_Stretch]:
        columns = self._columns(page.stripe) if page.stored == page.length else {}
        if not columns:
            yield _Stretch(base, base + page.length)
            return
        stripe, shift = next(iter(columns.values())).coder.stripe, page.offset - base
        for span in spans(stripe, page.offset, page.length):
            origin, column = span.column * stripe.payload_bytes - shift, columns.get(span.column)
            yield _Stretch(origin + span.start, origin + span.end, False, column, shift)

    def _scan_stripe(self, stripe_id: int) -> dict[int, _Column]:
        if (row := self._volume.catalog.storage.stripe(stripe_id)) is None:
            return {}
        stripe, coder = row.keyed.stripe, Coder(row.keyed, b"")
        if coder.is_ciphered:
            # Small files travel inside commits, which no node can read.
            return {}
        calls = {
            index: (member, member.call(partial(self._ask, stripe.name(index))))
            for index, member in self._volume.reader.holders(stripe).items()
            if index < stripe.layout.k and member.online and not member.lagging
        }
        answers = gather(calls, enough=max(1, len(calls) - 1))
        return {
            index: _Column(
                coder, sorted({index * stripe.payload_bytes + at for at in found.offsets})
            )
            for index, found in answers.results.items()
            if found.complete
        }

    def _ask(self, name: str, backend: Backend) -> Candidates:
        if not isinstance(backend, Searching):
            return Candidates([], complete=False)
        return backend.search([name], len(self._pattern), signature(self._pattern))[0]
