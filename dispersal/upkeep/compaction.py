"""Moving the live pages out of a stripe: to reclaim it, or to give them another code or place."""

from collections.abc import Iterable
from dataclasses import dataclass

from dispersal.base.settings import Settings
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.commits.committer import Committer
from dispersal.commits.packer import Packer
from dispersal.files.pages import PageStore, runs
from dispersal.files.staging import Stager
from dispersal.fragments.fragment import Stripe

TINY_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Thrift:
    """How much waste is tolerated."""

    # Dead bytes for each live one, over the whole volume.
    waste: float
    tiny_stripes: int


BACKGROUND = Thrift(waste=0.3, tiny_stripes=64)
THOROUGH = Thrift(waste=0.02, tiny_stripes=1)


def is_misplaced(stripe: Stripe, settings: Settings) -> bool:
    """Written under another layout, or partly on a backend that is leaving."""
    if stripe.is_commit:
        return stripe.layout != settings.commit_layout or set(stripe.placement) != set(
            settings.slots
        )
    staying = {record.slot for record in settings.slot_records if not record.draining}
    return stripe.layout != settings.layout or not staying.issuperset(stripe.placement)


def worth_moving(rows: Iterable[StripeRow], settings: Settings, thrift: Thrift) -> list[StripeRow]:
    """Of stripes that hold live pages, those to empty, the most rewarding first."""
    rows = sorted((row for row in rows if row.kind != Kind.CHECKPOINT), key=_fullness)
    excess = sum(_capacity(row) - (1 + thrift.waste) * row.live_bytes for row in rows)
    merge_tiny = sum(_capacity(row) <= TINY_BYTES for row in rows) > thrift.tiny_stripes
    chosen = []
    for row in rows:
        # Rewriting a stripe for the few bytes of its padding would never end.
        sparse = excess > 0 and _capacity(row) - row.live_bytes > 4096
        if (
            sparse
            or (merge_tiny and _capacity(row) <= TINY_BYTES)
            or is_misplaced(row.keyed.stripe, settings)
        ):
            chosen.append(row)
            excess -= _capacity(row) - row.live_bytes
    return chosen


def _capacity(row: StripeRow) -> int:
    return row.keyed.stripe.payload_bytes * row.keyed.stripe.layout.k


def _fullness(row: StripeRow) -> float:
    return row.live_bytes / _capacity(row)


class Compactor:
    def __init__(
        self,
        catalog: Catalog,
        pages: PageStore,
        packer: Packer,
        stager: Stager,
        committer: Committer,
    ) -> None:
        self._catalog = catalog
        self._pages = pages
        self._packer = packer
        self._stager = stager
        self._committer = committer

    def empty(self, stripe_id: int) -> bool:
        """False if some page could not be recovered; it stays, and so does its stripe."""
        storage, whole = self._catalog.storage, True
        for run in runs(storage.live_pages(stripe_id)):
            self._committer.wait_for_room()
            loaded = self._pages.read_run(run)
            forms = {d: self._stager.stored_form(bytes(data)) for d, data in loaded.items() if data}
            whole = whole and len(forms) == len(loaded)
            with self._catalog.lock:
                # Pages may have died or moved while they were being read.
                for page in storage.live_pages(stripe_id, run[0].offset, run[-1].offset + 1):
                    if (form := forms.get(page.digest)) is not None:
                        storage.move_page(page.id, *self._packer.add(form), len(form))
        return whole
