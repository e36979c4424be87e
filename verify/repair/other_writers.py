"""What a replacement does about a writer other than the one that it runs in.

A replacement takes no lease, since it must work without a quorum. But it copies what one catalog
knows of, so that catalog must not have been left behind.
"""

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.commits import lease
from dispersal.members.member import Member


def require_current(volume: Volume) -> None:
    """A writer that has been taken over follows nobody's commits."""
    if volume.writer is None:
        return
    why = volume.admission.closed
    if not why and lease.newest_term(volume.backend_set, _marks(volume)) > volume.writer.term:
        why = "another writer has taken this volume over"
    if why:
        raise StrewfsError(
            f"this mount may not know of the newest data ({why}). Keep the old disk, unmount "
            "here, and run this command again where the volume is written to"
        )


def warn_of_writer(volume: Volume, old: Member) -> list[str]:
    """A writer elsewhere never hears of the successor, so it must not lose a working `old`."""
    if volume.writer is not None:
        return []
    if (claim := lease.live_holder(volume.backend_set, _marks(volume), volume.world)) is None:
        return []
    writer = f"process {claim.holder.pid} on {claim.holder.host!r}"
    if old.writable and not old.lagging and _could_take_over(volume):
        raise StrewfsError(
            f"the volume is in use for writing by {writer}, which would go on with a disk less. "
            "Run this command there, as the same user; if that host is gone, mount with "
            "--take-over first"
        )
    return [
        f"{writer} holds the lease, and will not use the new place until it is mounted again "
        "with a volume file that names it"
    ]


def term_elsewhere(volume: Volume) -> int:
    """Of a writer that may still be sending its fragments to the old place; 0 if there is none."""
    backend_set = volume.backend_set
    if volume.writer is not None:
        return 0
    marks = _marks(volume)
    is_held = lease.live_holder(backend_set, marks, volume.world) is not None
    return lease.newest_term(backend_set, marks) if is_held else 0


def _could_take_over(volume: Volume) -> bool:
    return len(volume.backend_set.writable()) >= volume.settings.quorum


def _marks(volume: Volume) -> dict[Member, list[lease.Mark]]:
    return volume.backend_set.ask(volume.backend_set.online(), lease.list_marks).results
