"""Writing labels. Each is written only after a look at the one that it takes the place of."""

from collections.abc import Iterable
from functools import partial

from backends.protocol import Backend, BackendError, StrewfsError, WrongBackend
from backends.safeguard import safeguard
from dispersal.base.configuration import Change, Configuration
from dispersal.configuring.earlier_formats import EarlierLabel
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import (
    AnyLabel,
    Identity,
    identify,
    identify_with_commits,
    label_prefix,
    write_label,
)
from dispersal.members.member import Member, gather
from dispersal.members.read_only import ReadOnly
from dispersal.members.seating import Standing


def heal(backend_set: BackendSet, members: Iterable[Member]) -> list[Member]:
    """Give the present label to those of `members` whose own is damaged or old; returns them."""
    roster, present = backend_set.roster, backend_set.configuration
    due = [
        member
        for member in members
        if member.online and not member.lagging
        if member.label_fault
        or (not member.read_only and roster.standing_at(member.url) is Standing.BEHIND)
    ]
    if backend_set.trust.key is None:
        due = [member for member in due if member.read_only is ReadOnly.UNLABELLED]
    if not roster.is_pinned and backend_set.trust.unlocked not in (None, present.wrapped_key):
        # They may be the last that this host's passphrase opens.
        due = [member for member in due if member.url not in roster.labels()]
    errors = publish(backend_set, due, present, max(1, len(due) // 2))
    for member in errors if roster.is_pinned else ():
        backend_set.write_failed(member, errors[member])
    if due:
        roster.adopt()
    return [member for member in due if member not in errors]


def publish(
    backend_set: BackendSet, members: list[Member], configuration: Configuration, enough: int
) -> dict[Member, BackendError]:
    """`configuration` is the present one, or the next. Returns what went wrong."""
    places, calls = backend_set.roster.places, {}
    for member in members:
        label = _label_for(backend_set, member, configuration)
        place = places.by_url.get(member.url, member)
        calls[member] = place, place.call(partial(_relabel, backend_set, label, False), urgent=True)
    answers = gather(calls, enough)
    for member, identity in answers.results.items():
        places.found(member.url, identity)
    return answers.errors


@safeguard("old-label-retired")
def retire(backend_set: BackendSet, old: Member) -> None:
    """No host writes to it again, and one that knows only it learns where its slot has gone."""
    places, label = (
        backend_set.roster.places,
        _label_for(backend_set, old, backend_set.configuration),
    )
    place, identity = places.by_url.get(old.url), places.identities.get(old.url)
    if place and identity and not identity.retired:
        answers = backend_set.ask([place], partial(_relabel, backend_set, label, True), 1, 15)
        if retired := answers.results.get(place):
            places.found(old.url, retired)


def label_new_place(
    backend_set: BackendSet, url: str, change: Change, seen: Identity | None
) -> None:
    """`seen` is what the place held when it was found fit."""
    label = backend_set.trust.label(change.slot, change.incarnation, backend_set.configuration)

    def write(backend: Backend) -> Identity:
        found = identify(backend)
        if (found and found.names) != (seen and seen.names):
            raise WrongBackend("another command has just given it a label")
        if found and found.names:
            return write_label(backend, label, found)
        prefix = label_prefix(backend_set.volume, change.slot, change.incarnation)
        return write_label(backend.bound_to(prefix), label)

    place = backend_set.roster.places.add(url)
    answers = backend_set.ask([place], write, 1)
    for error in answers.errors.values():
        raise StrewfsError(f"cannot label {url}: {error}")
    backend_set.roster.places.found(url, answers.results[place])
    backend_set.roster.adopt()


def require_ours(
    backend_set: BackendSet, member: Member | AnyLabel, found: Identity | None
) -> None:
    """That the place is still that member, and has nothing that we have not."""
    if found is None or found.retired or found.too_new:
        raise WrongBackend("is no longer the backend that it was")
    is_same = found.incarnation in (None, member.incarnation) and found.slot == member.slot
    if found.volume != backend_set.volume or not is_same:
        raise WrongBackend("holds another backend's data")
    if backend_set.roster.standing_of(found) in (Standing.AHEAD, Standing.APART):
        raise WrongBackend("has a label that we know nothing of")


def _label_for(backend_set: BackendSet, member: Member, configuration: Configuration) -> AnyLabel:
    trust = backend_set.trust
    earlier = [
        label
        for label in backend_set.roster.labels().values()
        if isinstance(label, EarlierLabel) and not label.is_incoming
    ]
    if configuration.is_converted and earlier:
        newest = max(earlier, key=lambda label: label.configuration.number)
        return newest.for_member(member.slot, member.incarnation, trust.master, trust.key)
    return trust.label(member.slot, member.incarnation, configuration)


def _relabel(backend_set: BackendSet, label: AnyLabel, retired: bool, backend: Backend) -> Identity:
    found = identify(backend)
    if found and backend_set.roster.standing_of(found) is Standing.BEHIND:
        found = identify_with_commits(backend)
    require_ours(backend_set, label, found)
    bound = backend.bound_to(label_prefix(backend_set.volume, label.slot, label.incarnation))
    return write_label(bound, label, found, retired=retired)
