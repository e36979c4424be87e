"""Reading, writing and truncating files. These calls never wait; they raise `Pending`."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from backends.buffers import joined
from backends.protocol import Buffer
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import LIVE, NS, Inode, Page, View
from dispersal.commits.admission import WriteAdmission
from dispersal.files import staging
from dispersal.files.dirty import Dirty
from dispersal.files.pages import PageStore
from dispersal.files.pending import Loaded, Pending, blocking
from dispersal.files.purging import REWRITE_HOLD_S, STEP_ROWS, purge_maps
from dispersal.files.readahead import Budget, ReadAhead

MAX_FILE_BYTES = 1 << 50
# Larger maps are taken apart in the background, so that no request holds the lock for long.
_INLINE_UNMAP_PAGES = 128
_STREAM_BYTES = 1 << 20


def refuse(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Content:
    def __init__(
        self,
        catalog: Catalog,
        pages: PageStore,
        dirty: Dirty,
        background: staging.BackgroundStager | None,
        admission: WriteAdmission,
        page_bytes: int,
        world: World,
    ) -> None:
        """A reader has no `background`."""
        self.dirty = dirty
        self.page_bytes = page_bytes
        self._background = background
        self._catalog = catalog
        self._pages = pages
        self._budget = Budget(pages.cache.limit_bytes, pages.is_on_disks, world.monotonic)
        self._admission = admission
        self._world = world

    def read(
        self, view: View, ino: int, offset: int, size: int, ahead: ReadAhead | None, loaded: Loaded
    ) -> Buffer:
        """Short only at the end of the file."""
        page_bytes = self.page_bytes
        with self._catalog.lock:
            inode = _existing(view, ino)
            end = min(offset + size, inode.size)
            if end <= offset:
                return b""
            numbers = range(offset // page_bytes, -(-end // page_bytes))
            try:
                found = self._gather(view, inode, numbers, loaded)
            finally:
                if ahead is not None and not loaded:
                    self._read_ahead(view, inode, ahead, offset, end)
        parts = []
        for number in numbers:
            base = number * page_bytes
            start, stop = max(offset - base, 0), min(end - base, page_bytes)
            part = memoryview(found.get(number, b""))[start:stop]
            parts.append(part)
            if len(part) < stop - start:
                parts.append(memoryview(bytes(stop - start - len(part))))
        return joined(parts)

    def stream(
        self, view: View, ino: int, start: int = 0, end: int = MAX_FILE_BYTES
    ) -> Iterator[Buffer]:
        """Consecutive pieces of a file, with read-ahead. Blocks."""
        ahead = self.new_read_ahead()
        while start < end and (
            data := blocking(
                partial(self.read, view, ino, start, min(_STREAM_BYTES, end - start), ahead)
            )
        ):
            yield data
            start += len(data)

    def new_read_ahead(self) -> ReadAhead:
        return ReadAhead(self._budget)

    def write(self, ino: int, offset: int, data: bytes, loaded: Loaded) -> None:
        """Leaves mtime alone: under the writeback cache the kernel sets that."""
        page_bytes, end, catalog = self.page_bytes, offset + len(data), self._catalog
        if end > MAX_FILE_BYTES:
            raise refuse(errno.EFBIG)
        with catalog.lock:
            self._admission.admit()
            assert self._background is not None
            if self.dirty.size_bytes >= staging.LIMIT_BYTES:
                raise Pending([self._background.nudge()])
            if not data:
                return
            inode = _existing(catalog.live, ino)
            numbers = range(offset // page_bytes, -(-end // page_bytes))
            partly_kept = [
                number
                for number in {numbers[0], numbers[-1]}
                if (base := number * page_bytes) < inode.size
                and (offset > base or end < min(base + page_bytes, inode.size))
            ]
            old: dict[int, Buffer] = {}
            for number in partly_kept:
                old |= self._gather(catalog.live, inode, range(number, number + 1), loaded)
            if offset > inode.size:
                self._make_holes(inode, numbers.start)
            # What is kept of a stored page is stored again, and can be far more than was written.
            dirty = self.dirty.of(ino)
            rewritten_bytes = sum(len(kept) for at, kept in old.items() if at not in dirty)
            self._admission.admit(max(len(data), rewritten_bytes))
            self._resize(inode, max(end, inode.size))
            # A view keeps all of `data` in memory. Writes that overlap are copied, or the remnant
            # of each would.
            is_viewed = isinstance(data, bytes) and dirty.keys().isdisjoint(numbers)
            source = memoryview(data) if is_viewed else data
            for number in numbers:
                base = number * page_bytes
                piece = source[max(base - offset, 0) : base + page_bytes - offset]
                if number in old or offset > base:
                    start, kept = max(offset - base, 0), memoryview(old.get(number, b""))
                    gap = bytes(max(0, start - len(kept)))
                    piece = b"".join((kept[:start], gap, piece, kept[start + len(piece) :]))
                self.dirty.put(ino, number, piece)
            if self.dirty.size_bytes >= staging.START_BYTES:
                self._background.nudge()

    def truncate(self, ino: int, size: int, loaded: Loaded) -> None:
        if size > MAX_FILE_BYTES:
            raise refuse(errno.EFBIG)
        catalog, (last, tail_bytes) = self._catalog, divmod(size, self.page_bytes)
        kept = last + bool(tail_bytes)
        with catalog.lock:
            self._admission.admit_removal()
            inode = _existing(catalog.live, ino)
            if size >= inode.size:
                self._make_holes(inode, kept)
                self._resize(inode, size)
                return
            tail = self._gather(catalog.live, inode, range(last, kept), loaded)
            with catalog.database:
                self._resize(inode, size)
                if inode.pages and size == 0:
                    catalog.edits.drop_tail(ino)
                    self.dirty.hold(ino, self._world.monotonic())
                elif inode.pages and not catalog.edits.purge_tail(ino, self.page_bytes, STEP_ROWS):
                    catalog.edits.drop_tail(ino)
            self.dirty.remove(ino, [number for number in self.dirty.of(ino) if number >= kept])
            if len(tail.get(last, b"")) > tail_bytes:
                self.dirty.put(ino, last, bytes(tail[last][:tail_bytes]))

    def end_rewriting(self, ino: int) -> None:
        """The last program that had the file open for writing has closed it."""
        with self._catalog.lock:
            self.dirty.let_go(ino)

    def purge_deleted(self, commit: Callable[[], None]) -> Iterator[None]:
        """Take the maps of deleted and shortened files apart now, a step at a time. Blocks."""
        held_since = self._world.monotonic() - REWRITE_HOLD_S
        return purge_maps(self._catalog, self.dirty, commit, held_since, self._world)

    def discard(self, inode: Inode) -> None:
        """Drop the content of a file that is going away."""
        if inode.pages > _INLINE_UNMAP_PAGES:
            self._catalog.edits.drop_map(inode.map)
        elif inode.pages:
            self._catalog.edits.purge_map(inode.map, _INLINE_UNMAP_PAGES)
        self.dirty.remove(inode.ino, list(self.dirty.of(inode.ino)))
        self.dirty.let_go(inode.ino)
        self._catalog.add_logical_bytes(-inode.size)

    def allocated_bytes(self, inode: Inode, epoch: int) -> int:
        """Holes take no room. Dirty pages are counted as if all were new."""
        pages = inode.pages + (len(self.dirty.of(inode.ino)) if epoch == LIVE else 0)
        return min(inode.size, pages * self.page_bytes)

    def _make_holes(self, inode: Inode, end: int) -> None:
        """Before a file grows up to page `end`: what it held there once must not come back."""
        catalog, gap = self._catalog, range(inode.page_count(self.page_bytes), end)
        if not (inode.pages and gap):
            return
        with catalog.database:
            if catalog.edits.unmap(inode, gap, self.page_bytes, STEP_ROWS):
                return
            if inode.size == 0:
                catalog.edits.drop_map(inode.map)
                catalog.edits.update_inode(inode.ino, map=catalog.new_id(), pages=0)
                return
        assert self._background is not None
        raise Pending([self._background.commit_if_much_changed()])

    def _resize(self, inode: Inode, size: int) -> None:
        # The row changes even where the size does not, which is how followers hear of it.
        seconds, nanoseconds = divmod(self._world.now_ns(), NS)
        self._catalog.edits.update_inode(
            inode.ino, size=size, ctime_s=seconds, ctime_ns=nanoseconds
        )
        self._catalog.add_logical_bytes(size - inode.size)

    def _gather(
        self, view: View, inode: Inode, numbers: range, loaded: Loaded
    ) -> dict[int, Buffer]:
        dirty = self.dirty.of(inode.ino) if view.epoch == LIVE else {}
        found: dict[int, Buffer] = {n: dirty[n] for n in numbers if n in dirty} if dirty else {}
        if inode.pages and len(found) < len(numbers):
            missing = {}
            for number, page in view.pages(inode.map, numbers.start, numbers.stop).items():
                if number not in found:
                    if (data := self._pages.at_hand(page, loaded)) is None:
                        missing[number] = page
                    else:
                        found[number] = data
            if len(missing) == 1:
                ((number, page),) = missing.items()
                if (data := self._pages.load_at_once(page)) is not None:
                    return found | {number: data}
            if missing:
                raise Pending(self._pages.load(list(missing.values())))
        return found

    def _read_ahead(
        self, view: View, inode: Inode, ahead: ReadAhead, offset: int, end: int
    ) -> None:
        if (wanted := ahead.after(offset, end, inode.size)) is None:
            return
        last = -(-wanted.stop // self.page_bytes)
        pages = view.pages(inode.map, wanted.start // self.page_bytes, last)
        if pages and wanted.stop < inode.size:
            # Stop at a stripe's end: with a backend gone, half a stripe costs as much as all of it.
            final = pages[max(pages)].stripe
            if whole := [number for number, page in pages.items() if page.stripe != final]:
                last = whole[-1] + 1
        ahead.fetched_to = last * self.page_bytes
        self._prefetch(page for number, page in pages.items() if number < last)

    def _prefetch(self, pages: Iterable[Page]) -> None:
        self._pages.load([page for page in pages if self._pages.at_hand(page, {}) is None])


def _existing(view: View, ino: int) -> Inode:
    if (inode := view.inode(ino)) is None:
        raise refuse(errno.ESTALE)
    return inode
