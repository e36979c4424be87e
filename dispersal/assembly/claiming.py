"""Asking for the lease, and the reasons to be refused."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from dispersal.base.world import World
from dispersal.commits import lease
from dispersal.commits.chain import Chain
from dispersal.commits.lease import Busy, Claim, Lease
from dispersal.local.jobs import running_jobs
from dispersal.local.state import LocalState, Seen
from dispersal.local.writer_lock import WriterLock
from dispersal.members.backend_set import BackendSet
from dispersal.members.marks import Mark, list_marks
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader

T = TypeVar("T")

# A writer that was just killed, or unmounted from another state directory, is gone within this.
_PATIENCE_S = 2.0


def claim(
    reader: StripeReader,
    marks: dict[Member, list[Mark]],
    seen: list[Seen],
    lock: WriterLock,
    take_over: bool,
    is_forced: bool = False,
) -> Lease:
    """On a quorum, or if it `is_forced` on whichever backends take it. Raises Busy or NoQuorum."""
    backend_set, world = reader.backend_set, reader.backend_set.world
    marks = {member: each for member, each in marks.items() if member.writable}
    hazard = lease.caching_hazard(backend_set)
    holder = lease.live_holder(backend_set, marks, world, hazard)
    if holder is not None and not lock.was_left_by(holder.nonce):
        either_hazard = hazard or holder.caching_hazard
        # A lease that never runs out must not block the one way back to a quorum.
        is_stuck = is_forced and len(marks) < backend_set.configuration.quorum
        if either_hazard or not (take_over or (is_stuck and holder.expires_s >= lease.NEVER)):
            raise Busy(_refusal(holder, either_hazard, world))
    if len(marks) < backend_set.configuration.quorum and not is_forced:
        raise lease.no_quorum(backend_set)
    newest_id = max([Chain(reader, world).newest_id, *(each.commit_id for each in seen)])
    held = Lease(backend_set, marks, newest_id, world, hazard, is_forced)
    lock.hold_for(held.claim.nonce)
    return held


@contextlib.contextmanager
def brief_lease(reader: StripeReader, state: LocalState) -> Iterator[Lease]:
    """For a step of a replacement where the volume is not open for writing. It takes k backends."""
    backend_set, undo = reader.backend_set, contextlib.ExitStack()

    def attempt() -> Lease:
        undo.close()
        require_no_earlier_replacement(backend_set, state)
        lock = undo.enter_context(contextlib.closing(WriterLock(state.directory)))
        backend_set.roster.probe()
        for member in backend_set.online():
            if not member.read_only:
                member.allow_writes()
        marks = backend_set.ask(backend_set.online(), list_marks).results
        needed = backend_set.configuration.backends_needed
        if sum(member.writable for member in marks) < needed:
            raise lease.NoQuorum(
                f"a replacement needs {needed} of the present backends to answer. Missing: "
                f"{backend_set.describe_faults()}. Put that right, or save the files with "
                "`strewfs export`"
            )
        return claim(reader, marks, state.seen(), lock, False, is_forced=True)

    with undo:
        held = patiently(attempt, backend_set.world)
        undo.callback(held.release, 0)
        # A writer may have come and gone since we looked.
        backend_set.roster.probe()
        yield held


def require_no_earlier_replacement(backend_set: BackendSet, state: LocalState) -> None:
    """An earlier release takes no lease for that, and would not notice a migration."""
    for job in running_jobs(state.directory) if backend_set.configuration.is_converted else ():
        if job.task == "rebuild" and job.pid != os.getpid():
            raise Busy(
                f"process {job.pid} of an earlier release is replacing a backend, and this would "
                "migrate the volume under it. Wait for it, or end it and run it again with this one"
            )


def patiently(attempt: Callable[[], T], world: World) -> T:
    deadline = world.monotonic() + _PATIENCE_S
    while True:
        try:
            return attempt()
        except Busy:
            if world.monotonic() > deadline:
                raise
            world.sleep(0.25)


def _refusal(holder: Claim, hazard: str, world: World) -> str:
    wait = f"wait {holder.expires_s - world.now_ns() // 10**9} s"
    if holder.expires_s >= lease.NEVER:
        way_out = "It is asleep and renews nothing; if that host is gone, mount with --take-over"
        way_out += f" once this is mended: {hazard}" if hazard else ""
    elif hazard:
        way_out = f"If that host is gone, {wait}. A take-over would not be safe: {hazard}"
    else:
        way_out = f"If that host is gone, {wait} or mount with --take-over"
    return (
        f"the volume is in use for writing by process {holder.holder.pid} on "
        f"{holder.holder.host!r}; unmount it or end that command there, or mount here with "
        f"-o ro. Changes are made there too, as the same user. {way_out}"
    )
