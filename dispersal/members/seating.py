"""Which place holds which slot, from what each says it is. No I/O."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from backends.safeguard import safeguard
from dispersal.base.configuration import Configuration, public_place
from dispersal.members.label import Identity
from dispersal.members.read_only import ReadOnly

NOT_AUTHENTIC = "label is not authentic"
OUT_OF_DATE = "label is out of date"


class Standing(enum.Enum):
    """Of a place's label, against the configuration that holds."""

    CURRENT = enum.auto()
    BEHIND = enum.auto()
    # Only for a writer, which follows no other.
    AHEAD = enum.auto()
    # Of another branch.
    APART = enum.auto()
    # Damaged, missing or not believed. The place is known by its name alone.
    UNPROVEN = enum.auto()


@dataclass(frozen=True, slots=True)
class Seating:
    # By slot, its place, and why that may only be read.
    seated: dict[int, tuple[str, ReadOnly | None]] = field(default_factory=dict)
    # The other places that may hold fragments of a slot, with that slot. The latest come first.
    standbys: dict[str, int] = field(default_factory=dict)
    # Why each place that is not seated is not.
    objections: dict[str, str] = field(default_factory=dict)


@safeguard("replaced-disk-only-read")
def assign(
    identities: Mapping[str, Identity],
    standings: Mapping[str, Standing],
    holders: Mapping[int, str],
    configuration: Configuration,
    listed: Sequence[str],
) -> Seating:
    """`holders` are the places now online in each slot.

    The order in which the volume file has `listed` them settles only a tie between two copies.
    """
    by_position = dict(zip(configuration.slots, listed, strict=False))

    def precedence(url: str) -> tuple[int, ...]:
        identity = identities[url]
        return (
            bool(_why_read_only(identity, standings[url], configuration)),
            standings[url] is Standing.UNPROVEN,
            -(identity.incarnation or 0),
            holders.get(identity.slot) != url,
            not is_recorded(configuration, identity.slot, url),
            by_position.get(identity.slot) != url,
        )

    seating = Seating()
    for url in sorted(identities, key=precedence):
        identity, slot = identities[url], identities[url].slot
        read_only = _why_read_only(identity, standings[url], configuration)
        objection, may_be_read = _objection(url, identity, standings[url], configuration)
        if not objection and slot in seating.seated:
            may_be_read = read_only is ReadOnly.REPLACED
            relation = "has been replaced by" if may_be_read else "is a second copy of"
            objection = f"{relation} {seating.seated[slot][0]}"
        if not objection:
            seating.seated[slot] = url, read_only
            continue
        seating.objections[url] = objection
        if may_be_read:
            seating.standbys[url] = slot
    return seating


def name_empty_slots(
    empty: Sequence[int],
    spare: Sequence[str],
    last_holders: Mapping[int, str],
    silent: set[str],
    configuration: Configuration,
) -> dict[int, str]:
    """Give each empty slot a spare place to be known by. This decides nothing but names."""
    incoming = {change.place for change in configuration.changes if change.stage == "copying"}
    names: dict[int, str] = {}
    for fits in (
        lambda slot, url: last_holders.get(slot) == url,
        lambda slot, url: is_recorded(configuration, slot, url),
        lambda slot, url: url in silent and public_place(url) not in incoming,
    ):
        for slot in empty:
            free = (url for url in spare if url not in names.values() and fits(slot, url))
            if slot not in names and (url := next(free, None)) is not None:
                names[slot] = url
    return names


def label_fault(url: str, identity: Identity, standing: Standing, present: Configuration) -> str:
    """Of a place that is seated. Empty if there is nothing to mend, or it must not be mended."""
    label, seat = identity.label, present.seat(identity.slot)
    if _why_read_only(identity, standing, present) in (ReadOnly.REPLACED, ReadOnly.OVERTAKEN):
        return ""
    was_replaced = identity.incarnation is None and seat and seat.attempts
    if was_replaced and not is_recorded(present, identity.slot, url):
        return ""  # It may be the disk that was replaced, which must not get the slot back.
    if label is None:
        return identity.fault
    if standing is Standing.UNPROVEN:
        return NOT_AUTHENTIC if label.signature else OUT_OF_DATE
    is_old = standing is Standing.BEHIND and label.configuration.content != present.content
    return OUT_OF_DATE if is_old else ""


def is_recorded(configuration: Configuration, slot: int, url: str) -> bool:
    """Whether that is where the slot was last seen."""
    return (seat := configuration.seat(slot)) is not None and seat.place == public_place(url)


def _why_read_only(
    identity: Identity, standing: Standing, configuration: Configuration
) -> ReadOnly | None:
    if identity.incarnation is None:
        return ReadOnly.UNLABELLED
    if standing is Standing.AHEAD:
        return ReadOnly.OVERTAKEN
    is_holder = (identity.slot, identity.incarnation) in configuration.holders
    return None if is_holder and not identity.retired else ReadOnly.REPLACED


def _objection(
    url: str, identity: Identity, standing: Standing, configuration: Configuration
) -> tuple[str, bool]:
    """And whether it may be read all the same."""
    slot, label = identity.slot, identity.label
    seat, change = configuration.seat(slot), configuration.change_of(slot)
    if identity.volume != configuration.volume:
        return f"belongs to another volume ({identity.volume.hex()})", False
    if identity.too_new:
        return identity.fault, False
    if standing is Standing.APART:
        return "belongs to a copy or another branch of this volume", False
    if seat is None and change:
        return f"is being {'added' if change.kind == 'add' else 'removed'}", change.kind != "add"
    if seat is None:
        return "is not a member of this volume (any more)", False
    # Earlier formats gave a place that was never taken in the same name as one that was.
    is_namesake = label and label.configuration.is_converted and label.is_incoming
    if (identity.incarnation or 0) > seat.incarnation or (
        is_namesake and (identity.incarnation or not is_recorded(configuration, slot, url))
    ):
        return f"was being filled to take slot {slot}", bool(identity.incarnation)
    return "", False
