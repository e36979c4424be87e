"""A file's stored bytes, stepping over its holes and past what is lost."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from backends.protocol import Buffer, StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.catalog.view import Inode, View
from dispersal.files.content import MAX_FILE_BYTES
from dispersal.files.pages import Lost
from dispersal.files.pending import Loaded, blocking
from dispersal.files.readahead import ReadAhead

_PIECE_BYTES = 1 << 20


class Changed(StrewfsError):
    def __init__(self) -> None:
        super().__init__("it changed while it was being read; try again, or read a snapshot")


@dataclass(frozen=True, slots=True)
class Range:
    start: int
    # The first byte after it.
    end: int


@dataclass(frozen=True, slots=True)
class Piece:
    start: int
    end: int
    # None if these bytes are lost.
    data: Buffer | None


def merged(ranges: Iterable[Range]) -> Iterator[Range]:
    """Joins neighbours among ranges that come in order of their start."""
    held = None
    for each in ranges:
        if held is not None and each.start <= held.end:
            held = Range(held.start, max(held.end, each.end))
        elif each.start < each.end:
            if held is not None:
                yield held
            held = each
    if held is not None:
        yield held


def ranges_text(ranges: Sequence[Range]) -> str:
    """First and last byte of each, as in HTTP."""
    return "bytes " + ", ".join(f"{each.start}-{each.end - 1}" for each in ranges)


def pieces(
    volume: Volume, view: View, inode: Inode, start: int = 0, end: int = MAX_FILE_BYTES
) -> Iterator[Piece]:
    """In order; what lies between them is zeros. Dirty pages must have been staged."""
    page_bytes, end = volume.configuration.page_bytes, min(end, inode.size)
    first, stop = start // page_bytes, -(-end // page_bytes)
    ahead = volume.content.new_read_ahead() if end - start > _PIECE_BYTES else None
    while batch := view.pages(inode.map, first, stop, _PIECE_BYTES // page_bytes):
        stored = (
            Range(max(start, index * page_bytes), min(end, index * page_bytes + page.length))
            for index, page in batch.items()
        )
        for run in merged(stored):
            yield from blocking(partial(_read, volume, view, inode, run, ahead))
        first = max(batch) + 1
    require_unchanged(view, inode)


def require_unchanged(view: View, inode: Inode) -> None:
    """A reader that misses a page catches up with the writer, and must not mix two versions."""
    now = view.inode(inode.ino)
    # The count of pages also falls as the tail of a shortened file is purged.
    ignored = {name: getattr(inode, name) for name in ("atime_s", "atime_ns", "pages")}
    if now is None or now._replace(**ignored) != inode:
        raise Changed


def _read(
    volume: Volume, view: View, inode: Inode, run: Range, ahead: ReadAhead | None, loaded: Loaded
) -> list[Piece]:
    require_unchanged(view, inode)
    try:
        data = volume.content.read(view, inode.ino, run.start, run.end - run.start, ahead, loaded)
    except Lost:
        size = volume.configuration.page_bytes
        bases = range(run.start // size * size, run.end, size)
        if len(bases) == 1:
            return [Piece(run.start, run.end, None)]
        pages = (Range(max(base, run.start), min(base + size, run.end)) for base in bases)
        return [piece for page in pages for piece in _read(volume, view, inode, page, None, loaded)]
    return [Piece(run.start, run.end, data)]
