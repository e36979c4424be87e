"""Moving the live pages out of stripes: to reclaim them, or for another code or place."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from backends.protocol import Buffer, StrewfsError
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind
from dispersal.catalog.view import Page
from dispersal.commits.packer import Packer, data_quorum
from dispersal.files.pages import PageStore, runs
from dispersal.files.staging import Stager
from dispersal.fragments.fragment import Stripe
from dispersal.members.backend_set import BackendSet
from dispersal.stripes.write import Upload, new_stripe, stripe_capacity
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.reaper import Reaper, fragments_of

_PAGES_PER_LOCK = 512


class NotMoved(StrewfsError):
    """The new stripe reached too few backends. The pages are where they were."""


class Mover:
    """Its stripes go round the packer, so one that does not fit holds up no commit."""

    def __init__(
        self,
        catalog: Catalog,
        backend_set: BackendSet,
        pages: PageStore,
        packer: Packer,
        stager: Stager,
        margins: Margins,
        reaper: Reaper,
        world: World,
    ) -> None:
        self._catalog = catalog
        self._backend_set = backend_set
        self._pages = pages
        self._packer = packer
        self._stager = stager
        self._margins = margins
        self._reaper = reaper
        self._world = world

    def move(self, stripes: Iterable[Stripe], placement: tuple[int, ...] = ()) -> int:
        """Returns how many keep a page that could not be recovered."""
        capacity = stripe_capacity(self._backend_set.configuration.layout)
        loads, size, margin, stuck = list[tuple[Page, Buffer]](), 0, 0, set[int]()
        for stripe in stripes:
            for page, form in self._read(stripe.id):
                if form is None:
                    stuck.add(stripe.id)
                    continue
                if loads and size + len(form) > capacity:
                    self._store(loads, margin, placement)
                    loads, size, margin = [], 0, 0
                loads.append((page, form))
                size, margin = size + len(form), max(margin, self._margins.at_best(stripe))
        if loads:
            self._store(loads, margin, placement)
        return len(stuck)

    def repack(self, stripe_id: int) -> None:
        """Let the next commit carry the stripe's pages."""
        for page, form in self._read(stripe_id):
            if form is not None:
                with self._catalog.lock:
                    self._catalog.storage.move_page(page.id, *self._packer.add(form), len(form))

    def _read(self, stripe_id: int) -> Iterator[tuple[Page, Buffer | None]]:
        for run in runs(self._catalog.storage.live_pages(stripe_id)):
            loaded = self._pages.read_run(run)
            for page in run:
                data = loaded.get(page.digest)
                yield page, self._stager.stored_form(bytes(data)) if data else None

    def _store(
        self, loads: list[tuple[Page, Buffer]], margin: int, places: tuple[int, ...]
    ) -> None:
        backend_set, forms = self._backend_set, [form for _, form in loads]
        stripe_id, length = self._packer.new_id(), sum(map(len, forms))
        keyed = new_stripe(backend_set, stripe_id, length, self._world, placement=places)
        upload = Upload(backend_set, keyed, forms, self._world)
        if not upload.send(max(data_quorum(upload), keyed.stripe.layout.needed + margin)):
            self._reaper.condemn(fragments_of(keyed.stripe))
            raise NotMoved(
                "data stays where it is, since its new copy would have less to spare. Missing: "
                f"{backend_set.describe_faults() or 'an answer'}. Put that right, and run again"
            )
        with self._catalog.database:
            self._catalog.storage.open_stripe(stripe_id)
            self._catalog.storage.describe(keyed, Kind.DATA)
        self._packer.delivered(upload)
        offset = 0
        for _, group in groupby(loads, lambda load: load[0].stripe):
            from_one = list(group)
            for start in range(0, len(from_one), _PAGES_PER_LOCK):
                offset = self._point_at(stripe_id, offset, from_one[start:][:_PAGES_PER_LOCK])

    def _point_at(self, stripe_id: int, offset: int, loads: list[tuple[Page, Buffer]]) -> int:
        storage, first, last = self._catalog.storage, loads[0][0], loads[-1][0]
        with self._catalog.database:
            # Pages may have died or moved while they were being read.
            staying = set(storage.live_pages(first.stripe, first.offset, last.offset + 1))
            for page, form in loads:
                if page in staying:
                    storage.move_page(page.id, stripe_id, offset, len(form))
                offset += len(form)
            storage.mark_moved(first.stripe)
        return offset
