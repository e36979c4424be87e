"""Comparing what backends list with what the catalog says they should hold. Reads no object.

Both sides come in the order of names, a page at a time, so memory does not grow with the volume.
"""

from collections import deque
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from backends.protocol import Backend, Entry
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind
from dispersal.fragments import fragment
from dispersal.fragments.fragment import COMMIT_PREFIX, RUN_BITS, STRIPE_PREFIX, Stripe
from dispersal.members.member import DEADLINE_S, Late, Member, gather
from dispersal.stripes.read import StripeReader

PAGE_ENTRIES = 4000
# Up to this many stripes a quick survey is a whole one; beyond, it lists the newest folders.
QUICK_STRIPES = 16_000
_QUICK_RUNS = 4
_MAX_ORPHANS = 200_000
_GRACE_S = 10.0
_LAST_NAME = "~"


@dataclass(frozen=True, slots=True)
class Orphan:
    """Named like a fragment, but of no stripe in the catalog."""

    member: Member
    entry: Entry
    stripe_id: int


@dataclass(slots=True)
class _Listing:
    after: str
    entries: deque[Entry] = field(default_factory=deque)
    has_ended: bool = False


class Survey:
    """Notes absent and wrong-sized fragments as damage. A failed listing proves nothing.

    `newest` is the commit that the catalog stood at when `in_flight` was taken.
    """

    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        members: Iterable[Member],
        in_flight: Container[int] = (),
        deadline_s: float = DEADLINE_S,
        newest: int = 0,
    ) -> None:
        self._catalog = catalog
        self._storage = catalog.storage
        self._reader = reader
        self._members = [member for member in members if not member.lagging]
        self._in_flight = in_flight
        self._deadline_s = deadline_s
        self._newest = newest or catalog.position.commit_id
        self._orphans: list[Orphan] = []
        self._newly_damaged: set[Member] = set()

    def everything(self) -> list[Orphan]:
        runs = sorted(self._storage.id_runs(RUN_BITS), key=lambda run: (_folder(run), run))
        self._compare(STRIPE_PREFIX, "", (s for run in runs for s in self._stripes_of(run)))
        self._compare_commits(0)
        for member in self._members:
            member.set_surveyed(True)
        return self._orphans

    def quickly(self) -> bool:
        """False if the volume is too large for that, so that only its newest part was listed."""
        if sum(total.stripes for total in self._storage.shapes().values()) <= QUICK_STRIPES:
            self.everything()
            return True
        for run in list(islice(self._storage.id_runs(RUN_BITS), _QUICK_RUNS)):
            self._compare(_folder(run), "", self._stripes_of(run))
        self.recent_commits()
        return False

    def recent_commits(self) -> None:
        """A backend that turns out to lack something may lack more, and counts as not listed."""
        self._compare_commits(self._catalog.oldest_needed_commit_id)
        for member in self._newly_damaged:
            member.set_surveyed(False)

    def _stripes_of(self, run: int) -> Iterator[Stripe]:
        rows = self._storage.stripes((run << RUN_BITS) - 1, (run + 1) << RUN_BITS)
        return (row.keyed.stripe for row in rows if row.kind != Kind.COMMIT)

    def _compare_commits(self, after_id: int) -> None:
        after = fragment.fragment_name(after_id, 99, is_commit=True) if after_id else ""
        rows = self._storage.of_kind(Kind.COMMIT, after_id)
        self._compare(COMMIT_PREFIX, after, (row.keyed.stripe for row in rows))

    def _compare(self, prefix: str, after: str, stripes: Iterator[Stripe]) -> None:
        listings = {member: _Listing(after) for member in self._members}
        until = ""
        while self._members and until != _LAST_NAME:
            batch = list(islice(stripes, PAGE_ENTRIES))
            until = batch[-1].name(99) if len(batch) == PAGE_ENTRIES else _LAST_NAME
            lacking = {member: _fragments(batch, member.slot) for member in self._members}
            while short := [
                member
                for member in self._members
                if not self._tick_off(member, listings[member], until, lacking[member])
            ]:
                self._list_more(prefix, {member: listings[member] for member in short})
            for member in self._members:
                for stripe, index in lacking[member].values():
                    self._note(member, stripe, index)

    def _tick_off(
        self, member: Member, listing: _Listing, until: str, lacking: dict[str, tuple[Stripe, int]]
    ) -> bool:
        """True once the listing has come past `until`."""
        while listing.entries and listing.entries[0].name <= until:
            entry = listing.entries.popleft()
            if (expected := lacking.get(entry.name)) is not None:
                if entry.size_bytes == expected[0].fragment_bytes:
                    del lacking[entry.name]
            elif len(self._orphans) < _MAX_ORPHANS:
                name = fragment.parse_name(entry.name)
                if name is not None and not self._storage.has_stripe(name.stripe_id):
                    self._orphans.append(Orphan(member, entry, name.stripe_id))
        return bool(listing.entries) or listing.has_ended

    def _list_more(self, prefix: str, listings: dict[Member, _Listing]) -> None:
        calls = {m: (m, m.call(partial(_page, prefix, each.after))) for m, each in listings.items()}
        answers = gather(calls, len(calls) // 2 + 1, _GRACE_S, self._deadline_s)
        for member, error in answers.errors.items():
            self._members.remove(member)
            if not isinstance(error, Late):
                self._reader.backend_set.failed(member, error)
        for member, entries in answers.results.items():
            listing = listings[member]
            listing.entries.extend(entries)
            # A listing that does not move on would never end.
            listing.has_ended = len(entries) < PAGE_ENTRIES or entries[-1].name <= listing.after
            listing.after = entries[-1].name if entries else ""

    def _note(self, member: Member, stripe: Stripe, index: int) -> None:
        is_due = stripe.id <= self._newest and stripe.id not in self._in_flight
        is_new = index not in self._reader.damage.of(stripe.id)
        if is_due and is_new and self._storage.has_stripe(stripe.id):
            self._reader.damage.note(stripe, [index])
            self._newly_damaged.add(member)


def survey(
    catalog: Catalog,
    reader: StripeReader,
    members: Iterable[Member],
    deadline_s: float = DEADLINE_S,
) -> None:
    """All of each of `members`, for a volume that is not being written here."""
    Survey(catalog, reader, members, deadline_s=deadline_s).everything()


def _folder(run: int) -> str:
    return fragment.folder_of(run << RUN_BITS)


def _fragments(stripes: list[Stripe], slot: int) -> dict[str, tuple[Stripe, int]]:
    return {s.name(i): (s, i) for s in stripes for i, at in enumerate(s.placement) if at == slot}


def _page(prefix: str, after: str, backend: Backend) -> list[Entry]:
    return list(backend.list(prefix, after, PAGE_ENTRIES))
