"""The status of a volume that no mount has open, and that may not open at all."""

import contextlib

from msgspec.structs import replace

from dispersal.assembly.loading import CatalogLost
from dispersal.assembly.opening import open_backends, open_volume
from dispersal.assembly.options import Options
from dispersal.base.text import printable
from dispersal.base.world import World
from dispersal.local.history import History
from dispersal.local.jobs import running_jobs
from dispersal.local.volume_file import VolumeFile
from dispersal.members import space
from dispersal.members.damage import Damage
from dispersal.members.roster import MEND_ACCESS, TooFewBackends
from verify.ledger import read_ledger, remember_damage
from verify.outages import OutageRecorder
from verify.status import backend_states, health
from verify.status.record import Cause, State, Status


def status_of(file: VolumeFile, options: Options, world: World, *, has_key: bool = True) -> Status:
    """Raises where no label can be believed, the passphrase is wrong or a rollback is proven."""
    if file.secrecy == "key" and not has_key:
        return _of_labels(file, options, world, failure="")
    try:
        with open_volume(file, options, world) as volume:
            status = health.of_unmounted(volume)
            remember_damage(volume)
            return status
    except (TooFewBackends, CatalogLost) as error:
        status = _of_labels(file, options, world, failure=str(error))
        # Labels may be open to us while the objects that root wrote are not.
        if MEND_ACCESS in str(error) and all(b.cause is not Cause.DENIED for b in status.backends):
            return replace(status, state=State.UNKNOWN)
        return status


def _of_labels(file: VolumeFile, options: Options, world: World, failure: str) -> Status:
    """`failure` is why the volume did not open; empty if that was not tried, for lack of a key."""
    directory = options.state_directory(file)
    with contextlib.closing(open_backends(file, options, world)) as backend_set:
        space.measure(backend_set)
        OutageRecorder(backend_set, History(directory, world)).observe()
        # Without the key, a sound label cannot be told from a bad one.
        backends = backend_states.describe(
            backend_set, Damage(), read_ledger(directory), judge_labels=file.secrecy != "key"
        )
        configuration, online = backend_set.configuration, len(backend_set.online())
        is_unreadable = failure or online < configuration.backends_needed
        spare = -1 if is_unreadable else configuration.layout.spare
        status = backend_states.summarise(backend_set, backends, spare)
    reason = failure or "only the labels were looked at; give --key-file for the rest"
    return replace(
        status,
        state=State.UNKNOWN if status.state is State.HEALTHY else status.state,
        reason=printable(reason),
        can_lose=0,
        needs_key=not failure,
        jobs=tuple(running_jobs(directory)),
    )
