"""Getting pages back from their stripes. None leaves here without matching its digest."""

import contextlib
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from functools import partial

from blake3 import blake3

from backends.protocol import Buffer, StrewfsError
from dispersal.base.configuration import PAGE_SIZES
from dispersal.base.envelope import Malformed
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import Page
from dispersal.commits.follower import Follower
from dispersal.commits.packer import Packer
from dispersal.files.pending import Loaded
from dispersal.fragments.coder import Coder
from dispersal.stripes.disk_cache import DiskCache
from dispersal.stripes.read import StripeReader
from dispersal.stripes.record import inflate
from dispersal.stripes.salvage import salvage
from dispersal.stripes.shortcut import ReadRequest, Shortcut

DIGEST_BYTES = 24
DEFAULT_CACHE_BYTES = 96 << 20
_QUICK_CACHE_BYTES = 4 << 20
# Reading across a gap this small is cheaper than another request.
_GAP_BYTES = 128 << 10
_NEIGHBOURHOOD_BYTES = 512 << 10
_ENTRY_OVERHEAD_BYTES = 400
_PARALLEL_LOADS = 24
_FEW_PAGES = 16
_KNOWN_STRIPES = 2048


class Lost(StrewfsError):
    """Too few fragments are sound and within reach to give these bytes back."""


class PageCache:
    """By digest, so never stale. Pages that share a buffer are counted and dropped together."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._pages: dict[bytes, Buffer] = {}
        self._blocks: deque[tuple[list[bytes], int]] = deque()
        self._bytes = 0
        # Guards the three above against other adders. Takes no other lock.
        self._lock = threading.Lock()
        self.get = self._pages.get

    def add(self, block: Loaded, buffer_bytes: int = 0) -> None:
        pages = {digest: data for digest, data in block.items() if data is not None}
        size = max(buffer_bytes, sum(map(len, pages.values()))) + len(pages) * _ENTRY_OVERHEAD_BYTES
        with self._lock:
            self._pages.update(pages)
            self._blocks.append((list(pages), size))
            self._bytes += size
            while self._bytes > self.limit_bytes:
                digests, size = self._blocks.popleft()
                self._bytes -= size
                for digest in digests:
                    self._pages.pop(digest, None)


class PageStore:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        cache_bytes: int,
        packer: Packer | None,
        follower: Follower | None,
        world: World,
        disk_cache: DiskCache | None = None,
    ) -> None:
        """The writer's `packer` has the stripes that are not yet durable. A reader's `follower`
        learns where cleaning has moved a page."""
        self.cache = PageCache(cache_bytes)
        # What is that quick to fetch again is not worth the room of what was read ahead.
        self._quick_cache = PageCache(min(cache_bytes, _QUICK_CACHE_BYTES))
        # Grows whenever a program's request goes beyond the cache.
        self.fetches = 0
        self._disk_cache = disk_cache
        self._packer = packer
        self._follower = follower
        self._catalog = catalog
        self._reader = reader
        self.page_bytes = reader.backend_set.configuration.page_bytes
        self.is_on_disks = reader.backend_set.is_on_disks
        self._coders: dict[int, Coder] = {}
        self._loading: dict[bytes, Future[Loaded]] = {}
        self._last_miss = (0, 0)
        self._failed_stripes: set[int] = set()
        # Guards nothing: it only makes threads take turns at hashing. Takes no other lock.
        self._hashing = threading.Lock()
        self._new_future = world.future
        self._runner = world.runner("load", _PARALLEL_LOADS)
        self._shortcut = Shortcut(reader, self._runner, world)

    def digest(self, data: Buffer) -> bytes:
        return blake3(data, key=self._catalog.digest_key).digest(DIGEST_BYTES)

    def decode(self, page: Page, stored: Buffer) -> Buffer | None:
        """None unless `stored` is this page."""
        try:
            data = inflate(stored, page.length) if page.stored < page.length else stored
        except Malformed:
            return None
        return data if self.digest(data) == page.digest else None

    def at_hand(self, page: Page, loaded: Loaded) -> Buffer | None:
        """None if it has to be loaded. Needs the catalog's lock."""
        if (data := loaded.get(page.digest) or self.cache.get(page.digest)) is not None:
            return data
        if self._packer and (stored := self._packer.peek(page.stripe, page.offset)) is not None:
            return inflate(stored, page.length) if page.stored < page.length else stored
        if page.digest in loaded:
            raise Lost(
                f"part of stripe {page.stripe:x} cannot be recovered; see what is affected with: "
                "strewfs verify --level full"
            )
        return None

    def load_at_once(self, page: Page) -> Buffer | None:
        """None unless a backend gives it with hardly a wait. Needs the catalog's lock."""
        # A short page is better loaded with its neighbours.
        if self._is_short(_checked(page)) or page.digest in self._loading:
            return None
        if (cached := self._quick_cache.get(page.digest)) is not None:
            return cached
        coder = self._coders.get(page.stripe) or self._coder_of(page.stripe)
        self.fetches += 1
        stored = coder and self._shortcut.read_at_once(coder, page.offset, page.stored)
        if (data := self.decode(page, stored) if stored else None) is not None:
            self._quick_cache.add({page.digest: data})
        return data

    def load(self, pages: Sequence[Page]) -> list[Future[Loaded]]:
        """Start fetching those of `pages` that are not on their way. Needs the catalog's lock."""
        futures = {self._loading.get(page.digest) for page in pages}
        wanted = [page for page in pages if page.digest not in self._loading]
        if len(wanted) == 1 and self._is_short(wanted[0]):
            wanted += self._neighbours(wanted[0])
        for run in runs(wanted):
            coder = self._coders.get(run[0].stripe) or self._coder_of(run[0].stripe)
            future: Future[Loaded] = self._new_future()
            self.fetches += 1
            request = ReadRequest(partial(self._accept, run), partial(self._load_run, run), future)
            for page in run:
                self._loading[page.digest] = future
            future.add_done_callback(partial(self._finished, run))
            futures.add(future)
            if coder is None or self._disk_cache_for(coder):
                self._shortcut.go_long_way(request)
            else:
                self._shortcut.start(coder, run[0].offset, _extent_bytes(run), request)
        return [future for future in futures if future is not None]

    def read_run(self, run: Sequence[Page]) -> Loaded:
        """Fetch pages of one stripe, in order of offset, past the caches. Blocks."""
        if (coder := self._coder_of(run[0].stripe)) is None:
            return dict.fromkeys(page.digest for page in run)
        return self._fetch(coder, run, None)

    def has_failed(self, stripe_id: int) -> bool:
        """Whether a read from it has failed since the volume was opened, for whatever cause."""
        return stripe_id in self._failed_stripes

    def close(self) -> None:
        self._shortcut.close()
        self._runner.close()

    def _coder_of(self, stripe_id: int) -> Coder | None:
        """For the stripe as the catalog has it now."""
        if (row := self._catalog.storage.stripe(stripe_id)) is None:
            return None
        coder = self._coders.get(stripe_id)
        if coder is None or coder.stripe != row.keyed.stripe:
            if len(self._coders) >= _KNOWN_STRIPES:
                self._coders.clear()
            coder = self._coders[stripe_id] = Coder(row.keyed, self._reader.backend_set.master)
        return coder

    def _disk_cache_for(self, coder: Coder) -> DiskCache | None:
        cache = self._disk_cache
        return cache if cache is not None and cache.serves(coder.stripe) else None

    def _read_run_cached(self, run: Sequence[Page]) -> Loaded:
        coder = self._coder_of(run[0].stripe) if self._disk_cache else None
        if coder is None or (cache := self._disk_cache_for(coder)) is None:
            return self.read_run(run)
        loaded = self._decode_run(run, cache.read(coder.stripe, run[0].offset, _extent_bytes(run)))
        for missing in runs(page for page in run if loaded[page.digest] is None):
            loaded |= self._fetch(coder, missing, cache)
        return loaded

    def _fetch(self, coder: Coder, run: Sequence[Page], cache: DiskCache | None) -> Loaded:
        stream = self._reader.read(coder, run[0].offset, _extent_bytes(run))
        if stream is None and len(run) > 1:
            # Other columns of a stripe may outlive one that is beyond recovery.
            half = len(run) // 2
            return self._fetch(coder, run[:half], cache) | self._fetch(coder, run[half:], cache)
        loaded = {} if stream is None else self._decode_run(run, stream)
        if failed := [page for page in run if loaded.get(page.digest) is None]:
            loaded.update((page.digest, self._salvage(coder, page)) for page in failed)
        elif cache is not None and stream is not None:
            cache.write(coder.stripe, run[0].offset, stream)
        return loaded

    def _decode_run(self, run: Sequence[Page], stream: memoryview) -> Loaded:
        first = run[0].offset
        # Each digest gives the interpreter away, so threads that hash together mostly queue.
        with self._hashing if len(run) > _FEW_PAGES else contextlib.nullcontext():
            return {
                page.digest: self.decode(page, stream[page.offset - first :][: page.stored])
                for page in run
            }

    def _accept(self, run: Sequence[Page], stream: memoryview) -> Loaded | None:
        loaded = self._decode_run(run, stream)
        if any(data is None for data in loaded.values()):
            return None
        self.cache.add(loaded, len(stream))
        return loaded

    def _salvage(self, coder: Coder, page: Page) -> Buffer | None:
        stored = salvage(
            self._reader, coder, page.offset, page.stored, lambda d: bool(self.decode(page, d))
        )
        if stored is None:
            self._failed_stripes.add(coder.stripe.id)
            # With too few backends to ask, or access denied, that is not yet a loss.
            holders = self._reader.holders(coder.stripe).values()
            if sum(m.online and not m.is_denied for m in holders) >= coder.stripe.layout.needed:
                self._reader.damage.note(coder.stripe, (), lost=True)
        return None if stored is None else self.decode(page, stored)

    def _load_run(self, run: Sequence[Page]) -> Loaded:
        loaded = self._read_run_cached(run)
        if failed := [page for page in run if loaded[page.digest] is None]:
            if self._follower is not None:
                self._follower.refresh()
            with self._catalog.lock:
                if not self._catalog.storage.has_stripe(run[0].stripe):
                    # Cleaning took it away, which is no damage.
                    self._reader.damage.clear(run[0].stripe)
                now = self._catalog.storage.find_pages([page.digest for page in failed])
                moved = [p for page in failed if (p := now.get(page.digest, page)) != page]
                loaded.update((page.digest, self.at_hand(page, {})) for page in moved)
            for again in runs(page for page in moved if loaded[page.digest] is None):
                loaded.update(self._read_run_cached(again))
        self.cache.add(loaded, _extent_bytes(run))
        return loaded

    def _finished(self, run: Sequence[Page], future: Future[Loaded]) -> None:
        for page in run:
            self._loading.pop(page.digest, None)

    def _is_short(self, page: Page) -> bool:
        """Likely a small file, and not a whole page that happens to end in zeros."""
        return page.length < self.page_bytes * 15 // 16

    def _neighbours(self, page: Page) -> list[Page]:
        """Small files that were written together tend to be read together."""
        stripe_id, offset = self._last_miss
        self._last_miss = (page.stripe, page.offset)
        if stripe_id != page.stripe or abs(offset - page.offset) > 2 * _NEIGHBOURHOOD_BYTES:
            return []
        near = self._catalog.storage.live_pages(
            page.stripe, page.offset + 1, page.offset + _NEIGHBOURHOOD_BYTES
        )
        return [p for p in near if p.digest not in self._loading and not self.cache.get(p.digest)]


def runs(pages: Iterable[Page]) -> list[list[Page]]:
    """Groups that one ranged read each can fetch."""
    found: list[list[Page]] = []
    for page in sorted(map(_checked, set(pages)), key=lambda page: (page.stripe, page.offset)):
        last = found[-1][-1] if found else None
        if (
            last
            and last.stripe == page.stripe
            and page.offset <= last.offset + last.stored + _GAP_BYTES
        ):
            found[-1].append(page)
        else:
            found.append([page])
    return found


def _checked(page: Page) -> Page:
    """The catalog came from the backends, and SQLite takes any value in any column."""
    if not (
        type(page.stripe) is type(page.offset) is type(page.stored) is type(page.length) is int
        and 0 < page.stored <= page.length <= PAGE_SIZES[-1]
    ):
        raise Malformed(f"the catalog's account of page {page.id} makes no sense")
    return page


def _extent_bytes(run: Sequence[Page]) -> int:
    return run[-1].offset + run[-1].stored - run[0].offset
