"""Asking for the lease, and the reasons to be refused."""

from dispersal.assembly.options import Options
from dispersal.base.world import World
from dispersal.commits import lease
from dispersal.commits.chain import Chain
from dispersal.commits.lease import Busy, Claim, Lease, Mark
from dispersal.local.state import Seen
from dispersal.local.writer_lock import WriterLock
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader


def claim(
    reader: StripeReader,
    marks: dict[Member, list[Mark]],
    seen: list[Seen],
    lock: WriterLock,
    options: Options,
    world: World,
) -> Lease:
    """Raises Busy or NoQuorum."""
    backend_set = reader.backend_set
    marks = {member: each for member, each in marks.items() if member.writable}
    hazard = lease.caching_hazard(backend_set)
    holder = lease.live_holder(backend_set, marks, world, hazard)
    if holder is not None and not lock.was_left_by(holder.nonce):
        either_hazard = hazard or holder.caching_hazard
        if either_hazard or not options.take_over:
            raise Busy(_refusal(holder, either_hazard, world))
    if len(marks) < backend_set.settings.quorum:
        raise lease.no_quorum(backend_set)
    newest_id = max([Chain(reader, world).newest_id, *(each.commit_id for each in seen)])
    held = Lease(backend_set, marks, newest_id, world, hazard)
    lock.hold_for(held.claim.nonce)
    return held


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
        f"{holder.holder.host!r}; unmount it there, or mount here with -o ro. {way_out}"
    )
