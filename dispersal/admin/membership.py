"""Naming a volume's backends, and saying what is unfinished about them."""

from typing import get_args

from backends import locate
from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Change, Kind, public_place
from dispersal.base.text import native_path
from dispersal.local.directories import once_listed
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member
from dispersal.members.seating import is_recorded


def find_member(volume: Volume, name: str) -> Member:
    """By URL or path, or as `slot:N`."""
    backend_set = volume.backend_set
    everyone = backend_set.members + backend_set.roster.strangers
    for member in sorted(everyone, key=lambda member: member.url != name):
        is_slot = member.slot >= 0 and name == f"slot:{member.slot}"
        if is_slot or locate.is_same_place(member.url, name):
            return member
    known = ", ".join(f"{member.url} (slot:{member.slot})" for member in backend_set.members)
    raise StrewfsError(f"{name} is not a backend of this volume, which has: {known}")


def url_of(volume: Volume, change: Change) -> str:
    """This host's name for the place that is coming or going."""
    roster, wanted = volume.backend_set.roster, (change.slot, change.incarnation)
    seated = [member for member in volume.backend_set.online() if not member.is_replaced]
    places = [*seated, *roster.incoming(), *volume.backend_set.standbys()]
    found = [each.url for each in places if (each.slot, each.incarnation) == wanted]
    found += [url for url in list(roster.places.by_url) if public_place(url) == change.place]
    return found[0] if found else native_path(change.place)


def silent_successor(backend_set: BackendSet, member: Member) -> Member | None:
    """Of a replaced backend that is read in its stead: the listed place that does not answer."""
    roster = backend_set.roster
    for place in roster.strangers if member.is_replaced else ():
        is_silent = roster.identity_at(place.url) is None
        if is_silent and is_recorded(backend_set.configuration, member.slot, place.url):
            return place
    return None


def unfinished_changes(volume: Volume) -> list[Change]:
    """The most urgent first."""
    configuration = volume.configuration
    changes = list(configuration.changes)
    # A reshape of an earlier format, or one whose end was given up with the commits that made it.
    layouts = {each.layout for each in volume.catalog.storage.shapes() if not each.is_commit}
    if layouts - {configuration.layout} and not configuration.change_of("reshape"):
        changes.append(Change("reshape", "moving"))
    return sorted(changes, key=lambda change: get_args(Kind).index(change.kind))


@safeguard("stale-file-seen")
def last_seen_elsewhere(volume: Volume, member: Member) -> str:
    """Where a slot that lacks its holder last had one, if this host has never heard of that."""
    seat, directory = volume.configuration.seat(member.slot), volume.state.directory
    if seat is None or (member.online and not member.is_replaced):
        return ""
    known = set(map(public_place, list(volume.backend_set.roster.places.by_url)))
    known |= {public_place(member.url), *(once_listed(directory) if directory else ())}
    return "" if seat.place in known else native_path(seat.place)


def require_last_place(volume: Volume, member: Member) -> None:
    """An old name must not stand for a sound backend that this host knows nothing of."""
    if member.is_replaced:
        raise StrewfsError(
            f"{member.url} has been replaced already, so this volume file is out of date. Name the "
            "present backends with `strewfs attach`; only if its successor is gone for good, "
            f"name it as slot:{member.slot}"
        )
    if elsewhere := last_seen_elsewhere(volume, member):
        raise StrewfsError(
            f"slot {member.slot} was last in use at {elsewhere} and not at {member.url}, so this "
            "volume file may be out of date. Name the present backends with `strewfs attach`; "
            f"only if that one is gone for good, name it as slot:{member.slot}"
        )
