"""Working out a volume's status: from what is known already, or after a look at the backends."""

import os
from collections import Counter

from msgspec.structs import replace

from backends.protocol import Traffic
from dispersal.algebra import kernel
from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.local.history import History
from dispersal.local.jobs import running_jobs
from dispersal.members import space
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member
from dispersal.upkeep.survey import survey
from verify.ledger import Ledger, read_ledger, recall_damage
from verify.status.outages import OutageRecorder
from verify.status.record import BackendState, BackendStatus, Cause, Margin, State, Status

_LISTING_DEADLINE_S = 30.0


def of_mount(volume: Volume, wants_to_write: bool = False) -> Status:
    """After a fresh look at each backend's label and listing."""
    backend_set = volume.backend_set
    backend_set.probe(backend_set.members)
    volume.refresh()
    _look(volume)
    status = as_known(volume, mounted=True)
    if wants_to_write and volume.writer is None:
        status = replace(status, needs_remount=True)
        if status.state in (State.HEALTHY, State.DEGRADED):
            reason = f"it could not write when it was mounted: {volume.admission.closed}"
            return replace(status, state=State.READ_ONLY, reason=printable(reason))
    return status


def of_unmounted(volume: Volume) -> Status:
    """Of a volume that has just been opened, after a listing of each backend."""
    _look(volume)
    return as_known(volume, mounted=False)


def as_known(volume: Volume, *, mounted: bool) -> Status:
    """From what the open volume has come across so far. Asks no backend, so it wakes none."""
    directory, margins = volume.state.directory, _margins(volume)
    spare = min([volume.settings.layout.spare, *(each.can_lose for each in margins)])
    ledger = read_ledger(directory)
    status = replace(
        _of_backend_set(volume.backend_set, spare, volume.damage.count_by_slot(), ledger),
        mounted=mounted,
        pid=os.getpid() if mounted else None,
        margins=margins,
        in_doubt=bool(volume.head_status.doubt),
        logical_bytes=volume.catalog.logical_bytes,
        stored_bytes=volume.catalog.storage.stored_bytes(),
        snapshots=len(volume.catalog.history.snapshots()),
        checks=ledger.as_json() if directory else None,
        jobs=tuple(running_jobs(directory)),
    )
    refusal = volume.head_status.doubt
    if (writer := volume.writer) is not None:
        refusal, stager = volume.admission.reason, writer.stager
        status = replace(
            status,
            needs_remount=bool(volume.admission.closed),
            pages_written=stager.pages_written,
            pages_skipped=stager.pages_skipped,
            bytes_skipped=stager.bytes_skipped,
        )
    if refusal and status.state is not State.LOST:
        return replace(status, state=State.READ_ONLY, reason=printable(refusal))
    return status


def of_labels(backend_set: BackendSet, reason: str, *, lost: bool) -> Status:
    """All that can be said of a volume that cannot be opened."""
    space.measure(backend_set)
    away = sum(not member.online for member in backend_set.members)
    spare = -1 if lost else backend_set.settings.layout.spare - away
    status = _of_backend_set(backend_set, spare, {}, Ledger(), judge_labels=lost)
    state = State.UNKNOWN if status.state is State.HEALTHY else status.state
    return replace(status, state=state, reason=printable(reason), can_lose=0, needs_key=not lost)


def _look(volume: Volume) -> None:
    backend_set = volume.backend_set
    members = [member for member in backend_set.online() if not member.lagging]
    if volume.writer is not None:
        volume.writer.survey(members, _LISTING_DEADLINE_S)
    else:
        survey(volume.catalog, volume.reader, members, deadline_s=_LISTING_DEADLINE_S)
    recall_damage(volume)
    space.measure(backend_set)
    OutageRecorder(backend_set, History(volume.state.directory, volume.world.now_ns)).observe()


def _margins(volume: Volume) -> tuple[Margin, ...]:
    online = {member.slot for member in volume.backend_set.online() if not member.lagging}
    stored = Counter[int]()
    for row in volume.catalog.storage.stripes():
        stripe = row.keyed.stripe
        away = {index for index, slot in enumerate(stripe.placement) if slot not in online}
        stored[stripe.layout.spare - len(volume.damage.of(stripe.id) | away)] += stripe.stored_bytes
    return tuple(Margin(*each) for each in sorted(stored.items()))


def _of_backend_set(
    backend_set: BackendSet,
    spare: int,
    damaged: dict[int, int],
    ledger: Ledger,
    judge_labels: bool = True,
) -> Status:
    settings, layout = backend_set.settings, backend_set.settings.layout
    backends = tuple(
        _of_member(m, damaged.get(m.slot, 0), ledger, judge_labels) for m in backend_set.members
    )
    state, reason = State.HEALTHY, ""
    if spare < 0:
        state, reason = State.LOST, "some data has too few fragments within reach"
    elif len(backend_set.writable()) < settings.quorum:
        state, reason = State.READ_ONLY, f"writing needs {settings.quorum} backends"
    elif troubled := sum(each.state is not BackendState.ONLINE for each in backends):
        state, reason = State.DEGRADED, f"{troubled} of {len(backends)} backends need attention"
    return Status(
        state=state,
        reason=reason,
        id=settings.volume.hex(),
        k=layout.k,
        m=layout.m,
        t=layout.t,
        secrecy=layout.secrecy,
        single_provider=settings.single_provider,
        kernel=kernel.path(),
        can_lose=0 if settings.single_provider else max(0, spare),
        free_bytes=space.capacity(backend_set).free_bytes,
        backends=backends,
    )


def _of_member(member: Member, damaged: int, ledger: Ledger, judge_label: bool) -> BackendStatus:
    if member.fault or member.lagging:
        state, problem = BackendState.OFFLINE, member.fault or "does not answer"
    elif member.write_fault:
        state = BackendState.FULL if member.is_full else BackendState.READ_ONLY
        problem = member.write_fault
    elif damaged or (judge_label and member.label_fault):
        state = BackendState.DAMAGED
        problem = member.label_fault or f"{damaged} fragments are missing or bad"
    else:
        state, problem = BackendState.ONLINE, ""
    traffic = member.backend.traffic if member.backend else Traffic()
    counts = ledger.counts(member.slot)
    return BackendStatus(
        url=printable(member.url),
        slot=member.slot,
        state=state,
        problem=printable(problem),
        cause=Cause.UNLISTED if member.backend is None else None,
        costly=member.costly,
        free_bytes=member.space.free_bytes if member.space and member.online else None,
        errors=member.errors,
        requests=traffic.requests,
        puts=traffic.puts,
        bytes_read=traffic.bytes_read,
        bytes_written=traffic.bytes_written,
        repaired=counts.repaired,
        wrong_answers=counts.wrong_answers,
    )
