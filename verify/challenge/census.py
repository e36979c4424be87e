"""Which stripes the nodes vouch for, from their own descriptions, any of which may be a lie."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from backends.node import Computing
from backends.protocol import BackendError, StrewfsError
from dispersal.fragments.fragment import MAX_PAYLOAD_BYTES, Stripe, parse_name, term_of
from verify.challenge.messages import Described, Description

# A writer has fewer stripes than this on their way at once.
IN_FLIGHT_STRIPES = 16
_MAX_PAGES = 2000
_PAGE_TIMEOUT_S = 600.0
_LABEL = re.compile(r"labels/([0-9a-f]{32})-([0-9a-f]{4})-[0-9a-f]{8}")


@dataclass(frozen=True, slots=True)
class Inventory:
    """What one node says of itself. `volume` is None unless its labels name one place."""

    volume: bytes | None
    slot: int
    fragments: Mapping[str, Described]


# By slot.
Look: TypeAlias = Mapping[int, Inventory]


def take_inventory(node: Computing) -> Inventory:
    fragments: dict[str, Described] = {}
    after = ""
    for _ in range(_MAX_PAGES):
        page = node.compute("describe", after, Description, _PAGE_TIMEOUT_S)
        for each in page.fragments:
            if each.name <= after or parse_name(each.name) is None:
                raise BackendError("its description of its fragments makes no sense")
            fragments[each.name], after = each, each.name
        if not page.more:
            places = {match.groups() for name in page.labels if (match := _LABEL.fullmatch(name))}
            if len(places) != 1:
                return Inventory(None, -1, fragments)
            volume, slot = places.pop()
            return Inventory(bytes.fromhex(volume), int(slot, 16), fragments)
    raise BackendError("its description of its fragments does not end")


def holders(stripe: Stripe, look: Look) -> dict[int, Described]:
    """By index, the fragments said to be in place, including those with a damaged header."""
    found = {}
    for index, slot in enumerate(stripe.placement):
        described = look[slot].fragments.get(stripe.name(index)) if slot in look else None
        if described is not None and described.stripe in (stripe, None):
            found[index] = described
    return found


def vouched(look: Look, volume: bytes) -> list[Stripe]:
    """Stripes that enough nodes describe alike to rebuild them, and never one node of several."""
    votes: Counter[Stripe] = Counter()
    for slot, inventory in look.items():
        for name, described in inventory.fragments.items():
            stripe, parsed = described.stripe, parse_name(name)
            if (
                stripe is not None
                and parsed is not None
                and stripe.volume == volume
                and (stripe.id, stripe.is_commit) == (parsed.stripe_id, parsed.is_commit)
                and stripe.placement[parsed.index : parsed.index + 1] == (slot,)
                and _is_possible(stripe, len(look))
            ):
                votes[stripe] += 1
    best: dict[str, Stripe] = {}
    for stripe, count in votes.most_common():
        if count >= max(2, stripe.layout.needed):
            best.setdefault(stripe.name(0), stripe)
    return sorted(best.values(), key=lambda stripe: stripe.id)


def settled(stripes: list[Stripe]) -> set[Stripe]:
    """Those that their writer went on from: only the last few can be a crash's leftovers."""
    later: dict[int, int] = defaultdict(int)
    done = set()
    for stripe in sorted(stripes, key=lambda stripe: -stripe.id):
        term = term_of(stripe.id)
        if later[term] >= IN_FLIGHT_STRIPES:
            done.add(stripe)
        # A commit waits for the stripes before it.
        later[term] += IN_FLIGHT_STRIPES if stripe.is_commit else 1
    return done


def _is_possible(stripe: Stripe, node_count: int) -> bool:
    try:
        stripe.layout.check()
    except StrewfsError:
        return False
    width, slot_count = stripe.layout.width, len(set(stripe.placement))
    return (
        len(stripe.placement) == width
        and (slot_count == width or slot_count == node_count == 1)
        and 0 < stripe.payload_bytes <= MAX_PAYLOAD_BYTES
    )
