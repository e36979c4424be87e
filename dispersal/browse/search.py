"""Finding a byte string in every file. Only pages that match their digest can give a match."""

import stat
from collections.abc import Iterator
from dataclasses import dataclass

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.browse.candidates import NodeScan, occurrences, why_not_on_nodes
from dispersal.browse.pieces import Changed, Piece, Range, merged, pieces, require_unchanged
from dispersal.browse.walk import stored_bytes, walk
from dispersal.catalog.view import Inode, View

_ZEROS_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Match:
    path: bytes
    offset: int


@dataclass(frozen=True, slots=True)
class Unsearched:
    """A file in which matches may have been missed."""

    path: bytes
    cause: str
    lost: tuple[Range, ...] = ()


class Search:
    def __init__(
        self, volume: Volume, view: View, pattern: bytes, progress: Progress = no_progress
    ) -> None:
        if not pattern:
            raise StrewfsError("the pattern is empty; give at least one byte")
        # Empty if nodes do the scanning.
        self.why_on_client = why_not_on_nodes(volume, pattern)
        self._nodes = None if self.why_on_client else NodeScan(volume, view, pattern)
        self._volume = volume
        self._view = view
        self._pattern = pattern
        self._progress = progress
        self._done_bytes = self._total_bytes = 0

    @property
    def unscanned_bytes(self) -> int:
        """What the client had to scan although nodes were asked."""
        return self._nodes.unscanned_bytes if self._nodes else 0

    def run(self) -> Iterator[Match | Unsearched]:
        """Every match, overlapping ones too, in order within each file."""
        page_bytes = self._volume.configuration.page_bytes
        self._total_bytes = stored_bytes(self._view, (), page_bytes)
        for step in walk(self._view):
            if (inode := step.inode) is None:
                yield Unsearched(step.path, step.fault)
            elif stat.S_ISREG(inode.mode) and inode.size >= len(self._pattern):
                yield from self._in_file(step.path, inode)
                self._done_bytes += min(inode.size, inode.pages * page_bytes)
                self._tell_progress(0)

    def _in_file(self, path: bytes, inode: Inode) -> Iterator[Match | Unsearched]:
        lost: list[Range] = []
        try:
            for starts in merged(
                self._nodes.starts(inode) if self._nodes else [Range(0, inode.size)]
            ):
                end = min(starts.end + len(self._pattern) - 1, inode.size)
                yield from (Match(path, at) for at in self._scan(inode, starts.start, end, lost))
            require_unchanged(self._view, inode)
        except Changed as error:
            yield Unsearched(path, str(error))
        if lost:
            in_order = sorted(lost, key=lambda each: each.start)
            yield Unsearched(path, "partly lost", tuple(merged(in_order)))

    def _scan(self, inode: Inode, start: int, end: int, lost: list[Range]) -> Iterator[int]:
        """The matches that lie wholly between `start` and `end`."""
        tail, position = b"", start
        for piece in self._with_zeros(inode, start, end):
            if piece.data is None:
                lost.append(Range(piece.start, piece.end))
                continue
            window = (tail if piece.start == position else b"") + piece.data
            base = piece.end - len(window)
            yield from (base + at for at in occurrences(window, self._pattern))
            tail, position = window[max(0, len(window) - len(self._pattern) + 1) :], piece.end
            self._tell_progress(min(position, inode.pages * self._volume.configuration.page_bytes))

    def _with_zeros(self, inode: Inode, start: int, end: int) -> Iterator[Piece]:
        for piece in pieces(self._volume, self._view, inode, start, end):
            yield from self._zeros(start, piece.start)
            yield piece
            start = piece.end
        yield from self._zeros(start, end)

    def _zeros(self, start: int, end: int) -> Iterator[Piece]:
        """Of a long hole only the ends can matter, unless the pattern is all zeros."""
        reach = len(self._pattern)
        is_long = end - start > 2 * reach and any(self._pattern)
        for first, stop in (
            [(start, start + reach), (end - reach, end)] if is_long else [(start, end)]
        ):
            for at in range(first, stop, _ZEROS_BYTES):
                size = min(_ZEROS_BYTES, stop - at)
                yield Piece(at, at + size, bytes(size))

    def _tell_progress(self, in_file_bytes: int) -> None:
        done_bytes = min(self._done_bytes + in_file_bytes, self._total_bytes)
        self._progress("searching", done_bytes, self._total_bytes)
