"""Moving a backend's slot to another place, and rebuilding its fragments there."""

import contextlib
from collections.abc import Callable

from backends import locate
from backends.protocol import StrewfsError
from dispersal.admin import membership
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable
from dispersal.commits.admission import Refused
from dispersal.members.label import Label, identify
from dispersal.members.member import Member
from verify.repair.rebuild import rebuild_backend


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
    backend_set = volume.backend_set
    slot = old.slot if old in backend_set.members else _slot_of(volume, old)
    if slot is None:
        raise StrewfsError(f"{old.url} holds no slot of this volume; name it as slot:N")
    holder = backend_set.by_slot[slot]
    if holder is not old and not (_is_at(holder, url) or _is_at(old, url)):
        raise StrewfsError(f"{old.url} has been replaced by {holder.url}; name that one as OLD")
    warnings = membership.prepare_place(volume, url, slot, leaving=holder)
    others = [p for p in [holder, *backend_set.strangers] if not _is_at(p, url)]
    standby = next((place for place in others if _slot_of(volume, place) == slot), None)
    new = backend_set.add_place(
        url, Label.of(slot, volume.settings, backend_set.master), in_place_of=holder
    )
    if standby is not None:
        backend_set.forget(standby)
    save([*backend_set.urls, *([standby.url] if standby else [])])
    _admit(volume)
    warnings += rebuild_backend(volume, new, standby, progress)
    save(backend_set.urls)
    if standby is not None:
        warnings.append(
            printable(f"{standby.url} is no longer used and still holds its fragments; erase it")
        )
    if volume.writer is not None:
        with contextlib.suppress(Refused):
            volume.writer.note_present_places()
    return warnings


def _is_at(member: Member, url: str) -> bool:
    return locate.place_of(member.url) == locate.place_of(url)


def _slot_of(volume: Volume, place: Member) -> int | None:
    """By its label, if it answers."""
    if place.backend is None or place.lagging:
        return None
    identity = volume.backend_set.ask([place], identify, 1, deadline_s=20).results.get(place)
    is_ours = identity and identity.volume == volume.backend_set.volume
    return (
        identity.slot if identity and is_ours and identity.slot in volume.settings.slots else None
    )


def _admit(volume: Volume) -> None:
    """From here on a writer sends its fragments to the new place."""
    if volume.writer is not None:
        volume.writer.revive()
        # Rebuilding needs no quorum, and may be what brings it back.
        with contextlib.suppress(Refused):
            volume.sync()
