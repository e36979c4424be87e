"""Taking and deleting snapshots."""

import time
from itertools import count

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.catalog.history import Snapshot
from dispersal.catalog.view import NS
from dispersal.files.tree import MAX_NAME_BYTES

# A mount gives a snapshot's inodes numbers of their own by putting the epoch above this bit.
EPOCH_SHIFT = 44
MAX_EPOCH = (1 << (63 - EPOCH_SHIFT)) - 1


def create(volume: Volume, name: bytes) -> Snapshot:
    if name in (b"", b".", b"..") or len(name) > MAX_NAME_BYTES or set(name) & set(b"/\0,"):
        raise StrewfsError("a snapshot's name is 1 to 255 bytes, with no slash or comma")
    prepare(volume)
    with volume.catalog.lock:
        snapshot = take(volume, name)
    volume.sync()
    return snapshot


def prepare(volume: Volume) -> None:
    """The slow part of taking a snapshot, which needs no lock."""
    writer = volume.require_writer()
    volume.admission.admit()
    # Or the snapshot would hold the pages of files that were deleted before it.
    for _ in volume.content.purge_deleted(volume.sync):
        writer.renew_lease_if_due()
    writer.stage_all(may_wait=True)


def take(volume: Volume, name: bytes) -> Snapshot:
    """Needs the catalog's lock. The snapshot is durable after the next sync."""
    catalog = volume.catalog
    if any(snapshot.name == name for snapshot in catalog.history.snapshots()):
        raise StrewfsError("a snapshot of that name exists; delete it or choose another name")
    if catalog.history.epoch > MAX_EPOCH:
        raise StrewfsError(f"a volume can take {MAX_EPOCH} snapshots in its life, and this one has")
    volume.require_writer().stage_all()
    with catalog.database:
        return catalog.history.add(name, volume.world.now_ns() // NS)


def delete(volume: Volume, name: bytes) -> int:
    """Returns its epoch. Cleaning reclaims what only this snapshot held."""
    volume.require_writer()
    volume.admission.admit_removal()
    with volume.catalog.database:
        epoch = volume.view(name).epoch
        volume.catalog.history.remove(epoch)
    volume.sync()
    return epoch


def dated_name(volume: Volume, prefix: str) -> bytes:
    """`prefix` and the time in UTC, as no snapshot is named yet."""
    taken = {snapshot.name for snapshot in volume.catalog.history.snapshots()}
    stem = prefix + time.strftime("-%Y-%m-%d-%H%M%S", time.gmtime(volume.world.now_ns() // NS))
    names = (f"{stem}.{number}" if number else stem for number in count())
    return next(name for name in map(str.encode, names) if name not in taken)
