"""Which place holds which slot, from what each says it is. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from backends.safeguard import safeguard
from dispersal.base.settings import Settings, public_place
from dispersal.members.label import Identity
from dispersal.members.trust import LabelForm

REPLACED = (
    "has been replaced, and is only read; if this volume file is out of date, "
    "write it anew with: strewfs attach"
)
UNLABELLED = "has lost its label, and is only read until that is healed"


@dataclass(frozen=True, slots=True)
class Assignment:
    url: str
    # Why it may only be read; empty for the slot's rightful holder.
    read_only: str = ""


@safeguard("replaced-disk-only-read")
def assign(
    identities: Mapping[str, Identity],
    believed: set[str],
    holders: Mapping[int, str],
    settings: Settings,
    form: LabelForm,
    listed: Sequence[str] = (),
) -> tuple[dict[int, Assignment], dict[str, str]]:
    """The slots that some place can serve, and why each other place serves none.

    `believed` are the places whose labels passed, and `holders` those now online in each slot.
    The order in which the volume file has `listed` them settles only a tie between two copies.
    """
    by_position = dict(zip(settings.slots, listed, strict=False))

    def precedence(url: str) -> tuple[bool, ...]:
        identity = identities[url]
        return (
            bool(_why_read_only(identity, form)),
            url not in believed,
            holders.get(identity.slot) != url,
            not is_recorded(settings, identity.slot, url),
            by_position.get(identity.slot) != url,
        )

    assigned: dict[int, Assignment] = {}
    objections: dict[str, str] = {}
    for url in sorted(identities, key=precedence):
        identity = identities[url]
        if objection := _objection(url, identity, settings):
            objections[url] = objection
        elif (holder := assigned.get(identity.slot)) is not None:
            replaced = _why_read_only(identity, form) == REPLACED
            relation = "has been replaced by" if replaced else "is a second copy of"
            objections[url] = f"{relation} {holder.url}"
        else:
            assigned[identity.slot] = Assignment(url, _why_read_only(identity, form))
    return assigned, objections


def name_empty_slots(
    empty: Sequence[int],
    spare: Sequence[str],
    last_holders: Mapping[int, str],
    silent: set[str],
    settings: Settings,
) -> dict[int, str]:
    """Give each empty slot a spare place to be known by. This decides nothing but names."""
    names: dict[int, str] = {}
    for fits in (
        lambda slot, url: last_holders.get(slot) == url,
        lambda slot, url: is_recorded(settings, slot, url),
        lambda slot, url: url in silent,
    ):
        for slot in empty:
            free = (url for url in spare if url not in names.values() and fits(slot, url))
            if slot not in names and (url := next(free, None)) is not None:
                names[slot] = url
    return names


def is_recorded(settings: Settings, slot: int, url: str) -> bool:
    """Whether that is where the slot was last seen."""
    return any((r.slot, r.place) == (slot, public_place(url)) for r in settings.slot_records)


def _why_read_only(identity: Identity, form: LabelForm) -> str:
    if identity.incarnation is None:
        return UNLABELLED
    is_current = identity.incarnation == form.incarnation(identity.slot)
    return "" if is_current and not identity.retired else REPLACED


def _objection(url: str, identity: Identity, settings: Settings) -> str:
    if identity.volume != settings.volume:
        return f"belongs to another volume ({identity.volume.hex()})"
    if identity.too_new:
        return identity.fault
    if identity.slot not in settings.slots:
        return "is not a member of this volume (any more)"
    if identity.label is not None and identity.label.is_copying:
        return f"is being filled to take slot {identity.slot}"
    # An addition that was cut short leaves such a label, and the next one takes the same slot.
    is_unconfirmed = identity.label and identity.slot not in identity.label.settings.slots
    if is_unconfirmed and not is_recorded(settings, identity.slot, url):
        return f"was being added, but slot {identity.slot} went to another place"
    return ""
