"""How much fits on the backends, and which of them take the next stripe."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from backends.protocol import Backend, Space
from backends.safeguard import safeguard
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member, gather

# Stands in for stores that set no limit.
UNLIMITED_BYTES = 1 << 50
_ROOMY_BYTES = 4 << 20
# Held back on each backend for commits and cleaning, but never more than an eighth of it.
RESERVE_BYTES = 64 << 20
# Where a backend can hold only so many objects, half of them are held back, within these bounds.
_RESERVE_OBJECTS = (14, 256)


@dataclass(frozen=True, slots=True)
class Capacity:
    """In bytes of file data."""

    total_bytes: int
    # What can be stored with full redundancy.
    free_bytes: int
    # What can be stored on at least a quorum, once the fullest backends have dropped out.
    admissible_bytes: int


def measure(backend_set: BackendSet) -> None:
    members = [member for member in backend_set.online() if not member.lagging]
    calls = {m: (m, m.call(partial(_measure, m.failure_domain), urgent=True)) for m in members}
    for member, measures in gather(calls, len(calls) // 2 + 1, deadline_s=30).results.items():
        member.set_measures(*measures)


def _measure(domain: str | None, backend: Backend) -> tuple[Space | None, str]:
    return backend.space(), backend.failure_domain() if domain is None else domain


@safeguard("inodes-counted")
def free_objects(backend_set: BackendSet, *, with_reserve: bool = False) -> float:
    """How many more stripes fit on a quorum. Below 0, the reserve is in use; may be infinite."""
    configuration, (least, most) = backend_set.configuration, _RESERVE_OBJECTS
    per_stripe = configuration.layout.width if configuration.single_provider else 1

    def count(space: Space | None) -> float:
        if space is None or space.free_objects is None:
            return math.inf
        reserve = min(most, max(least, space.total_objects // per_stripe // 2))
        return space.free_objects // per_stripe - (0 if with_reserve else reserve)

    counts = sorted((count(member.space) for member in backend_set.online()), reverse=True)
    return min(counts[: configuration.quorum], default=math.inf)


def has_objects(backend_set: BackendSet, count: int, *, with_reserve: bool = False) -> bool:
    """Puts are counted as they are made and deletes are not, so a shortage is measured anew."""
    if free_objects(backend_set, with_reserve=with_reserve) >= count:
        return True
    measure(backend_set)
    return free_objects(backend_set, with_reserve=with_reserve) >= count


def usable_bytes(members: Sequence[Member]) -> tuple[list[int], list[int]]:
    """Each member's total and free bytes, less the reserve."""
    return _shares(members)


def capacity(backend_set: BackendSet, *, with_reserve: bool = False) -> Capacity:
    configuration, layout = backend_set.configuration, backend_set.configuration.layout
    members = [member for member in backend_set.online() if member.slot in configuration.staying]
    if configuration.single_provider:
        members *= layout.width
    if not members:
        return Capacity(0, 0, 0)
    totals, frees = _shares(members, with_reserve)
    width = min(layout.width, len(members))
    free = fragment_room(frees, width)
    quorum_free = sorted(frees, reverse=True)[min(layout.quorum, width) - 1]
    per_fragment = (fragment_room(totals, width), free, max(free, quorum_free))
    return Capacity(*(size * layout.k for size in per_fragment))


def fragment_room(sizes: Sequence[int], width: int) -> int:
    """The most that each of `width` columns can hold if no two share a backend."""
    ordered = sorted(sizes, reverse=True)
    # The largest backends cannot give more than one column each, however large they are.
    return min(sum(ordered[large:]) // (width - large) for large in range(width))


def place(backend_set: BackendSet, stripe_id: int, is_commit: bool) -> tuple[int, ...]:
    """Commits go to every backend, other stripes to those with the most room."""
    configuration = backend_set.configuration
    if configuration.single_provider:
        return configuration.slots * configuration.layout.width
    members = [m for m in backend_set.members if is_commit or m.slot in configuration.staying]
    members = _rotated(members, stripe_id)
    if not is_commit and len(members) > configuration.layout.width:
        free = dict(zip(members, _shares(members)[1], strict=True))
        members.sort(key=lambda member: (not member.writable, -free[member]))
        roomy = [member for member in members if member.writable and free[member] > _ROOMY_BYTES]
        apart = spread(roomy, configuration.layout.width, configuration.layout.spare)
        members = apart + [member for member in members if member not in apart]
        members = members[: configuration.layout.width]
    return in_order(members, stripe_id)


def spread(members: Sequence[Member], count: int, spare: int) -> list[Member]:
    """The first `count` of which at most `spare` fail together, or else as few as can be."""
    chosen, used = list[Member](), Counter[str]()
    for most in range(spare, count + 1):
        for member in members:
            domains = member.failure_domain.split(" and ") if member.failure_domain else []
            if (
                len(chosen) < count
                and member not in chosen
                and all(used[d] < most for d in domains)
            ):
                chosen.append(member)
                used.update(domains)
    return chosen


def in_order(members: Sequence[Member], stripe_id: int) -> tuple[int, ...]:
    members = _rotated(sorted(members, key=lambda member: member.slot), stripe_id)
    # Parity is read only at need, which suits the backends that charge for reads.
    return tuple(member.slot for member in sorted(members, key=lambda member: member.costly))


def _rotated(members: list[Member], turn: int) -> list[Member]:
    turn %= len(members)
    return members[turn:] + members[:turn]


def _shares(members: Sequence[Member], with_reserve: bool = False) -> tuple[list[int], list[int]]:
    """Each member's total and usable free bytes, with a shared device split evenly."""
    spaces = [member.space for member in members]
    sharing = Counter(space.device for space in spaces if space and space.device)
    totals, frees = [], []
    for space in spaces:
        if space is None:
            total = free = UNLIMITED_BYTES
        else:
            count = sharing.get(space.device, 1)
            total, free = space.total_bytes // count, space.free_bytes // count
        reserve = 0 if with_reserve else min(RESERVE_BYTES, total // 8)
        totals.append(total - reserve)
        frees.append(max(0, free - reserve))
    return totals, frees
