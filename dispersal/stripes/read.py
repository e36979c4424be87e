"""Reading a range of a stripe's plaintext from the quickest backends that can supply it.

Nothing here checks the bytes. Callers do, by digest, and turn to `salvage` when that fails.
"""

from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from functools import partial
from itertools import islice, product

from backends.protocol import Backend, BackendError, Buffer, Unreachable, Unreadable
from backends.safeguard import safeguard
from backends.stores import Archived
from dispersal.base.envelope import Malformed
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, Stripe
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.member import DEADLINE_S, Member

HEDGE_S = 1.0
_SLOWEST_BYTES_PER_S = 8e6
_TIMED_BYTES = 4 * CELL_BYTES
_NEAR_S = 0.02
_MAX_CHOICES = 64


@dataclass(frozen=True, slots=True)
class Span:
    """Payload bytes `start` to `end` of one column."""

    column: int
    start: int
    end: int


def spans(stripe: Stripe, offset: int, length: int) -> Iterator[Span]:
    size, end = stripe.payload_bytes, offset + length
    if not 0 <= offset <= end <= size * stripe.layout.k:
        raise Malformed(f"the catalog points outside stripe {stripe.id:x}")
    for column in range(offset // size, -(-end // size)):
        base = column * size
        yield Span(column, max(offset - base, 0), min(end - base, size))


def get_payload(stripe: Stripe, index: int, start: int, end: int, backend: Backend) -> Buffer:
    data = backend.get(stripe.name(index), stripe.payload_offset + start, end - start).data
    if len(data) != end - start:
        raise Unreadable("is cut short")
    return data


def has_whole_fragment(stripe: Stripe, index: int, backend: Backend) -> bool:
    """By its length alone. Raises Absent."""
    return backend.get(stripe.name(index), 0, 1).object_bytes == stripe.fragment_bytes


@safeguard("hedged-read")
def patience_s(member: Member, span: Span) -> float:
    """After this long, other backends are asked in its place."""
    return HEDGE_S + 4 * member.latency_s + (span.end - span.start) / _SLOWEST_BYTES_PER_S


class StripeReader:
    def __init__(self, backend_set: BackendSet, damage: Damage) -> None:
        self.backend_set = backend_set
        self.damage = damage
        self._clock = backend_set.world.monotonic

    def holders(self, stripe: Stripe) -> dict[int, Member]:
        by_slot = self.backend_set.by_slot
        found = {index: by_slot.get(slot) for index, slot in enumerate(stripe.placement)}
        return {index: member for index, member in found.items() if member and member.backend}

    def standbys(self, stripe: Stripe) -> dict[int, list[Member]]:
        """Where else each fragment can be read, if not at the holder of its slot."""
        places = self.backend_set.standbys()
        found = {i: [m for m in places if m.slot == at] for i, at in enumerate(stripe.placement)}
        return {index: members for index, members in found.items() if members}

    def other_choices(self, stripe: Stripe) -> Iterator[dict[int, Member]]:
        """As `holders`, with standbys in the place of all that have one, and then of only some."""
        holders = self.holders(stripe)
        options = [
            [(index, member) for member in (*members, holders.get(index)) if member]
            for index, members in self.standbys(stripe).items()
        ]
        choices = (holders | dict(each) for each in islice(product(*options), _MAX_CHOICES))
        return (choice for choice in choices if choice != holders)

    def read(self, coder: Coder, offset: int, length: int) -> memoryview | None:
        """None if too few backends answered."""
        holders = self.holders(coder.stripe)
        data = self._read(coder, offset, length, holders)
        if data is None and (away := [m for m in holders.values() if m.fault]):
            # Disks may have traded places under us.
            self.backend_set.probe(away)
            if (found := self.holders(coder.stripe)) != holders:
                data = self._read(coder, offset, length, found)
        for others in self.other_choices(coder.stripe) if data is None else ():
            if (data := self._read(coder, offset, length, others)) is not None:
                break
        return data

    def _read(
        self, coder: Coder, offset: int, length: int, holders: dict[int, Member]
    ) -> memoryview | None:
        wanted = list(spans(coder.stripe, offset, length))
        calls: dict[Span, Future[Buffer]] = {}
        failed: set[int] = set()
        deadline = self._clock() + DEADLINE_S
        while self._clock() < deadline or _is_moving(calls, holders):
            usable = {index: member for index, member in holders.items() if index not in failed}
            plan = self._plan(coder, wanted, usable)
            if plan is None:
                return None
            if (pieces := self._fetch(coder.stripe, plan, usable, calls, failed)) is not None:
                return coder.crypt(offset, _assemble(coder, wanted, plan, pieces), length)
        return None

    def sole_source(self, coder: Coder, offset: int, length: int) -> tuple[Member, Span] | None:
        """For a small range that lies as it is in one fragment, with nothing against that."""
        stripe = coder.stripe
        column, start = divmod(offset, stripe.payload_bytes)
        if not (
            coder.code.systematic
            and 0 <= column < stripe.layout.k
            and length <= min(_TIMED_BYTES, stripe.payload_bytes - start)
            and (member := self.backend_set.by_slot.get(stripe.placement[column]))
            and _is_clear(member)
            and column not in self.damage.of(stripe.id)
        ):
            return None
        if member.latency_s > _NEAR_S and column not in self.preferred(
            stripe, self.holders(stripe)
        ):
            return None
        return member, Span(column, start, start + length)

    def preferred(self, stripe: Stripe, holders: dict[int, Member]) -> list[int]:
        """The fragments with nothing against them."""
        known_bad = self.damage.of(stripe.id)
        latencies = {
            index: member.latency_s
            for index, member in holders.items()
            if _is_clear(member) and index not in known_bad
        }
        if len(latencies) <= stripe.layout.needed:
            return list(latencies)
        # Decoding takes k requests in place of one, so only a far slower backend is passed over.
        limit = 3 * sorted(latencies.values())[stripe.layout.needed - 1] + _NEAR_S
        return [index for index, latency in latencies.items() if latency <= limit]

    def _plan(
        self, coder: Coder, wanted: list[Span], usable: dict[int, Member]
    ) -> list[Span] | None:
        good = self.preferred(coder.stripe, usable)
        known_bad = self.damage.of(coder.stripe.id)
        ranked = sorted(
            usable,
            key=lambda i: (
                i not in good,
                not usable[i].online,
                usable[i].lagging,
                i in known_bad,
                all(span.column != i for span in wanted),
            ),
        )
        sources = ranked[: coder.code.needed]
        if coder.code.systematic:
            direct = {s.column: s for s in wanted if s.column in good or s.column in sources}
        else:
            direct = {}
        missing = [span for span in wanted if span.column not in direct]
        if missing:
            if not coder.code.can_decode(sources):
                return None
            for index in sources:
                covered = [*missing, direct[index]] if index in direct else missing
                direct[index] = Span(
                    index, min(s.start for s in covered), max(s.end for s in covered)
                )
        return list(direct.values())

    def _fetch(
        self,
        stripe: Stripe,
        plan: list[Span],
        holders: dict[int, Member],
        calls: dict[Span, Future[Buffer]],
        failed: set[int],
    ) -> dict[int, Buffer] | None:
        """None if some backend failed or was slow, so that another plan is called for."""
        for span in plan:
            if span not in calls or calls[span].cancelled():
                work = partial(get_payload, stripe, span.column, span.start, span.end)
                timed = span.end - span.start <= _TIMED_BYTES
                calls[span] = holders[span.column].call(work, timed=timed)
        started, pieces = self._clock(), {}
        for span in plan:
            member = holders[span.column]
            patience = patience_s(member, span)
            try:
                pieces[span.column] = calls[span].result(started + patience - self._clock())
            except (TimeoutError, CancelledError):
                # Where all share one slow line, asking others would only add to its load.
                busy = [other for other in holders.values() if other.is_transferring]
                if member not in busy or len(set(busy)) < 2:
                    member.gave_up_on(calls[span])
            except BackendError as error:
                failed.add(span.column)
                if isinstance(error, Unreachable):
                    self.backend_set.failed(member, error)
                elif not isinstance(error, Archived):
                    self.damage.note(stripe, [span.column])
        return pieces if len(pieces) == len(plan) else None


def _is_moving(calls: dict[Span, Future[Buffer]], holders: dict[int, Member]) -> bool:
    return any(holders[span.column].is_transferring for span, c in calls.items() if not c.done())


def _is_clear(member: Member) -> bool:
    return member.online and not (member.lagging or member.costly)


def _assemble(
    coder: Coder, wanted: list[Span], plan: list[Span], pieces: dict[int, Buffer]
) -> Iterator[Buffer]:
    fetched = {span.column: span for span in plan}

    def part(index: int, span: Span) -> memoryview:
        skip = span.start - fetched[index].start
        return memoryview(pieces[index])[skip : skip + span.end - span.start]

    for span in wanted:
        if coder.code.systematic and span.column in fetched:
            yield part(span.column, span)
        else:
            covering = [s.column for s in plan if s.start <= span.start and span.end <= s.end]
            shares = {i: coder.blind(i, span.start, part(i, span)) for i in covering}
            yield coder.code.decode(shares, [span.column])[0]
