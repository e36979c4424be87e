"""From dirty pages to signature maps: a page that the volume already holds is not written again."""

from collections import defaultdict
from concurrent.futures import Future

import zstandard

from dispersal.algebra.signature import signature_each
from dispersal.base.settings import PAGE_SIZES
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import Page
from dispersal.commits.committer import Committer
from dispersal.commits.packer import Packer
from dispersal.files.dirty import Dirty, DirtyPage
from dispersal.files.pages import PageStore
from dispersal.files.pending import Loaded
from dispersal.members.damage import Damage

START_BYTES = 4 << 20
LIMIT_BYTES = 12 << 20
_BATCH_PAGES = 64
_ZEROS = bytes(max(PAGE_SIZES))


class Stager:
    def __init__(
        self,
        catalog: Catalog,
        dirty: Dirty,
        pages: PageStore,
        packer: Packer,
        damage: Damage,
        compress: bool,
    ) -> None:
        self._catalog = catalog
        self._dirty = dirty
        self._pages = pages
        self._packer = packer
        self._damage = damage
        self._compress = compress
        self.pages_written = self.pages_skipped = self.bytes_skipped = 0

    def stage_all(self, may_wait: bool = False) -> None:
        """Stage as much as is dirty now: all there is, if the caller holds the lock."""
        remaining = self._dirty.size_bytes
        while remaining > 0:
            with self._catalog.lock:
                batch = self._dirty.oldest(_BATCH_PAGES)
            if not batch:
                break
            self._stage(batch)
            remaining -= sum(len(page.data) + 1 for page in batch)

    def stored_form(self, data: bytes) -> bytes:
        if self._compress and len(packed := zstandard.compress(data, 1)) < len(data) * 15 // 16:
            return packed
        return data

    def stage_oldest(self) -> None:
        """One batch, without the page that is likely to be written again at once."""
        with self._catalog.lock:
            batch = self._dirty.oldest(_BATCH_PAGES)
            batch = [page for page in batch if (page.ino, page.number) != self._dirty.newest]
        self._stage(batch)

    def _stage(self, batch: list[DirtyPage]) -> None:
        contents = [_without_trailing_zeros(page.data) for page in batch]
        digests = [self._pages.digest(data) for data in contents]
        signatures = signature_each(contents)
        stored = [self.stored_form(data) for data in contents]
        catalog = self._catalog
        with catalog.lock:
            known = catalog.storage.find_pages(digests)
            first_new_id, new = catalog.storage.next_page_id(), list[Page]()
            maps: dict[int, list[tuple[int, int | None]]] = defaultdict(list)
            for dirty, data, digest, signature, form in zip(
                batch, contents, digests, signatures, stored, strict=True
            ):
                if self._dirty.of(dirty.ino).get(dirty.number) is not dirty.data:
                    continue
                if not data:
                    maps[dirty.ino].append((dirty.number, None))
                    continue
                page = known.get(digest)
                # Signatures are linear and easy to collide, so the keyed digest must agree too.
                if page is None or page.signature != signature:
                    place = self._packer.add(form)
                    page = Page(
                        first_new_id + len(new), digest, signature, len(data), *place, len(form)
                    )
                    new.append(page)
                    known[digest] = page
                    self.pages_written += 1
                elif self._damage.is_untrustworthy(page.stripe):
                    # The new copy also mends every other file that shares the page.
                    stripe_id, offset = self._packer.add(form)
                    catalog.storage.move_page(page.id, stripe_id, offset, len(form))
                    known[digest] = page._replace(stripe=stripe_id)
                    self.pages_written += 1
                else:
                    self.pages_skipped += 1
                    self.bytes_skipped += len(data)
                maps[dirty.ino].append((dirty.number, page.id))
                if (dirty.ino, dirty.number) == self._dirty.newest:
                    self._pages.cache.add({digest: data})
            self._record(new, maps)

    def _record(self, new: list[Page], maps: dict[int, list[tuple[int, int | None]]]) -> None:
        catalog = self._catalog
        with catalog.database:
            catalog.storage.add_pages(new)
            for ino, pages in maps.items():
                inode = catalog.live.inode(ino)
                assert inode is not None
                if gained := catalog.edits.map_pages(inode.map, pages):
                    catalog.edits.update_inode(ino, pages=inode.pages + gained)
        for ino, pages in maps.items():
            self._dirty.remove(ino, [number for number, _ in pages])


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

    def close(self) -> None:
        self._runner.close()

    def _continue(self, step: Future[Loaded]) -> None:
        if step.exception() is None and self._dirty.size_bytes >= START_BYTES:
            self.nudge()

    def _stage_batch(self) -> Loaded:
        self._committer.wait_for_room()
        self._stager.stage_oldest()
        return {}


def _without_trailing_zeros(data: bytes) -> bytes:
    """One form for each content, so that equal pages have equal digests."""
    if not data or data[-1]:
        return data
    return b"" if _ZEROS.startswith(data) else data.rstrip(b"\0")
