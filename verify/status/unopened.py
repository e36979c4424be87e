"""The status of a volume that no mount has open, and that may not open at all."""

import contextlib

from dispersal.assembly.loading import CatalogLost
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.world import World
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet, TooFewBackends
from verify.ledger import remember_damage
from verify.status import health
from verify.status.record import Status


def status_of(file: VolumeFile, options: Options, world: World, *, has_key: bool = True) -> Status:
    """Raises only where no backend has the volume's label, or the passphrase is wrong."""
    if file.secrecy == "key" and not has_key:
        reason, lost = "only the labels were looked at; give --key-file for the rest", False
    else:
        try:
            with open_volume(file, options, world) as volume:
                status = health.of_unmounted(volume)
                remember_damage(volume)
                return status
        except (TooFewBackends, CatalogLost) as error:
            reason, lost = str(error), True
    with contextlib.closing(BackendSet(file.backends, file.id, world)) as backend_set:
        return health.of_labels(backend_set, reason, lost=lost)
