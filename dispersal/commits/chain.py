"""Finding the newest whole commit on the backends, and bringing a catalog up to it."""

import bisect
import operator
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial

from backends.safeguard import safeguard
from dispersal.base.configuration import commit_quorum
from dispersal.base.world import Runner, World
from dispersal.catalog.catalog import Checkpoint, Position
from dispersal.commits.quorum import WITNESSES, Sighting, first_in_doubt
from dispersal.commits.record import Commit, read_commit, read_headers, read_known_commit
from dispersal.fragments import fragment
from dispersal.fragments.fragment import Header, Stripe
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader

_READ_AHEAD = 8
_MAX_HEADS_TRIED = 2000


@dataclass(frozen=True)
class Route:
    """How a catalog gets to the head."""

    head_id: int
    # Oldest first; empty if the catalog is at the head already.
    commits: list[Commit]
    # Start again from `base`, and not from where the catalog stands.
    rebuild: bool
    # An unreadable later commit that may have been acknowledged.
    in_doubt: Sighting | None
    # None is the empty catalog.
    base: Checkpoint | None = None
    # The head's newest checkpoint would not do.
    fell_back: bool = False
    # The unreadable commits above the head, newest first.
    skipped: tuple[Sighting, ...] = ()


class Chain:
    """One listing of the commits with an id of at least `since`.

    Only `witnesses` count as proof that a commit is absent.
    """

    def __init__(
        self,
        reader: StripeReader,
        world: World,
        witnesses: Collection[Member] | None = None,
        since: int = 0,
    ) -> None:
        self._reader = reader
        self._world = world
        self._backend_set = backend_set = reader.backend_set
        self._since = since
        after = f"{fragment.COMMIT_PREFIX}{since:016x}" if since else ""
        self._standbys = standbys = backend_set.standbys()
        answers = backend_set.ask(
            backend_set.online() + standbys, lambda b: b.list(fragment.COMMIT_PREFIX, after)
        )
        for member, error in answers.errors.items():
            backend_set.failed(member, error)
        present = [member for member in answers.results if member not in standbys]
        self._heard = {(m.slot, m.incarnation) for m in standbys if m in answers.results}
        self._witnesses = [m for m in present if witnesses is None or m in witnesses]
        self._holders: dict[int, dict[tuple[int, int], Member]] = defaultdict(dict)
        self._sizes: dict[int, set[tuple[int, int]]] = defaultdict(set)
        for member, entries in answers.results.items():
            for entry in entries:
                if name := fragment.parse_name(entry.name):
                    self._holders[name.stripe_id].setdefault((member.slot, name.index), member)
                    self._sizes[name.stripe_id].add((name.index, entry.size_bytes))
        self._ids = sorted(self._holders, reverse=True)
        self._read: dict[int, Future[tuple[list[Header], Commit | None]]] = {}

    @property
    def newest_id(self) -> int:
        """Of the commits that do not rest on one backend's word."""
        witnesses = min(WITNESSES, len(self._backend_set.configuration.seats))
        return next((each for each in self._ids if len(self.slots_holding(each)) >= witnesses), 0)

    def silent_slots(self, commit_id: int) -> set[int]:
        """Those that could have been given a commit of that term without our hearing of it."""
        return set(self._backend_set.configuration.slots) - self._witness_slots(commit_id)

    @safeguard("minority-may-be-stale")
    def may_hide_a_commit(self, head_id: int) -> bool:
        return len(self.silent_slots(head_id)) >= self._backend_set.configuration.quorum

    def slots_named_by(self, commit_id: int) -> set[int]:
        """Those that its fragments say it was sent to."""
        return {slot for header in self._headers(commit_id) for slot in header.stripe.placement}

    def slots_holding(self, commit_id: int) -> set[int]:
        return {slot for slot, _ in self._holders.get(commit_id, ())}

    def slots_done_with(self, commit_id: int) -> set[int]:
        """Those that hold their whole part of a commit: for a single provider, every fragment."""
        configuration = self._backend_set.configuration
        holders = self._holders.get(commit_id, {}).values()
        slots = [member.slot for member in holders if member not in self._standbys]
        short = len(slots) < configuration.layout.width
        return set() if configuration.single_provider and short else set(slots)

    def route(self, start: Position) -> Iterator[Route]:
        """Every way to the newest head, then to ever older ones.

        Ask for the next only if the last could not be followed.
        """
        runner, skipped = self._world.runner("chain", _READ_AHEAD), list[Sighting]()
        needed, tries = self._backend_set.configuration.backends_needed, 0
        try:
            for head_id in self._ids:
                holder_count = len(self.slots_holding(head_id))
                if holder_count < min(WITNESSES, needed):
                    pass  # Unreadable, and one backend's names must not use up the tries.
                elif (tries := tries + 1) > _MAX_HEADS_TRIED:
                    return
                else:
                    here = Route(head_id, [], False, first_in_doubt(skipped), skipped=(*skipped,))
                    if head_id == start.commit_id and holder_count >= needed and self._is_at(start):
                        yield here
                    yield from self._ways_to(here, start, runner)
                skipped.append(self._sighting(head_id))
        finally:
            for future in self._read.values():
                future.cancel()
            runner.close()

    def _is_at(self, start: Position) -> bool:
        # Backends restored from a copy can have another commit under the same id.
        salts = {header.stripe.salt for header in self._headers(start.commit_id)}
        return not salts or start.salt in salts

    def _witness_slots(self, commit_id: int) -> set[int]:
        term = fragment.term_of(commit_id)
        return {member.slot for member in self._witnesses if self._is_witness(member, term)}

    @safeguard("fresh-disk-no-witness")
    def _is_witness(self, member: Member, term: int) -> bool:
        """Whether we would have heard of a commit of `term`, had its slot been given one."""
        seat = self._backend_set.configuration.seat(member.slot)
        if seat is None or member.is_replaced:
            return False
        return seat.blind_through < term or (seat.slot, seat.predecessor) in self._heard

    def _ways_to(self, route: Route, start: Position, runner: Runner) -> Iterator[Route]:
        if (head := self._commit(route.head_id, runner)) is None:
            return
        newest = head.record.checkpoint
        # Before a second checkpoint, the commits from the very first on may still be there.
        bases = [newest, newest.earlier] if newest else [None]
        oldest_id = newest.kept[-1].commit_id if newest else 0
        if self._since or oldest_id <= start.commit_id < route.head_id:
            commits = self._walk(head, start.commit_id, runner)
            parent = commits[0].record.parent if commits else None
            if commits and (parent.stripe.salt if parent else b"") == start.salt:
                yield replace(route, commits=commits)
        for base in () if self._since else bases:
            if commits := self._walk(head, base.commit_id if base else 0, runner):
                fell_back = base is not newest
                yield replace(route, commits=commits, rebuild=True, base=base, fell_back=fell_back)

    def _walk(self, head: Commit, stop_id: int, runner: Runner) -> list[Commit]:
        """The commits after `stop_id`, oldest first; none unless all of them can be read."""
        commits = [head]
        while True:
            wanted = commits[-1].record.parent
            parent_id = wanted.stripe.id if wanted else 0
            if parent_id == stop_id:
                return commits[::-1]
            if wanted is None or not stop_id < parent_id < commits[-1].keyed.stripe.id:
                return []
            # Reading ahead goes by the headers, but only the child's word counts.
            self._read_ahead(parent_id, stop_id, runner)
            parent = self._commit(parent_id, runner)
            if parent is None or parent.keyed != wanted:
                parent = read_known_commit(self._reader, wanted)
            if parent is None:
                return []
            commits.append(parent)

    def _read_ahead(self, commit_id: int, stop_id: int, runner: Runner) -> None:
        first = bisect.bisect_left(self._ids, -commit_id, key=operator.neg)
        for older in self._ids[first : first + _READ_AHEAD]:
            if older > stop_id:
                self._start_reading(older, runner)

    def _start_reading(self, commit_id: int, runner: Runner) -> None:
        if commit_id not in self._read:
            self._read[commit_id] = runner.submit(partial(self._fetch, commit_id))

    def _commit(self, commit_id: int, runner: Runner) -> Commit | None:
        self._start_reading(commit_id, runner)
        return self._read[commit_id].result()[1]

    def _fetch(self, commit_id: int) -> tuple[list[Header], Commit | None]:
        headers = self._headers(commit_id)
        commit = read_commit(self._reader, headers)
        return headers, commit if commit and self._has_pages(commit.keyed.stripe) else None

    def _has_pages(self, stripe: Stripe) -> bool:
        """One fragment can hold the whole record, while the pages that came with it need more."""
        sizes = self._sizes.get(stripe.id, ())
        untorn = {index for index, size_bytes in sizes if size_bytes >= stripe.fragment_bytes}
        return len(untorn) >= stripe.layout.needed

    def _headers(self, commit_id: int) -> list[Header]:
        configuration, holders = self._backend_set.configuration, self._holders.get(commit_id, {})
        return read_headers(configuration.volume, commit_id, holders, configuration.layout.needed)

    def _sighting(self, commit_id: int) -> Sighting:
        configuration, present = self._backend_set.configuration, self.slots_holding(commit_id)
        slots, quorum = set(configuration.slots), configuration.quorum
        headers, commit = self._read[commit_id].result() if commit_id in self._read else ([], None)
        if commit is not None:
            # It can be read, so what failed is an older commit, which must have been acknowledged.
            return Sighting(commit_id, len(present), len(slots), quorum)
        if configuration.single_provider:
            return Sighting(commit_id, len(self._holders[commit_id]), 0, configuration.layout.width)
        # The configuration may have gone on from the layout that the commit was written under.
        witnesses = {header.stripe.placement[header.index] for header in headers}
        if (
            len(witnesses) >= WITNESSES
            and len(stripes := {header.stripe for header in headers}) == 1
        ):
            stripe = stripes.pop()
            slots = set(stripe.placement)
            quorum = commit_quorum(stripe.layout, len(slots))
        unknown = slots - present - self._witness_slots(commit_id)
        return Sighting(commit_id, len(present), len(unknown), quorum)
