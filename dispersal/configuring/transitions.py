"""Every way in which a configuration changes. Each takes the present one, and gives the next.

    add        copying ──────────────► the place has a new slot
    replace    copying ─► rebuilding ─► done        the slot changes hands between the two
    remove     moving ──► wiping ─────► done        the slot ends between the two
    reshape    moving ────────────────► done        new data has the new code from the start
    rebalance  moving ────────────────► done

One step adds, drops or hands over at most one slot, so a majority before it meets one after it.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.base.configuration import MAX_INCARNATION, Change, Configuration, Seat, public_place
from dispersal.base.text import native_path
from dispersal.fragments.fragment import MAX_TERM

Transition: TypeAlias = Callable[[Configuration], Configuration]


class Overruled(StrewfsError):
    """Another command has changed what this one was about."""


def opened(present: Configuration, term: int) -> Configuration:
    seats = (replace(s, blind_through=min(s.blind_through, term - 1)) for s in present.seats)
    return replace(present, seats=tuple(seats), writer_term=term)


def with_places(present: Configuration, urls: Mapping[int, str]) -> Configuration:
    """The backends at `urls`, by slot, must hold `present`."""
    for seat in present.seats:
        if seat.slot in urls and (place := public_place(urls[seat.slot])) != seat.place:
            holder = (seat.slot, seat.incarnation)
            moves = (*(m for m in present.moves if m[:2] != holder), (*holder, present.number))
            present = replace(_with_seat(present, replace(seat, place=place)), moves=moves)
    return present


def begin_addition(present: Configuration, url: str) -> Configuration:
    """It takes the place of one that was left unfinished, which has stored nothing."""
    if present.single_provider:
        raise StrewfsError("a single-provider volume has one backend; create a new volume instead")
    change = Change("add", "copying", present.next_slot, place=public_place(url))
    others = tuple(each for each in present.changes if each.kind != "add")
    wanted = replace(present, changes=(*others, change), next_slot=present.next_slot + 1)
    advance(wanted, change).check()
    return wanted


def begin_replacement(
    present: Configuration, old: Seat, url: str, is_used: bool, bytes_per_s: int | None
) -> Configuration:
    """It ends any other change to that slot, so that a dead disk can always be replaced."""
    seat = _still(present, old)
    if (incarnation := seat.attempts + 1) > MAX_INCARNATION:
        raise StrewfsError(
            f"slot {seat.slot} cannot be replaced again; use `backend add` and `remove`"
        )
    place, present = public_place(url), _with_seat(present, replace(seat, attempts=incarnation))
    change = Change("replace", "copying", seat.slot, incarnation, place, is_used)
    return _with_change(present, change, bytes_per_s)


def begin_rebuilding(present: Configuration, old: Seat, bytes_per_s: int | None) -> Configuration:
    """Of a backend that has its slot already."""
    seat, begun = _still(present, old), present.change_of(old.slot)
    if begun is None or begun.stage != "rebuilding":
        begun = Change("replace", "rebuilding", seat.slot, seat.incarnation, seat.place)
    return _with_change(present, begun, bytes_per_s)


def resume(present: Configuration, begun: Change, bytes_per_s: int | None) -> Configuration:
    return _with_change(present, _still_wanted(present, begun), bytes_per_s)


def begin_removal(present: Configuration, old: Seat, bytes_per_s: int | None) -> Configuration:
    seat, layout = _still(present, old), present.layout
    if (begun := present.change_of(seat.slot)) and begun.stage == "copying":
        raise StrewfsError(
            f"{describe(begun)} is under way. Finish it, or give it up with `strewfs cancel`"
        )
    if (left := len(present.staying - {seat.slot})) < layout.width:
        raise StrewfsError(
            f"{layout} needs {layout.width} backends, and {left} would be left; "
            "use `backend replace`, or first `backend add` or `reshape`"
        )
    change = Change("remove", "moving", seat.slot, seat.incarnation, seat.place)
    return _with_change(present, change, bytes_per_s)


def begin_reshape(present: Configuration, k: int, m: int, bytes_per_s: int | None) -> Configuration:
    if present.layout.binary:
        raise StrewfsError("a binary code has one shape; create a new volume and copy the files")
    earlier = (present.layout.k, present.layout.m)
    change = present.change_of("reshape") or Change("reshape", "moving", earlier=earlier)
    wanted = replace(present, layout=replace(present.layout, k=k, m=m))
    wanted.check()
    return _with_change(wanted, change, bytes_per_s)


def begin_rebalance(present: Configuration, bytes_per_s: int | None) -> Configuration:
    return _with_change(present, Change("rebalance", "moving"), bytes_per_s)


def advance(present: Configuration, done: Change, has_all_commits: bool = False) -> Configuration:
    """The work of its stage is done. `has_all_commits` is said of a place that was rebuilt."""
    change, seat = _still_wanted(present, done), present.seat(done.slot)
    if change.kind == "add":
        present = replace(present, seats=(*present.seats, Seat(change.slot, change.place)))
    elif change.stage == "copying" and seat:
        taken = replace(
            seat,
            place=change.place,
            incarnation=change.incarnation,
            replaces=seat.place,
            predecessor=None if seat.blind_through else seat.incarnation,
            blind_through=present.writer_term or MAX_TERM,
        )
        change = replace(change, stage="rebuilding")
        return _with_change(_with_seat(present, taken), change, change.bytes_per_s)
    elif change.stage == "rebuilding" and seat and has_all_commits:
        present = _with_seat(present, replace(seat, predecessor=None, blind_through=0))
    elif change.kind == "remove" and seat:
        present = replace(present, seats=tuple(each for each in present.seats if each != seat))
        return _with_change(present, replace(change, stage="wiping"), change.bytes_per_s)
    return _without(present, change)


def give_up(present: Configuration, change: Change) -> Configuration:
    """Only before a slot has changed hands or ended. A reshape is turned round."""
    change = _still_wanted(present, change)
    if change.stage in ("rebuilding", "wiping"):
        fate = "has left" if change.stage == "wiping" else f"holds slot {change.slot}"
        raise StrewfsError(
            f"{describe(change)} has gone too far to be given up, as that place {fate} already. "
            "Nothing was changed; finish it as `strewfs status` says"
        )
    if change.kind == "reshape":
        return begin_reshape(present, *change.earlier, change.bytes_per_s)
    return _without(present, change)


def is_later_stage(later: Change, earlier: Change) -> bool:
    return later.stage != earlier.stage and replace(later, stage=earlier.stage) == earlier


def describe(change: Change) -> str:
    place = native_path(change.place)
    return {
        "add": f"the addition of {place}",
        "replace": f"the replacement of slot {change.slot} with {place}",
        "remove": f"the removal of {place}",
    }.get(change.kind, f"the {change.kind}")


def _still(present: Configuration, seen: Seat) -> Seat:
    if (seat := present.seat(seen.slot)) is None or seat.incarnation != seen.incarnation:
        raise Overruled(f"another command has just changed slot {seen.slot}; see: strewfs status")
    return seat


def _still_wanted(present: Configuration, seen: Change) -> Change:
    change = present.change_of(seen.subject)
    if change is None or replace(change, bytes_per_s=seen.bytes_per_s) != seen:
        raise Overruled(f"{describe(seen)} has gone on or ended meanwhile; see: strewfs status")
    return change


def _with_seat(present: Configuration, seat: Seat) -> Configuration:
    return replace(present, seats=tuple(seat if s.slot == seat.slot else s for s in present.seats))


def _with_change(present: Configuration, change: Change, bytes_per_s: int | None) -> Configuration:
    if (change := replace(change, bytes_per_s=bytes_per_s)) in present.changes:
        return present
    return replace(present, changes=(*_without(present, change).changes, change))


def _without(present: Configuration, change: Change) -> Configuration:
    return replace(
        present, changes=tuple(c for c in present.changes if c.subject != change.subject)
    )
