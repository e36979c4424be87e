"""Moving a backend's slot to another place, and rebuilding its fragments there."""

import contextlib
from collections.abc import Callable

from backends import locate
from backends.protocol import StrewfsError
from dispersal.catalog.storage import StripeRow
from dispersal.commits.gate import Refused
from dispersal.members.label import Label, identify
from dispersal.members.member import Member
from dispersal.progress import Progress, no_progress
from dispersal.text import printable
from dispersal.upkeep import membership
from dispersal.volume import Volume
from verify.check import look_at
from verify.inspection import Inspection, Method
from verify.ledger import LedgerFile, recall_damage
from verify.report import EVERYTHING
from verify.structure import catch_up
from verify.tally import Tally

# After the first, a round only picks up what a writer stored meanwhile.
_ROUNDS = 3


def replace_backend(
    volume: Volume,
    old: Member,
    url: str,
    save: Callable[[list[str]], None],
    progress: Progress = no_progress,
) -> list[str]:
    """`save` writes the list of backends to the volume file. Returns warnings.

    An old place that still answers stays in that list until the end. So it remains a source,
    and after a kill it goes on serving the volume until the next run.
    """
    roster = volume.roster
    slot = old.slot if old in roster.members else _slot_of(volume, old)
    if slot is None:
        raise StrewfsError(f"{old.url} holds no slot of this volume; name it as slot:N")
    seated = roster.by_slot[slot]
    if seated is not old and not (_is_at(seated, url) or _is_at(old, url)):
        raise StrewfsError(f"{old.url} has been replaced by {seated.url}; name that one as OLD")
    warnings = membership.prepare_place(volume, url, slot, leaving=seated)
    others = [p for p in [seated, *roster.strangers] if not _is_at(p, url)]
    standby = next((place for place in others if _slot_of(volume, place) == slot), None)
    new = roster.add_place(url, Label.of(slot, volume.settings, roster.master), in_place_of=seated)
    if standby is not None:
        roster.forget(standby)
    save([*roster.urls, *([standby.url] if standby else [])])
    _admit(volume)
    warnings += _fill(volume, new, standby, progress)
    save(roster.urls)
    if standby is not None:
        warnings.append(
            printable(f"{standby.url} is no longer used and still holds its fragments; erase it")
        )
    if volume.writer is not None:
        with contextlib.suppress(Refused):
            membership.note_present_places(volume)
    return warnings


def _is_at(member: Member, url: str) -> bool:
    return locate.place_of(member.url) == locate.place_of(url)


def _slot_of(volume: Volume, place: Member) -> int | None:
    """By its label, if it answers."""
    if place.backend is None or place.lagging:
        return None
    identity = volume.roster.ask([place], identify, 1, deadline_s=20).results.get(place)
    is_ours = identity and identity.volume == volume.roster.volume
    return (
        identity.slot if identity and is_ours and identity.slot in volume.settings.slots else None
    )


def _admit(volume: Volume) -> None:
    """From here on a writer sends its fragments to the new place."""
    if volume.writer is not None:
        volume.writer.committer.revive()
        # Rebuilding needs no quorum, and may be what brings it back.
        with contextlib.suppress(Refused):
            volume.sync()


def _fill(volume: Volume, new: Member, standby: Member | None, progress: Progress) -> list[str]:
    recall_damage(volume)
    costly = {member for member in volume.roster.members if member.costly and member is not new}
    spared = costly if len(costly) < volume.settings.layout.spare else set()
    method = Method("signatures", True, None, spared, {new.slot: standby} if standby else {})
    tally, file, seen = Tally(volume), LedgerFile(volume.state.directory), set[int]()
    inspection = Inspection(volume, method, tally, file)

    def is_due(row: StripeRow) -> bool:
        stripe = row.keyed.stripe
        due = new.slot in stripe.placement and stripe.id not in seen
        seen.add(stripe.id)
        return due

    for _ in range(_ROUNDS):
        catch_up(volume)
        rows = filter(is_due, inspection.stripes())
        look_at(inspection, rows, volume.catalog.storage.stored_bytes(), progress)
        inspection.settle(progress, catalog_first=True)
    left = tally.report(method.level, True, None, name_files=False).unrepaired
    if own := [finding for finding in left if finding.backend == printable(new.url)]:
        what = own[0].problem if own[0].object == EVERYTHING else f"lacks {len(own)} fragments"
        raise StrewfsError(
            f"{new.url} has taken the slot and {what}. See why with `strewfs verify --repair`, "
            "put that right, then run this command again"
        )
    return ["other damage is left; see: strewfs verify"] if left else []
