"""Listing the backends for what the catalog does not expect on them."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from backends.protocol import Backend, BackendError, Entry
from dispersal.base.text import printable, size_text
from dispersal.catalog.storage import Storage
from dispersal.fragments import fragment
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests

_PAGE_ENTRIES = 20_000


@dataclass
class Leftovers:
    # By stripe id and index, the backend that holds a fragment whose place is on another.
    strays: dict[int, dict[int, Member]] = field(default_factory=lambda: defaultdict(dict))
    orphans: Counter[Member] = field(default_factory=Counter)
    orphan_bytes: Counter[Member] = field(default_factory=Counter)
    foreign: Counter[Member] = field(default_factory=Counter)
    errors: dict[Member, BackendError] = field(default_factory=dict)

    def notes(self, repair: bool) -> Iterator[str]:
        for member, count in self.orphans.items():
            yield printable(
                f"{member.url} holds orphans ({count}, {size_text(self.orphan_bytes[member])}): "
                "writes under way, or leftovers that cleaning will remove"
            )
        for member, count in self.foreign.items():
            yield printable(
                f"{member.url} holds files that are not strewfs's ({count}), which are left alone"
            )
        holders = Counter(member for found in self.strays.values() for member in found.values())
        for member, count in holders.items() if not repair else ():
            yield printable(
                f"{member.url} holds {count} fragments that belong on other backends; "
                "verify --repair brings them home"
            )
        for member, error in self.errors.items():
            yield printable(f"{member.url} was not searched for orphans: {error}")


def find_leftovers(storage: Storage, members: Sequence[Member], stop: threading.Event) -> Leftovers:
    found = Leftovers()

    def sort(member: Member, entry: Entry) -> None:
        if (name := fragment.parse_name(entry.name)) is None:
            found.foreign[member] += 1
        elif (row := storage.stripe(name.stripe_id)) is not None:
            stripe, slots = row.keyed.stripe, row.keyed.stripe.placement
            is_ours = name.index < len(slots) and name.is_commit == stripe.is_commit
            if is_ours and slots[name.index] != member.slot:
                found.strays[stripe.id][name.index] = member
        elif not storage.has_stripe(name.stripe_id):
            found.orphans[member] += 1
            found.orphan_bytes[member] += entry.size_bytes

    found.errors.update(list_fragments(BatchRequests(stop=stop), members, sort))
    return found


def list_fragments(
    requests: BatchRequests,
    members: Sequence[Member],
    take: Callable[[Member, Entry], None],
    prefixes: Sequence[str] = (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX),
) -> dict[Member, BackendError]:
    """Hands over each entry, holding only a page for each backend. Returns the failures."""
    errors: dict[Member, BackendError] = {}
    for prefix in prefixes:
        afters = {member: "" for member in members if member not in errors}
        while afters:
            calls = [(member, partial(_page, prefix, after)) for member, after in afters.items()]
            pages, afters = zip(afters, requests.read(calls), strict=True), {}
            for member, page in pages:
                if isinstance(page, BackendError):
                    errors[member] = page
                    continue
                for entry in page:
                    take(member, entry)
                if len(page) == _PAGE_ENTRIES:
                    afters[member] = page[-1].name
    return errors


def _page(prefix: str, after: str, backend: Backend) -> Sequence[Entry]:
    return backend.list(prefix, after, _PAGE_ENTRIES)
