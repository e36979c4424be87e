"""The part of a status that the backends alone decide: each one's state, and the volume's."""

from collections import defaultdict
from collections.abc import Sequence

from backends.protocol import Traffic
from backends.safeguard import safeguard
from dispersal.admin.membership import silent_successor
from dispersal.algebra import kernel
from dispersal.base.text import native_path, printable
from dispersal.members import failure_domains, space
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.member import Member
from dispersal.members.roster import JUST_BACK
from verify.ledger import Ledger
from verify.status.record import BackendState, BackendStatus, Cause, State, Status

_TAKING_WRITES = (BackendState.ONLINE, BackendState.DAMAGED)


def has_just_returned(member: Member) -> bool:
    """It waits for a writer to admit it, and nothing is known against it."""
    return member.online and member.write_fault == JUST_BACK


def describe(
    backend_set: BackendSet,
    damage: Damage,
    ledger: Ledger,
    *,
    judge_writes: bool = True,
    judge_labels: bool = True,
) -> tuple[BackendStatus, ...]:
    lacking = defaultdict[int, list[int]](list)
    for stripe in damage.stripes():
        for index in damage.of(stripe.id):
            lacking[stripe.placement[index]].append(stripe.fragment_bytes)
    described = []
    for member in backend_set.members:
        write_fault = member.write_fault * (judge_writes and not has_just_returned(member))
        label_fault = member.label_fault * judge_labels
        state, problem = _state_of(member, write_fault, label_fault, lacking[member.slot])
        url, cause = member.url, _cause_of(backend_set, member)
        if successor := silent_successor(backend_set, member):
            problem = f"{successor.fault}; {url} is read in its place"
            url, state = successor.url, BackendState.OFFLINE
            cause = Cause.DENIED if successor.is_denied else None
        traffic = member.backend.traffic if member.backend else Traffic()
        counts = ledger.counts(member.slot)
        described.append(
            BackendStatus(
                url=printable(url),
                slot=member.slot,
                state=state,
                problem=printable(problem),
                cause=cause,
                replaces=printable(_useful_predecessor(backend_set, member)),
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
        )
    return tuple(described)


def summarise(backend_set: BackendSet, backends: Sequence[BackendStatus], spare: int) -> Status:
    """`spare` is how many more backends can be lost; below 0, some data is out of reach."""
    configuration, layout = backend_set.configuration, backend_set.configuration.layout
    state, reason = State.HEALTHY, ""
    if spare < 0 and any(each.cause is Cause.DENIED for each in backends):
        state, reason = State.UNKNOWN, "access is denied to backends that some data needs"
    elif spare < 0:
        state, reason = State.LOST, "some data has too few fragments within reach"
    elif sum(each.state in _TAKING_WRITES for each in backends) < configuration.quorum:
        state, reason = State.READ_ONLY, f"writing needs {configuration.quorum} backends"
    elif troubled := sum(each.state is not BackendState.ONLINE for each in backends):
        verb = "needs" if troubled == 1 else "need"
        state, reason = State.DEGRADED, f"{troubled} of {len(backends)} backends {verb} attention"
    elif spare < layout.spare:
        state, reason = State.DEGRADED, "some data has less than the full redundancy"
    return Status(
        state=state,
        reason=reason,
        id=configuration.volume.hex(),
        k=layout.k,
        m=layout.m,
        t=layout.t,
        secrecy=layout.secrecy,
        single_provider=configuration.single_provider,
        kernel=kernel.path(),
        can_lose=0 if configuration.single_provider else max(0, spare),
        free_bytes=space.capacity(backend_set).free_bytes,
        warnings=tuple(map(printable, failure_domains.fatal_ones(backend_set))),
        backends=tuple(backends),
    )


def _state_of(
    member: Member, write_fault: str, label_fault: str, lacking: Sequence[int]
) -> tuple[BackendState, str]:
    """`lacking` has the size of each of its fragments that is missing or bad."""
    if member.fault or member.lagging:
        return BackendState.OFFLINE, member.fault or "does not answer"
    if write_fault and member.is_full:
        return BackendState.FULL, write_fault
    # A backend that has lost its label takes no writes until repair gives it one.
    if write_fault and not label_fault:
        return BackendState.READ_ONLY, write_fault
    if label_fault or lacking:
        fragments = "1 fragment is" if len(lacking) == 1 else f"{len(lacking)} fragments are"
        room = member.space
        if room and (room.free_objects == 0 or room.free_bytes < max(lacking, default=1)):
            what = label_fault or f"{fragments} missing or bad"
            return BackendState.FULL, f"{what}, and it has no room for the repair"
        return BackendState.DAMAGED, write_fault or label_fault or f"{fragments} missing or bad"
    if member.space and member.space.free_objects == 0:
        return BackendState.FULL, "has no inodes left"
    return BackendState.ONLINE, ""


@safeguard("cause-of-outage")
def _cause_of(backend_set: BackendSet, member: Member) -> Cause | None:
    if member.backend is None:
        return Cause.UNLISTED
    if member.is_denied:
        return Cause.DENIED
    if member.is_replaced:
        return Cause.REPLACED
    if member.fault and backend_set.roster.identity_at(member.url) is not None:
        return Cause.MISPLACED
    return None


def _useful_predecessor(backend_set: BackendSet, member: Member) -> str:
    seat = backend_set.configuration.seat(member.slot)
    is_listed = member.is_replaced or member.slot in backend_set.roster.seating.standbys.values()
    return native_path(seat.replaces) if seat and seat.blind_through and not is_listed else ""
