"""Going back to a snapshot. The present is saved first, and no file data is read or copied."""

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import path_text
from dispersal.catalog.history import Snapshot
from dispersal.catalog.rollback import Rollback
from dispersal.catalog.view import Inode
from dispersal.stripes.record import MAX_RECORD_BYTES

# The last commit restores this many extents at most. Further maps are copied before it.
_EXTENTS_IN_SWITCH = 250_000
_EXTENTS_PER_COPY = 65_536
_MAX_SWITCH_BYTES = MAX_RECORD_BYTES * 3 // 4


def roll_back(volume: Volume, name: bytes, progress: Progress = no_progress) -> Snapshot:
    """Returns the snapshot that holds what was the present. The volume must not be mounted.

    A crash leaves the files wholly as they were or wholly as the snapshot has them.
    """
    writer, catalog = volume.require_writer(), volume.catalog
    rollback = Rollback(catalog, volume.view(name).epoch)
    if (size_bytes := rollback.switch_bytes()) > _MAX_SWITCH_BYTES:
        raise StrewfsError(
            f"too many files have changed since {path_text(name)} to go back in one step; "
            "go back to a later snapshot, or copy what you need from .snapshots in the mount, "
            "which stores no data anew"
        )
    volume.admission.admit(size_bytes)
    # Cleaning would take the copies of maps for garbage.
    with writer.upkeep_lock:
        saved = snapshots.create(volume, snapshots.dated_name(volume, "before-rollback"))
        files = rollback.files_to_restore()
        copies = _copy_large_maps(volume, rollback, files, progress)
        rollback.switch(files, copies, volume.configuration.page_bytes)
    # Files that were deleted and still open when the snapshot was taken.
    for ino in catalog.edits.orphans():
        volume.tree.release(ino)
    volume.sync()
    return saved


def _copy_large_maps(
    volume: Volume, rollback: Rollback, files: list[Inode], progress: Progress
) -> dict[int, int]:
    copies, room = {}, _EXTENTS_IN_SWITCH
    done_bytes, total_bytes = 0, sum(file.size for file in files)
    for file in files:
        progress("going back", done_bytes, total_bytes)
        volume.require_writer().renew_lease_if_due()
        done_bytes += file.size
        if (changed := rollback.changed_extents(file.map)) <= room:
            room -= changed
            continue
        copies[file.ino] = rollback.start_copy()
        first: int | None = 0
        while first is not None:
            first = rollback.copy(file.map, copies[file.ino], first, _EXTENTS_PER_COPY)
            if volume.catalog.database.pending_changes > _EXTENTS_PER_COPY:
                volume.sync()
                volume.require_writer().renew_lease_if_due()
                progress("going back", done_bytes - file.size, total_bytes)
    return copies
