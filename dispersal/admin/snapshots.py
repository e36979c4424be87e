"""Taking and deleting snapshots."""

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
    writer, catalog = volume.require_writer(), volume.catalog
    volume.admission.admit()
    with catalog.lock:
        if any(snapshot.name == name for snapshot in catalog.history.snapshots()):
            raise StrewfsError("a snapshot of that name exists; delete it or choose another name")
        if catalog.history.epoch > MAX_EPOCH:
            raise StrewfsError(
                f"a volume can take {MAX_EPOCH} snapshots in its life, and this one has"
            )
        writer.stage_all()
        with catalog.database:
            snapshot = catalog.history.add(name, volume.world.now_ns() // NS)
    volume.sync()
    return snapshot


def delete(volume: Volume, name: bytes) -> int:
    """Returns its epoch. Cleaning reclaims what only this snapshot held."""
    volume.require_writer()
    volume.admission.admit_removal()
    with volume.catalog.database:
        epoch = volume.view(name).epoch
        volume.catalog.history.remove(epoch)
    volume.sync()
    return epoch
