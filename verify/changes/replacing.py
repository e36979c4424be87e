"""The work of a replacement: copying from the old place, rebuilding the rest, and letting go.

None of it takes the lease, so the volume can be mounted meanwhile.
"""

import contextlib
from dataclasses import dataclass

from backends.protocol import BackendError, StrewfsError
from dispersal.admin.membership import url_of
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Change, public_place
from dispersal.base.progress import Progress
from dispersal.base.text import printable
from dispersal.commits.admission import Refused
from dispersal.commits.chain import Chain
from dispersal.local.listed_places import ListedPlaces
from dispersal.members import labelling
from dispersal.members.member import DEADLINE_S, Member
from dispersal.members.seating import Standing
from verify.changes.copying import copy_fragments, read_back
from verify.changes.rebuild import rebuild_backend
from verify.ledger import recall_damage
from verify.passes.structure import catch_up


class NewPlaceFailed(StrewfsError):
    pass


@dataclass(frozen=True, slots=True)
class Rebuilt:
    # No commit can lie on the old place alone.
    has_all_commits: bool
    # No other damage is left, which might hide a wrong copy.
    is_sound: bool


def find_incoming(volume: Volume, change: Change) -> Member | None:
    roster, wanted = volume.backend_set.roster, (change.slot, change.incarnation)
    roster.probe()
    return next((m for m in roster.incoming() if (m.slot, m.incarnation) == wanted), None)


def copy(volume: Volume, change: Change, progress: Progress) -> None:
    if (new := find_incoming(volume, change)) is None:
        raise _out_of_reach(volume, change)
    try:
        copy_fragments(volume, volume.backend_set.by_slot[change.slot], new, progress)
    except BackendError as error:
        raise NewPlaceFailed(str(error)) from None
    # A place that has died just now must not take the slot from one that works.
    if find_incoming(volume, change) is None:
        raise _out_of_reach(volume, change)


def rebuild(volume: Volume, change: Change, listed: ListedPlaces, progress: Progress) -> Rebuilt:
    backend_set = volume.backend_set
    backend_set.roster.probe()
    new = backend_set.by_slot.get(change.slot)
    if new is None or not new.online or new.read_only:
        raise _out_of_reach(volume, change)
    for old in _standbys(volume, change):
        labelling.retire(backend_set, old)
    _let_go(volume, change, listed, keep={each.url for each in _standbys(volume, change)})
    if volume.writer is not None:
        volume.writer.revive()
        # Rebuilding needs no quorum, and may be what brings it back.
        with contextlib.suppress(Refused):
            volume.sync()
    has_all_commits = _knows_all_commits(volume)
    # A store that charges for reads has checked each upload against its hash.
    is_read = new.costly or read_back(volume, new, new, progress) is not None
    is_sound = rebuild_backend(volume, new, "full" if change.is_used else "signatures", progress)
    return Rebuilt(has_all_commits, is_sound and is_read)


def require_present_label(volume: Volume, change: Change) -> None:
    """A forced step may have reached no other backend."""
    new = volume.backend_set.by_slot[change.slot]
    if volume.backend_set.roster.standing_at(new.url) is not Standing.CURRENT or new.read_only:
        raise StrewfsError(
            f"{url_of(volume, change)} did not take its new label. Keep the old disk, put that "
            "right, and follow `strewfs status`"
        )


def part_with_old(volume: Volume, change: Change, listed: ListedPlaces, done: Rebuilt) -> list[str]:
    """Returns warnings. An old place stays in the volume file, and is read, while it may help."""
    warnings = ["other damage is left; see: strewfs verify"] * (not done.is_sound)
    roster = volume.backend_set.roster
    roster.probe(place.url for place in roster.strangers)
    old = [each.url for each in _standbys(volume, change)]
    warnings += [
        f"{place.url} belongs to another branch, and may hold files that this one lacks; keep it"
        for place in roster.strangers
        if roster.standing_at(place.url) is Standing.APART
    ]
    if done.has_all_commits and done.is_sound:
        _let_go(volume, change, listed, keep=set())
        unused = "is no longer used and still holds its fragments; erase it"
        return warnings + [f"{url} {unused}" for url in old]
    if not volume.head_status.may_lack_commits:
        again = "keep it until `strewfs verify --level full` passes, then run this command again"
        return warnings + [printable(f"{url} is only read from now on; {again}") for url in old]
    if old:
        raise StrewfsError(
            f"{url_of(volume, change)} has taken the slot, but the newest commits are in doubt, "
            f"and {old[0]} may hold their only copy. Keep it. Follow `strewfs status` until the "
            "doubt is gone, then run this command again"
        )
    return [
        *warnings,
        "the old disk may hold commits that the new one could not be given; if it "
        "comes back, name it beside the others with `strewfs attach`",
    ]


def may_hold_last_copies(volume: Volume, url: str, progress: Progress) -> bool:
    """False only if the volume has its full redundancy, and its member all that the place has."""
    backend_set, margins = volume.backend_set, volume.margins
    backend_set.roster.probe()
    if (slot := backend_set.roster.seating.standbys.get(url)) is None:
        return False
    recall_damage(volume)
    volume.survey(DEADLINE_S)
    is_whole = all(member.online and not member.is_replaced for member in backend_set.members)
    if not is_whole or min(margins.stored_bytes_by_margin(), default=0) < margins.full:
        return True
    holder = backend_set.by_slot.get(slot)
    place = next((each for each in backend_set.standbys() if each.url == url), None)
    return not (holder and place) or read_back(volume, holder, place, progress) != 0


def _standbys(volume: Volume, change: Change) -> list[Member]:
    return [each for each in volume.backend_set.standbys() if each.slot == change.slot]


def _knows_all_commits(volume: Volume) -> bool:
    """Asked once the slot has changed hands, after which none can reach the old place."""
    if volume.writer is not None:
        return True
    if volume.head_status.may_lack_commits or volume.head_status.warnings:
        return False
    catch_up(volume)
    position, listing = volume.catalog.position, Chain(volume.reader, volume.world)
    route = next(listing.route(position), None)
    if route is None or route.in_doubt or route.head_id != position.commit_id:
        return False
    return not listing.may_hide_a_commit(route.head_id)


def _let_go(volume: Volume, change: Change, listed: ListedPlaces, keep: set[str]) -> None:
    """Of the other places of the slot."""
    roster, seat = volume.backend_set.roster, volume.configuration.seat(change.slot)

    def is_of_slot(url: str) -> bool:
        found = roster.identity_at(url)
        if found and (found.volume, found.slot) == (roster.trust.volume, change.slot):
            return True
        return seat is not None and public_place(url) == seat.replaces

    done = [each.url for each in roster.strangers if each.url not in keep and is_of_slot(each.url)]
    listed.drop(done)
    for url in done:
        roster.forget(url)


def _out_of_reach(volume: Volume, change: Change) -> StrewfsError:
    return StrewfsError(
        f"{url_of(volume, change)} was to take slot {change.slot}, and does not show its label. "
        "Bring it back or name it with `strewfs attach`, and run this command again; or name "
        f"another place for slot:{change.slot}"
    )
