"""From dirty pages to signature maps: a page that the volume already holds is not written again."""

import functools
from collections import defaultdict
from concurrent.futures import Future
from itertools import groupby
from typing import NamedTuple

import zstandard

from backends.protocol import Buffer
from dispersal.algebra.signature import signature_each
from dispersal.base.configuration import PAGE_SIZES
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import Inode, Page, Remapping
from dispersal.commits.committer import Committer
from dispersal.commits.packer import Packer
from dispersal.files.dirty import Dirty, DirtyPage
from dispersal.files.pages import PageStore, runs
from dispersal.files.pending import Loaded
from dispersal.files.purging import COMMIT_AFTER_CHANGES
from dispersal.files.stored_copies import StoredCopies, Verdict

START_BYTES = 4 << 20
LIMIT_BYTES = 16 << 20
_BATCH_PAGES = 64
_BATCH_BYTES = 4 << 20
_ZEROS = bytes(max(PAGE_SIZES))


class _Signed(NamedTuple):
    """A dirty page, with all that can be worked out without the catalog."""

    dirty: DirtyPage
    # Without its trailing zeros; empty for a hole.
    data: Buffer
    signature: bytes
    digest: bytes
    stored: Buffer

    def is_same_as(self, page: Page | None) -> bool:
        """A different signature proves a change. An equal one is easy to craft, so the keyed
        digest must confirm it."""
        return page is not None and page.signature == self.signature and page.digest == self.digest


class _Matches(NamedTuple):
    # By inode and index, what the files' signature maps have now.
    mapped: dict[tuple[int, int], Page]
    # By digest, the pages of the batch that the volume holds.
    known: dict[bytes, Page]


class Stager:
    def __init__(
        self,
        catalog: Catalog,
        dirty: Dirty,
        pages: PageStore,
        packer: Packer,
        copies: StoredCopies,
        compress: bool,
    ) -> None:
        self._catalog = catalog
        self._dirty = dirty
        self._pages = pages
        self._packer = packer
        self._copies = copies
        self._compress = compress
        self._batch_pages = min(_BATCH_PAGES, _BATCH_BYTES // pages.page_bytes)
        self.pages_written = self.pages_skipped = self.bytes_skipped = 0

    def stage_all(self, may_wait: bool = True) -> None:
        """Stage as much as is dirty now: all there is, if the caller holds the lock.

        Such a caller may not wait for a backend, so a page whose copy is in question is written.
        """
        remaining = self._dirty.size_bytes
        while remaining > 0:
            with self._catalog.lock:
                batch = self._dirty.oldest(self._batch_pages)
            if not batch:
                break
            self._stage(batch, may_wait)
            remaining -= sum(len(page.data) + 1 for page in batch)

    def stored_form(self, data: Buffer) -> Buffer:
        if self._compress and len(packed := zstandard.compress(data, 1)) < len(data) * 15 // 16:
            return packed
        return data

    def stage_oldest(self) -> None:
        """One batch, without the page that is likely to be written again at once."""
        with self._catalog.lock:
            batch = self._dirty.oldest(self._batch_pages)
            batch = [page for page in batch if (page.ino, page.number) != self._dirty.newest]
        self._stage(batch, may_wait=True)

    def _stage(self, batch: list[DirtyPage], may_wait: bool) -> None:
        contents = [_without_trailing_zeros(page.data) for page in batch]
        signed = [
            _Signed(dirty, data, signature, self._pages.digest(data), self.stored_form(data))
            for dirty, data, signature in zip(
                batch, contents, signature_each(contents), strict=True
            )
        ]
        self._copies.catch_up()
        read_back = self._ask_backends(signed) if may_wait else set()
        with self._catalog.lock:
            signed = self._still_dirty(signed)
            self._record(signed, self._match(signed), read_back)

    def _ask_backends(self, batch: list[_Signed]) -> set[int]:
        """About the stored copies that are in question. Returns the ids of pages that were read."""
        if not (self._copies.awaits_listings or self._copies.prefers_reading):
            return set()
        with self._catalog.lock:
            known = self._match(self._still_dirty(batch)).known.values()
            stored = [page for page in known if not self._packer.is_pending(page.stripe)]
        if not self._copies.prefers_reading:
            self._copies.look_at({page.stripe for page in stored})
            return set()
        read_back: set[int] = set()
        for run in runs(stored):
            loaded = self._pages.read_run(run)
            read_back.update(page.id for page in run if loaded[page.digest] is not None)
        return read_back

    def _still_dirty(self, batch: list[_Signed]) -> list[_Signed]:
        of = self._dirty.of
        return [s for s in batch if of(s.dirty.ino).get(s.dirty.number) is s.dirty.data]

    def _match(self, batch: list[_Signed]) -> _Matches:
        """The signature maps decide first. Only pages that changed go on to the volume's index."""
        live, matches = self._catalog.live, _Matches({}, {})
        changed = []
        for ino, group in groupby(batch, key=lambda signed: signed.dirty.ino):
            inode, pages = self._inode(ino), list(group)
            numbers = [signed.dirty.number for signed in pages]
            mapped = live.pages_at(inode.map, numbers) if inode.pages else {}
            matches.mapped.update(((ino, number), page) for number, page in mapped.items())
            for number, signed in zip(numbers, pages, strict=True):
                if signed.is_same_as(mapped.get(number)):
                    matches.known[signed.digest] = mapped[number]
                elif signed.data:
                    changed.append(signed.digest)
        if changed:
            matches.known.update(self._catalog.storage.find_pages(changed))
        return matches

    def _record(self, batch: list[_Signed], matches: _Matches, read_back: set[int]) -> None:
        catalog, known = self._catalog, matches.known
        verdict_on = functools.cache(self._verdict)
        first_new_id, new = catalog.storage.next_page_id(), dict[int, Page]()
        changes: dict[int, list[Remapping]] = defaultdict(list)
        for signed in batch:
            (ino, number, _), page = signed.dirty, known.get(signed.digest)
            verdict = Verdict.ADD
            if page is not None and signed.is_same_as(page):
                verdict = Verdict.SKIP if page.id in read_back else verdict_on(page.stripe)
            if not signed.data:
                page = None
            elif page is None or verdict is Verdict.ADD:
                page = self._pack(signed, first_new_id + len(new))
                new[page.id] = known[page.digest] = page
            elif verdict is Verdict.SKIP:
                self.pages_skipped += 1
                self.bytes_skipped += len(signed.data)
            else:
                page = known[page.digest] = self._pack(signed, page.id)
                if page.id in new:
                    new[page.id] = page
                else:
                    catalog.storage.move_page(page.id, page.stripe, page.offset, page.stored)
            before = matches.mapped.get((ino, number))
            if (before and before.id) != (page and page.id):
                changes[ino].append(Remapping(number, before, page))
            if page is not None and (ino, number) == self._dirty.newest:
                self._pages.cache.add({signed.digest: bytes(signed.data)})
        if changes:
            with catalog.database:
                catalog.storage.add_pages(list(new.values()))
                for ino, remappings in changes.items():
                    catalog.edits.remap(self._inode(ino), remappings, self._pages.page_bytes)
        for ino, group in groupby(batch, key=lambda signed: signed.dirty.ino):
            self._dirty.remove(ino, [signed.dirty.number for signed in group])

    def _verdict(self, stripe_id: int) -> Verdict:
        return self._copies.verdict(stripe_id, self._pages.has_failed(stripe_id))

    def _pack(self, signed: _Signed, page_id: int) -> Page:
        self.pages_written += 1
        _, data, signature, digest, stored = signed
        return Page(page_id, digest, signature, len(data), *self._packer.add(stored), len(stored))

    def _inode(self, ino: int) -> Inode:
        inode = self._catalog.live.inode(ino)
        assert inode is not None, "a file's dirty pages go when it does"
        return inode


class BackgroundStager:
    """Stages on a thread of its own while programs go on writing."""

    def __init__(
        self, catalog: Catalog, dirty: Dirty, stager: Stager, committer: Committer, world: World
    ) -> None:
        self._catalog = catalog
        self._dirty = dirty
        self._stager = stager
        self._committer = committer
        self._runner = world.runner("stage", 1)
        self._step: Future[Loaded] | None = None

    def nudge(self) -> Future[Loaded]:
        """The future ends when one more batch is out of the way."""
        with self._catalog.lock:
            if self._step is None or self._step.done():
                self._step = self._runner.submit(self._stage_batch)
                self._step.add_done_callback(self._continue)
            return self._step

    def commit_if_much_changed(self) -> Future[Loaded]:
        """For a request that changes the catalog in many steps, between two of them."""
        return self._runner.submit(self._commit_if_much_changed)

    def close(self) -> None:
        self._runner.close()

    def _continue(self, step: Future[Loaded]) -> None:
        if step.exception() is None and self._dirty.size_bytes >= START_BYTES:
            self.nudge()

    def _commit_if_much_changed(self) -> Loaded:
        if self._catalog.database.pending_changes > COMMIT_AFTER_CHANGES:
            self._committer.sync()
        return {}

    def _stage_batch(self) -> Loaded:
        self._committer.wait_for_room()
        self._stager.stage_oldest()
        return {}


def _without_trailing_zeros(data: Buffer) -> Buffer:
    """One form for each content, so that equal pages have equal digests."""
    if not data or data[-1]:
        return data
    return b"" if _ZEROS.startswith(data) else bytes(data).rstrip(b"\0")
