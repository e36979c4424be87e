"""Giving a backend's slot to another place.

The new place's label says how far that has come, so a killed run can be named and resumed:

1. `copying`: the old place keeps the slot, and if it answers, its fragments are copied.
2. `rebuilding`: the new place has the slot. The old label is retired, and the rest is rebuilt.
3. `done`.
"""

import contextlib
from dataclasses import replace
from functools import partial
from pathlib import Path

from backends import locate
from backends.protocol import BackendError, StrewfsError
from backends.safeguard import safeguard
from dispersal.admin import membership
from dispersal.admin.new_place import prepare_successor
from dispersal.admin.wiping import wipe
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.base.settings import public_place
from dispersal.base.text import native_path, printable, size_text
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.commits.admission import Refused
from dispersal.fragments import fragment
from dispersal.local.listed_places import ListedPlaces
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import MAX_INCARNATION, Arrival, Label, retire_label
from dispersal.members.member import Member
from dispersal.members.trust import LabelForm
from verify.repair import other_writers
from verify.repair.copying import copy_fragments
from verify.repair.rebuild import rebuild_backend


def find_old(volume: Volume, name: str, url: str) -> Member:
    """The backend that a user means by OLD, also once the volume file has let go of it."""
    backend_set = volume.backend_set
    holder = next((member for member in backend_set.members if _is_at(member, url)), None)
    arrival = holder and backend_set.arrival_at(holder.url)
    if holder and arrival and not name.startswith("slot:"):
        place = locate.place_of(locate.normalise(name, Path("/")))
        if locate.place_of(native_path(arrival.replaces)) == place:
            return holder
    try:
        return membership.find_member(volume, name, Path("/"))
    except StrewfsError as error:
        if holder is None:
            raise
        raise StrewfsError(f"{error}. The backend that leaves comes first: OLD NEW") from None


def replace_backend(
    volume: Volume,
    old: Member,
    url: str,
    listed: ListedPlaces,
    progress: Progress = no_progress,
    *,
    whoever_holds_it: bool = False,
) -> list[str]:
    """Returns warnings.

    With `whoever_holds_it`, `old` may have a successor that is out of reach, and that one goes.
    """
    backend_set, slot = volume.backend_set, _slot_of(volume, old)
    holder = backend_set.by_slot[slot]
    if holder.url != old.url and not (_is_at(holder, url) or _is_at(old, url)):
        raise StrewfsError(
            f"slot {slot} is held by {holder.url} and not by {old.url}; name that one as OLD"
        )
    if not backend_set.can_write_labels:
        raise StrewfsError(f"no label can be signed: {volume.admission.closed}")
    if volume.writer is not None:
        volume.writer.wake()
    other_writers.require_current(volume)
    warnings = prepare_successor(backend_set, url, holder)
    _require_room(volume, url, slot)
    backend_set.probe(backend_set.members + backend_set.strangers)
    holder = backend_set.by_slot[slot]
    is_meant = whoever_holds_it or _was_begun_at(backend_set, slot, url)
    if backend_set.is_replaced(holder) and not is_meant:
        raise StrewfsError(
            f"{holder.url} has been replaced already, so this volume file is out of date. Name the "
            f"present backends with `strewfs attach`; only if its successor is gone for good, "
            f"name slot:{slot} as OLD"
        )
    if not is_meant:
        membership.require_last_place(volume, holder)
    if not (_is_at(holder, url) and _holds_label(backend_set, holder)):
        if volume.settings.single_provider and not holder.online:
            raise StrewfsError(
                f"{holder.url} is the only backend, so its successor can be filled from nowhere "
                f"else, and it cannot be read: {holder.fault}. Nothing was changed; bring it back"
            )
        warnings += other_writers.warn_of_writer(volume, holder)
        holder = _hand_over(volume, holder, url, listed, progress)
    standby = _retire_others(backend_set, holder)
    # Nothing reaches the old place any more, so a later writer cannot have left more there.
    other_writers.require_current(volume)
    _admit(volume)
    is_whole = rebuild_backend(volume, backend_set.by_slot[slot], standby, progress)
    if not is_whole:
        warnings.append("other damage is left; see: strewfs verify")
    other_writers.require_current(volume)
    _finish(volume, backend_set.by_slot[slot])
    _let_go(backend_set, slot, old, listed)
    if volume.head_status.may_lack_commits:
        if standby is not None:
            raise StrewfsError(
                f"{url} has taken the slot, but the newest commits are in doubt, and {standby.url} "
                "may hold their only copy. Keep it. Follow `strewfs status` until the doubt is "
                "gone, then run this command again"
            )
        warnings.append(
            "the old disk may hold commits that the new one could not be given; if it "
            "comes back, name it beside the others with `strewfs attach`"
        )
    elif standby is not None and _was_replaced_by(backend_set, holder, standby):
        # Where a stripe has nothing to spare, nothing shows whether its copy is right.
        # And a writer elsewhere may have sent it more than the catalog here knows of.
        is_spare = is_whole and not other_writers.term_elsewhere(volume)
        fate = "erase it" if is_spare else "keep it until `strewfs verify --level full` passes"
        warnings.append(
            printable(f"{standby.url} is no longer used and still holds its fragments; {fate}")
        )
    if volume.writer is not None:
        with contextlib.suppress(Refused):
            volume.writer.note_present_places()
    return warnings


def _is_at(member: Member, url: str) -> bool:
    return locate.place_of(member.url) == locate.place_of(url)


def _was_begun_at(backend_set: BackendSet, slot: int, url: str) -> bool:
    """Whether the labels may have given the slot up for `url`, in a run that was then killed."""
    label = backend_set.label_at(url)
    wanted = (slot, backend_set.form.incarnation(slot))
    return label is not None and label.is_copying and (label.slot, label.incarnation) == wanted


def _holds_label(backend_set: BackendSet, member: Member) -> bool:
    identity = backend_set.identity_at(member.url)
    is_labelled = identity is not None and identity.incarnation is not None
    return member.online and is_labelled and not backend_set.is_replaced(member)


def _slot_of(volume: Volume, place: Member) -> int:
    identity, slot = volume.backend_set.identity_at(place.url), place.slot
    if slot < 0 and identity and identity.volume == volume.backend_set.volume:
        slot = identity.slot
    if slot not in volume.settings.slots:
        raise StrewfsError(f"{place.url} holds no slot of this volume; name it as slot:N")
    return slot


@safeguard("room-on-new-disk")
def _require_room(volume: Volume, url: str, slot: int) -> None:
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


def _hand_over(
    volume: Volume, old: Member, url: str, listed: ListedPlaces, progress: Progress
) -> Member:
    backend_set, slot = volume.backend_set, old.slot
    if (incarnation := backend_set.form.incarnation(slot) + 1) > MAX_INCARNATION:
        raise StrewfsError(f"slot {slot} cannot be replaced again; use `backend add` and `remove`")
    form = replace(
        backend_set.form, version=2, incarnations=backend_set.form.merged({slot: incarnation})
    )
    replaces, is_source = public_place(old.url), old.online and not _is_at(old, url)
    if not _is_at(old, url):
        # Before any other label changes, so that a run that ends early has left its mark.
        label = _label(backend_set, form, slot, Arrival("copying", replaces, fragment.MAX_TERM))
        new = backend_set.add_place(url, label)
        listed.add(url)
        try:
            copy_fragments(volume, old, new, progress)
        except BackendError as error:
            wipe(backend_set, new)
            listed.drop([url])
            backend_set.forget(new)
            raise StrewfsError(f"{error}. {old.url} keeps its slot; name another place") from None
    if not is_source or backend_set.is_replaced(old):
        # The slot's holder cannot be retired, so the others must know before the new one counts.
        backend_set.set_form(form)
        backend_set.heal_labels()
    other_writers.require_current(volume)
    # Listed before it counts, so that no kill leaves a member that the volume file lacks.
    listed.add(url, before=old.url)
    backend_set.add_place(
        url, _label(backend_set, form, slot, Arrival("rebuilding", replaces, fragment.MAX_TERM))
    )
    backend_set.set_form(form)
    if not (is_source or _is_at(old, url)):
        _let_go(backend_set, slot, old, listed)
    return backend_set.by_slot[slot]


def _let_go(backend_set: BackendSet, slot: int, old: Member, listed: ListedPlaces) -> None:
    """Of the slot's earlier holders and would-be ones, unless they may hold what this one lacks."""
    needed = {each.url for each in backend_set.predecessors()}
    arrival = backend_set.arrival_at(backend_set.by_slot[slot].url)
    earlier = {public_place(old.url), arrival.replaces if arrival else ""}

    def is_of_slot(url: str) -> bool:
        if (identity := backend_set.identity_at(url)) is None:
            return public_place(url) in earlier
        return (identity.volume, identity.slot) == (backend_set.volume, slot) or url == old.url

    done = [p for p in backend_set.strangers if p.url not in needed and is_of_slot(p.url)]
    listed.drop([place.url for place in done])
    for place in done:
        backend_set.forget(place)


def _label(backend_set: BackendSet, form: LabelForm, slot: int, arrival: Arrival) -> Label:
    return form.label(slot, backend_set.settings, backend_set.master, arrival)


def _retire_others(backend_set: BackendSet, holder: Member) -> Member | None:
    """Tell every label who has the slot now. Returns an earlier holder that can still be read."""
    standby = None
    # Some may be the new place under other names, and then have its label by now.
    backend_set.probe([holder, *backend_set.strangers])
    # The one that it has replaced comes last, and so is the one that is returned.
    for place in sorted(backend_set.strangers, key=partial(_was_replaced_by, backend_set, holder)):
        found = backend_set.identity_at(place.url)
        if found and (found.volume, found.slot) == (backend_set.volume, holder.slot):
            is_earlier = (found.incarnation or 0) < backend_set.form.incarnation(holder.slot)
            if is_earlier and not place.lagging:
                standby = backend_set.as_source(place.url, holder.slot)
                if not found.retired:
                    retire = partial(retire_label, backend_set.current_label(holder))
                    backend_set.ask([place], retire, 1, deadline_s=15)
    backend_set.heal_labels()
    return standby


def _was_replaced_by(backend_set: BackendSet, holder: Member, place: Member) -> bool:
    arrival = backend_set.arrival_at(holder.url)
    return arrival is not None and arrival.replaces == public_place(place.url)


def _admit(volume: Volume) -> None:
    """From here on a writer sends its fragments to the new place."""
    if volume.writer is not None:
        volume.writer.revive()
        # Rebuilding needs no quorum, and may be what brings it back.
        with contextlib.suppress(Refused):
            volume.sync()


def _finish(volume: Volume, new: Member) -> None:
    backend_set, head = volume.backend_set, volume.head_status
    arrival = backend_set.arrival_at(new.url)
    if arrival is not None and arrival.stage != "done":
        # It has all that the catalog knows of. Only where that may not be all is it no witness.
        has_left_out = volume.writer is None and head.warnings
        blind_through = arrival.blind_through
        if not (head.may_lack_commits or has_left_out):
            blind_through = other_writers.term_elsewhere(volume)
        done = Arrival("done", arrival.replaces, blind_through)
        backend_set.add_place(new.url, _label(backend_set, backend_set.form, new.slot, done))
