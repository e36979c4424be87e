"""Whether a place may become a backend: it is empty, or was begun by this very change.

What lies on any other could come to count as the volume's without ever having been written by it.
"""

import contextlib
from collections.abc import Callable

from backends import locate
from backends.protocol import Backend, StrewfsError
from backends.safeguard import safeguard
from dispersal.commits.lease import LEASE_PREFIX, list_marks
from dispersal.fragments import fragment
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import Identity, Label, identify
from dispersal.members.member import Member

_NAMES_LOOKED_AT = 100
_PROBE_DEADLINE_S = 15.0


def prepare_addition(backend_set: BackendSet, url: str, slot: int) -> list[str]:
    """Returns warnings."""
    return _prepare(backend_set, url, slot, lambda label: slot not in label.settings.slots, None)


def prepare_successor(backend_set: BackendSet, url: str, leaving: Member) -> list[str]:
    """Returns warnings. `url` may be where `leaving` is."""
    return _prepare(backend_set, url, leaving.slot, lambda label: label.is_copying, leaving)


def holds_objects(backend: Backend) -> bool:
    """Fragments or leases, of whichever volume. Other people's files do not count."""
    prefixes = (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX)
    entries = (entry for each in prefixes for entry in backend.list(each, "", _NAMES_LOOKED_AT))
    return any(fragment.parse_name(entry.name) for entry in entries) or bool(list_marks(backend))


def _prepare(
    backend_set: BackendSet,
    url: str,
    slot: int,
    is_unfinished: Callable[[Label], bool],
    leaving: Member | None,
) -> list[str]:
    _require_apart(backend_set, url, leaving)
    world = backend_set.world
    with contextlib.closing(Member(url, world.open_backend(url), world)) as place:
        answers = backend_set.ask([place], _prepare_and_look, 1)
        for error in answers.errors.values():
            raise StrewfsError(f"cannot use {url}: {error}")
        warnings, identity, has_objects = answers.results[place]
        if identity is not None and identity.volume != backend_set.volume:
            raise StrewfsError(f"{url} holds data of another volume; name an empty place")
        if identity is not None and identity.slot != slot:
            raise _refusal(backend_set, place, identity, has_objects)
        if leaving is not None and _is_same_spelling(leaving.url, url):
            return warnings
        _require_unused(backend_set, place, identity, has_objects, is_unfinished)
    return warnings


def _prepare_and_look(backend: Backend) -> tuple[list[str], Identity | None, bool]:
    return backend.prepare(), identify(backend), holds_objects(backend)


def _require_apart(backend_set: BackendSet, url: str, leaving: Member | None) -> None:
    for member in backend_set.members:
        if member is not leaving and _is_same_spelling(member.url, url):
            raise StrewfsError(f"{url} is already a backend of this volume; name another place")
        if locate.are_nested(member.url, url):
            raise StrewfsError(
                f"{url} and {member.url} lie one inside the other; name another place"
            )


@safeguard("new-place-unused")
def _require_unused(
    backend_set: BackendSet,
    place: Member,
    identity: Identity | None,
    has_objects: bool,
    is_unfinished: Callable[[Label], bool],
) -> None:
    if identity is None and not has_objects:
        return
    # A change lists its new place before it stores more than the label there. A change that was
    # made to a copy of the volume has listed it in that copy's file.
    is_listed = any(_is_same_spelling(each.url, place.url) for each in backend_set.strangers)
    label = identity.label if identity else None
    if not (label and is_unfinished(label) and (is_listed or not has_objects)):
        raise _refusal(backend_set, place, identity, has_objects)


def _refusal(
    backend_set: BackendSet, place: Member, identity: Identity | None, has_objects: bool
) -> StrewfsError:
    url, unchanged = place.url, "Nothing was changed"
    if identity is None:
        return StrewfsError(
            f"{url} holds fragments of some volume, and no label. {unchanged}; name an empty place"
        )
    holder = backend_set.by_slot.get(identity.slot)
    if holder is not None and holder.writable and _is_same_store(backend_set, holder, place):
        return StrewfsError(
            f"{url} and {holder.url} are one store under two names, so erase neither. "
            f"{unchanged}; to use the new name, give it to `strewfs attach` in place of the old"
        )
    if not has_objects:
        return StrewfsError(
            f"{url} holds only a label of this volume. {unchanged}; unless another command is "
            "just taking it in, erase it, or name an empty place"
        )
    if identity.label and identity.label.is_copying:
        return StrewfsError(
            f"{url} was being filled to take slot {identity.slot}. {unchanged}; name an empty "
            "place. To finish that, name it with `strewfs attach` and follow `strewfs status`"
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


def _is_same_spelling(one: str, other: str) -> bool:
    return locate.place_of(one) == locate.place_of(other)
