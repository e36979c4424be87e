"""Letting go of a place, and whether it is really unused. Operators erase what is called that."""

from backends.protocol import StrewfsError
from dispersal.admin.wiping import wipe
from dispersal.assembly.volume import Volume
from dispersal.local.listed_places import ListedPlaces
from dispersal.members.member import Member
from dispersal.members.seating import Standing


def let_go(volume: Volume, url: str, listed: ListedPlaces) -> bool:
    """True if it was erased. Nothing is done to a place that a slot is held or known by."""
    backend_set = volume.backend_set
    is_erased = url not in backend_set.urls and wipe(backend_set, url)
    if not any(member.url == url for member in backend_set.members):
        listed.drop([url])
        backend_set.roster.forget(url)
    return is_erased


def require_unused(volume: Volume, place: Member) -> None:
    """A place that holds no slot may still be read, or be the very store of one that does."""
    slot = volume.backend_set.roster.seating.standbys.get(place.url, -1)
    if (seat := volume.configuration.seat(slot)) and seat.blind_through:
        raise StrewfsError(
            f"{place.url} has been replaced, and may hold what its successor lacks. Nothing was "
            f"changed; first finish that by running `strewfs backend replace` again"
        )
    if twins := _possible_twins(volume, place):
        raise StrewfsError(
            f"{place.url} may be {' or '.join(twins)} under another name, so do not erase it. "
            "Nothing was changed. To remove that backend, name it as `status` does; to take only "
            "this name out of the volume file, use `strewfs attach`"
        )


def why_not_erase(volume: Volume, url: str, slot: int) -> str:
    """`slot` is the one that it has left, or -1. Empty if nothing speaks against it."""
    roster = volume.backend_set.roster
    roster.probe([url])
    if url not in roster.places.by_url:
        return "it is not in this volume file, so before you erase it see that no copy uses it"
    if (found := roster.identity_at(url)) is None:
        unseen = "it showed no label, so before you erase it see that no backend lies there"
        return unseen if slot < 0 else ""
    if roster.standing_of(found) is Standing.APART:
        return "that place holds a copy or another branch of this volume, and was left alone"
    if found.volume != roster.trust.volume or slot not in (-1, found.slot):
        return "that place now shows another backend, so do not erase it"
    if slot < 0 and url in roster.seating.standbys:
        return "keep it until `strewfs verify --level full` passes"
    return ""


def _possible_twins(volume: Volume, place: Member) -> list[str]:
    """The backends in use of which `place` may be a second name."""
    backend_set, roster = volume.backend_set, volume.backend_set.roster
    if (found := roster.identity_at(place.url)) is None:
        return volume.file_watch.unlisted_in_use()
    holder = backend_set.by_slot.get(found.slot)
    if holder is None or found.volume != backend_set.volume or found.retired:
        return []
    is_ours = roster.standing_of(found) is not Standing.APART
    return [holder.url] if is_ours and found.incarnation in (None, holder.incarnation) else []
