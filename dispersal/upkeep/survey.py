"""Comparing what a backend lists with what the catalog says it should hold. Reads no object."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

from backends.protocol import Backend, Entry
from dispersal.catalog.catalog import Catalog
from dispersal.fragments import fragment
from dispersal.members.member import Late, Member
from dispersal.stripes.read import StripeReader

_LISTING_DEADLINE_S = 600.0


@dataclass(frozen=True, slots=True)
class Orphan:
    """Named like a fragment, but of no stripe that the catalog places on this backend."""

    member: Member
    entry: Entry
    stripe_id: int


def survey(
    catalog: Catalog,
    reader: StripeReader,
    members: Iterable[Member],
    in_flight: Container[int] = (),
    deadline_s: float = _LISTING_DEADLINE_S,
    newest: int = 0,
) -> list[Orphan]:
    """Notes absent and wrong-sized fragments as damage. A failed listing proves nothing.

    `newest` is the commit that the catalog stood at when `in_flight` was taken.
    """
    orphans = []
    newest = newest or catalog.position.commit_id
    # One at a time, since each listing is held in memory.
    for member in members:
        answers = reader.backend_set.ask([member], _list_fragments, 1, deadline_s)
        if member not in answers.results:
            if not isinstance(answers.errors[member], Late):
                reader.backend_set.failed(member, answers.errors[member])
            continue
        listed = {entry.name: entry for entry in answers.results[member]}
        for row in catalog.storage.stripes():
            stripe = row.keyed.stripe
            for index, slot in enumerate(stripe.placement):
                if slot == member.slot:
                    entry = listed.pop(stripe.name(index), None)
                    wrong = entry is None or entry.size_bytes != stripe.fragment_bytes
                    if wrong and stripe.id <= newest and stripe.id not in in_flight:
                        reader.damage.note(stripe, [index])
        member.surveyed = True
        for entry in listed.values():
            name = fragment.parse_name(entry.name)
            if name is not None and not catalog.storage.has_stripe(name.stripe_id):
                orphans.append(Orphan(member, entry, name.stripe_id))
    return orphans


def _list_fragments(backend: Backend) -> list[Entry]:
    return [*backend.list(fragment.STRIPE_PREFIX), *backend.list(fragment.COMMIT_PREFIX)]
