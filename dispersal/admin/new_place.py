"""Whether a place may become a backend: it is empty, or was begun by this very change.

What lies on any other could come to count as the volume's without ever having been written by it.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from backends import locate
from backends.protocol import Backend, StrewfsError
from backends.safeguard import safeguard
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import public_place
from dispersal.base.text import size_text
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.fragments import fragment
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import Identity, identify_with_commits
from dispersal.members.marks import LEASE_PREFIX, list_marks
from dispersal.members.member import Member
from dispersal.members.seating import Standing

_NAMES_LOOKED_AT = 100
_PROBE_DEADLINE_S = 15.0


class Unusable(StrewfsError):
    """The place cannot be reached, or written to."""


@dataclass(frozen=True, slots=True)
class Found:
    warnings: list[str]
    identity: Identity | None
    has_objects: bool


def prepare(backend_set: BackendSet, url: str, leaving: Member | None) -> Found:
    """To take the slot of `leaving`, which may be at that very place, or else a new slot."""
    _require_apart(backend_set, url, leaving)
    world = backend_set.world
    with contextlib.closing(Member(url, world.open_backend(url), world)) as place:
        answers = backend_set.ask([place], _prepare_and_look, 1)
        for error in answers.errors.values():
            raise Unusable(f"cannot use {url}: {error}")
        found = answers.results[place]
        if found.identity is not None and found.identity.volume != backend_set.volume:
            raise StrewfsError(f"{url} holds data of another volume; name an empty place")
        if not _is_unused(backend_set, url, found, leaving):
            raise _refusal(backend_set, place, found.identity, found.has_objects)
    return found


@safeguard("room-on-new-disk")
def require_room(volume: Volume, url: str, slot: int) -> None:
    needed = bytes_by_slot(volume.catalog.storage.shapes())[slot]
    place = Member(url, volume.world.open_backend(url), volume.world)
    with contextlib.closing(place):
        space = volume.backend_set.ask([place], lambda b: b.space(), 1).results.get(place)
        if space is None or space.free_bytes >= needed:
            return
        # What an earlier run has put there needs no room again.
        listing = volume.backend_set.ask([place], lambda b: b.list(fragment.STRIPE_PREFIX), 1)
        there = sum(entry.size_bytes for entry in listing.results.get(place, ()))
    if space.free_bytes + there < needed:
        raise StrewfsError(
            f"{url} has no room: it has {size_text(space.free_bytes + there)} and slot {slot} "
            f"holds {size_text(needed)}. Nothing was changed; name a larger place"
        )


def holds_objects(backend: Backend) -> bool:
    """Fragments or leases, of whichever volume. Other people's files do not count."""
    prefixes = (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX)
    entries = (entry for each in prefixes for entry in backend.list(each, "", _NAMES_LOOKED_AT))
    return any(fragment.parse_name(entry.name) for entry in entries) or bool(list_marks(backend))


def _prepare_and_look(backend: Backend) -> Found:
    return Found(backend.prepare(), identify_with_commits(backend), holds_objects(backend))


def _require_apart(backend_set: BackendSet, url: str, leaving: Member | None) -> None:
    for member in backend_set.members:
        if member is not leaving and locate.is_same_place(member.url, url):
            raise StrewfsError(f"{url} is already a backend of this volume; name another place")
        if locate.are_nested(member.url, url):
            raise StrewfsError(
                f"{url} and {member.url} lie one inside the other; name another place"
            )


@safeguard("new-place-unused")
def _is_unused(backend_set: BackendSet, url: str, found: Found, leaving: Member | None) -> bool:
    roster, identity = backend_set.roster, found.identity
    is_in_place = leaving is not None and locate.is_same_place(leaving.url, url)
    if identity is None:
        return is_in_place or not found.has_objects
    is_of_slot = leaving is not None and identity.slot == leaving.slot
    if identity.label is None:
        change = roster.configuration.change_of(identity.slot)
        is_begun = change and change.stage == "copying" and change.place == public_place(url)
        return is_of_slot and bool(is_in_place or (is_begun and url in roster.places.by_url))
    is_ours = roster.standing_of(identity) in (Standing.CURRENT, Standing.BEHIND)
    if not (is_ours and identity.label.is_incoming):
        return False
    if not (found.has_objects or roster.configuration.change_of(identity.slot)):
        return True
    # A change lists its new place before it labels it. One that is not listed here may be in the
    # hands of the volume that this is a copy of.
    is_listed = any(locate.is_same_place(each.url, url) for each in roster.strangers)
    return is_listed and (is_of_slot or not (leaving or found.has_objects))


def _refusal(
    backend_set: BackendSet, place: Member, identity: Identity | None, has_objects: bool
) -> StrewfsError:
    url, unchanged = place.url, "Nothing was changed"
    if identity is None:
        return StrewfsError(
            f"{url} holds fragments of some volume, and no label. {unchanged}; name an empty place"
        )
    if backend_set.roster.standing_of(identity) is Standing.APART:
        return StrewfsError(
            f"{url} belongs to a copy or another branch of this volume, and may hold files that "
            f"this one lacks. {unchanged}; name an empty place"
        )
    holder = backend_set.by_slot.get(identity.slot)
    if holder is not None and holder.writable and _is_same_store(backend_set, holder, place):
        return StrewfsError(
            f"{url} and {holder.url} are one store under two names, so erase neither. "
            f"{unchanged}; to use the new name, give it to `strewfs attach` in place of the old"
        )
    if identity.label and identity.label.is_incoming:
        return StrewfsError(
            f"{url} was being filled to take slot {identity.slot}. {unchanged}; name an empty "
            "place. Only if that was begun for this very volume and not for one that it is a copy "
            "of, name it with `strewfs attach` and follow `strewfs status`"
        )
    if not has_objects:
        return StrewfsError(
            f"{url} holds only a label of this volume or a copy. {unchanged}; name an empty place"
        )
    return StrewfsError(
        f"{url} holds data of this volume (slot {identity.slot}), or of a copy of it. "
        f"{unchanged}; name an empty place. Only if it is that very backend, at a new place or "
        "unknown to this host, name it with `strewfs attach`; never a copy that has been in use"
    )


def _is_same_store(backend_set: BackendSet, ours: Member, other: Member) -> bool:
    """Whether what is written to `ours` shows in `other`, which is only read."""
    name = f"{LEASE_PREFIX}probe-{backend_set.world.random(8).hex()}"

    def succeeds(member: Member, work: Callable[[Backend], object]) -> bool:
        return bool(backend_set.ask([member], work, 1, _PROBE_DEADLINE_S).results)

    try:
        is_put = succeeds(ours, lambda backend: backend.put(name, [b"probe"]))
        return is_put and succeeds(other, lambda backend: backend.get(name, 0, 1))
    finally:
        succeeds(ours, lambda backend: backend.delete(name))
