"""The lease: one writer at a time.

A writer claims the next term on a quorum and only then looks for the newest commit. It counts a
backend for a commit only if, after the put, that backend lists no later term. Two quorums meet,
so either the old writer sees the new claim or the new writer sees the old commit. Clocks play no
part in that; expiry only decides when a second writer is politely refused.

That needs listings that are fresh. Where either host's are cached, clocks have to do: there is no
take-over, a writer whose lease has lapsed stops by itself, and the next one waits for the caches.
"""

import contextlib
from collections import Counter
from collections.abc import Iterable
from functools import partial

import msgspec

from backends.protocol import Backend, BackendError, Exists, StrewfsError, Unreachable, WrongBackend
from backends.safeguard import safeguard
from dispersal.base import envelope
from dispersal.base.process import Process
from dispersal.base.world import World
from dispersal.commits.quorum import WITNESSES, corroborated
from dispersal.fragments.fragment import MAX_TERM, term_of
from dispersal.members.backend_set import BackendSet
from dispersal.members.marks import RELEASED, Mark, claim_name, list_marks, list_names, marks_among
from dispersal.members.member import Late, Member
from dispersal.members.roster import MEND_ACCESS

LEASE_S = 180
RENEW_S = 60
# Longer than sshfs, rclone, NFS and SMB keep a listing by default.
CACHE_S = 330
# The expiry of a writer that sleeps.
NEVER = (1 << 40) - 1
_MAGIC = b"STREWLSE"
_MAX_CLAIM_BYTES = 4096
# How far one backend alone may push the term. Ignoring a true claim is safe: it fences us out.
_LONE_LEAD = 1024


class Busy(StrewfsError):
    """Another writer holds the volume."""


class NoQuorum(StrewfsError):
    pass


class Superseded(BackendError):
    """A later writer has claimed this backend."""


class Claim(msgspec.Struct, frozen=True):
    holder: Process
    expires_s: int
    nonce: bytes
    # Why its holder might not see a later claim in time.
    caching_hazard: str = ""


_UNREADABLE = Claim(Process("unknown", "", "", "", 0, ""), 0, b"")


def parse_claim(data: bytes) -> Claim:
    try:
        return msgspec.json.decode(envelope.unwrap(_MAGIC, data), type=Claim)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise envelope.Malformed(f"makes no sense ({error})") from None


def read_claim(term: int, backend: Backend) -> bytes:
    return bytes(backend.get(claim_name(term), 0, _MAX_CLAIM_BYTES).data)


def newest_term(backend_set: BackendSet, marks: dict[Member, list[Mark]]) -> int:
    """A claim that cannot be on a quorum is a failed attempt, or one backend's invention."""
    counts = Counter(term for each in marks.values() for term in {mark.term for mark in each})
    held = (
        term for term, count in counts.items() if _may_be_quorum(backend_set, count, len(marks))
    )
    return max(held, default=0)


def live_holder(
    backend_set: BackendSet, marks: dict[Member, list[Mark]], world: World, hazard: str = ""
) -> Claim | None:
    """The newest claim, unless it was released, has run out or its process is known to be dead."""
    return _holder_of(backend_set, marks, newest_term(backend_set, marks), world, hazard)


def _may_be_quorum(backend_set: BackendSet, count: int, heard_count: int) -> bool:
    return count + len(backend_set.by_slot) - heard_count >= backend_set.configuration.quorum


@safeguard("rival-behind-a-cache")
def _rival(
    backend_set: BackendSet, marks: dict[Member, list[Mark]], floor: int, world: World, hazard: str
) -> tuple[int, Claim] | None:
    """A claim that may be on its way to a quorum, and that a later one would not fence.

    Of two claims to one term only one gets a quorum. A backend that invents one stops nobody.
    """
    term = max((mark.term for each in marks.values() for mark in each), default=0)
    if term <= max(floor, newest_term(backend_set, marks)):
        return None
    claim = _holder_of(backend_set, marks, term, world, hazard)
    return (term, claim) if claim and (hazard or claim.caching_hazard) else None


def _holder_of(
    backend_set: BackendSet, marks: dict[Member, list[Mark]], term: int, world: World, hazard: str
) -> Claim | None:
    newest = [mark for each in marks.values() for mark in each if mark.term == term]
    if not newest or any(mark.is_release for mark in newest):
        return None
    # One backend alone, which may have missed a sleeper's waking, holds nobody up for ever.
    renewed_s = corroborated(
        max((mark.expires_s or 0 for mark in each if mark.term == term), default=0)
        for each in marks.values()
    )
    # Behind a cache, nothing else would stop a holder whose claims have all rotted.
    for claim in _claimants(backend_set, marks, term) or [_UNREADABLE] * bool(hazard):
        expires_s = max(claim.expires_s, renewed_s) + CACHE_S * bool(hazard or claim.caching_hazard)
        if expires_s > world.now_ns() // 10**9 and not world.has_ended(claim.holder):
            return msgspec.structs.replace(claim, expires_s=expires_s)
    return None


def _claimants(backend_set: BackendSet, marks: dict[Member, list[Mark]], term: int) -> list[Claim]:
    """Those that may have won `term`, or else all. One that cannot be taken over comes first."""
    name = claim_name(term)
    holders = [member for member, each in marks.items() if any(m.name == name for m in each)]
    answers = backend_set.ask(holders, partial(read_claim, term), 1)
    counts = Counter[Claim]()
    for data in answers.results.values():
        with contextlib.suppress(envelope.Malformed):
            counts[parse_claim(data)] += 1
    claims = sorted(counts, key=lambda claim: (not claim.caching_hazard, -counts[claim]))
    winners = [each for each in claims if _may_be_quorum(backend_set, counts[each], counts.total())]
    return winners or claims


@safeguard("caching-hazard")
def caching_hazard(backend_set: BackendSet) -> str:
    answers = backend_set.ask(backend_set.online(), lambda backend: backend.caching_hazard())
    return next(filter(None, answers.results.values()), "")


def next_term(terms_by_backend: list[list[int]], floor: int) -> int:
    newest = sorted((max(terms, default=0) for terms in terms_by_backend), reverse=True)
    limit = max([floor, *newest[:WITNESSES][-1:]]) + _LONE_LEAD
    term = 1 + max([floor, *(term for terms in terms_by_backend for term in terms if term < limit)])
    if term >= MAX_TERM:
        raise NoQuorum("the backends show that every term is used; copy the files to a new volume")
    return term


class Lease:
    """Claims a term above that of commit `newest_id` and each that may have had a quorum.

    It takes a quorum, unless it `is_forced`. Nothing may be committed under such a lease.
    """

    def __init__(
        self,
        backend_set: BackendSet,
        marks: dict[Member, list[Mark]],
        newest_id: int,
        world: World,
        hazard: str = "",
        is_forced: bool = False,
    ) -> None:
        self._backend_set = backend_set
        self._world = world
        terms = [[mark.term for mark in each] for each in marks.values()]
        floor = term_of(newest_id)
        contested, rival = _rival(backend_set, marks, floor, world, hazard) or (MAX_TERM, None)
        self.term = min(next_term(terms, floor), contested)
        # Goes into the catalog and this host's memory of commits. No backend sees it.
        self.nonce = world.random(16)
        self.claim = claim = Claim(world.this_process(), self._expiry(), world.random(16), hazard)
        self._held_until_s = claim.expires_s
        self._tag = claim.nonce[:4].hex()
        self._renewals: dict[Member, str] = {}
        self._claim = envelope.wrap(_MAGIC, msgspec.json.encode(claim))
        self._renewed_at = world.monotonic()
        name, quorum = claim_name(self.term), backend_set.configuration.quorum
        answers = backend_set.ask(
            marks, lambda backend: backend.put(name, [self._claim]), 0 if is_forced else quorum
        )
        self.claimed = list(answers.results)
        for member, error in answers.errors.items():
            backend_set.write_failed(member, error)
        has_rival = any(isinstance(error, Exists) for error in answers.errors.values())
        if len(self.claimed) < quorum and (has_rival or not is_forced):
            # Left in place, a failed claim would shut a working writer out of these backends.
            backend_set.ask(self.claimed, lambda backend: backend.delete(name))
            raise _being_opened(rival, world) if has_rival else no_quorum(backend_set)

    @safeguard("fence")
    def confirm(self, backend: Backend) -> None:
        """Called after a commit's put: raises unless that put came before any later claim."""
        marks = list_marks(backend)
        self.require_current(marks)
        if not any(mark.term == self.term for mark in marks):
            raise Unreachable("has lost our lease (was it restored from an old copy?)")

    def secure(self, backend: Backend) -> list[str]:
        """Claims the backend if need be. Returns the names that it lists after that."""
        names, claim = list_names(backend), claim_name(self.term)
        self.require_current(marks_among(names))
        if claim not in names:
            backend.put(claim, [self._claim])
            self.require_current(marks_among(names := list_names(backend)))
        return names

    @property
    def is_due(self) -> bool:
        return self._world.monotonic() - self._renewed_at >= RENEW_S

    @safeguard("lease-renewal")
    def renew(self, acknowledged: int) -> list[BackendError]:
        self._renewed_at = self._world.monotonic()
        return self._publish(self._backend_set.writable(), self._expiry(), acknowledged)

    def sleep(self, acknowledged: int) -> bool:
        """Hold the lease without renewals, until the next one. False if that cannot be done."""
        if self.claim.caching_hazard:
            return False
        members = self._backend_set.writable()
        errors = self._publish(members, NEVER, acknowledged)
        # Due at once, so that whoever wakes up learns of a take-over.
        self._renewed_at = -float("inf")
        return len(members) - len(errors) >= self._backend_set.configuration.quorum

    def admit(self, members: Iterable[Member], acknowledged: int) -> None:
        """Let backends that were away take writes again, if they now can."""
        self._publish(members, self._expiry(), acknowledged, admitting=True)

    def release(self, acknowledged: int) -> None:
        """The claim stays, since it still has to stop an earlier writer that wakes up."""
        self._publish(self._backend_set.writable(), RELEASED, acknowledged)

    def require_current(self, marks: list[Mark]) -> None:
        if any(mark.term > self.term for mark in marks):
            raise Superseded("another writer has taken over")
        if any(mark.term == self.term and mark.tag not in ("", self._tag) for mark in marks):
            raise WrongBackend("has been written to by another writer (is it of a copy?)")
        if self.claim.caching_hazard and self._world.now_ns() // 10**9 > self._held_until_s:
            raise Superseded("the lease ran out, and cached listings would hide another writer")

    def _expiry(self) -> int:
        return self._world.now_ns() // 10**9 + LEASE_S

    def _publish(
        self,
        members: Iterable[Member],
        expires_s: int,
        acknowledged: int,
        *,
        admitting: bool = False,
    ) -> list[BackendError]:
        claim = claim_name(self.term)
        renewal = f"{claim}-{expires_s:010x}-{acknowledged:016x}-{self._tag}"

        def publish(backend: Backend) -> set[str]:
            marks = marks_among(self.secure(backend))
            backend.put(renewal, [envelope.wrap(_MAGIC, b"")], replace=admitting)
            # Until we have acknowledged a commit, older marks are the evidence of older ones.
            for mark in marks if acknowledged else ():
                if mark.name not in (claim, renewal):
                    # A store that keeps everything can still hold a lease.
                    with contextlib.suppress(BackendError):
                        backend.delete(mark.name)
            return {mark.name for mark in marks}

        members = list(members)
        answers = self._backend_set.ask(members, publish, len(members) // 2 + 1, 15, urgent=True)
        for member, error in answers.errors.items():
            self._renewals.pop(member, None)
            if not isinstance(error, Late):
                self._backend_set.write_failed(member, error)
        for member, listed in answers.results.items():
            last, self._renewals[member] = self._renewals.get(member), renewal
            # It has been away or gone back in time, so what it lacks has to be found out again.
            if admitting or (last is not None and last not in listed):
                member.set_surveyed(False)
            if admitting:
                member.allow_writes()
        if len(answers.results) >= self._backend_set.configuration.quorum:
            self._held_until_s = max(self._held_until_s, expires_s)
        return list(answers.errors.values())


def _being_opened(rival: Claim | None, world: World) -> Busy:
    if rival is None:
        return Busy("another writer is opening this volume at this moment; try again")
    return Busy(
        f"process {rival.holder.pid} on {rival.holder.host!r} has begun to open this volume for "
        f"writing. If it is gone, wait {rival.expires_s - world.now_ns() // 10**9} s, since "
        "listings are cached"
    )


def no_quorum(backend_set: BackendSet) -> NoQuorum:
    quorum, count = backend_set.configuration.quorum, len(backend_set.by_slot)
    away = [member for member in backend_set.members if not member.writable]
    way_out = "Bring one back, or run: strewfs backend replace"
    if any(member.is_denied for member in away):
        way_out = MEND_ACCESS
    elif any(member.is_replaced for member in away):
        way_out = "Name the present backends with: strewfs attach"
    elif any(member.is_full for member in away):
        way_out = "Delete files and run `strewfs gc`, or make room on the backends"
    return NoQuorum(
        f"writing needs {quorum} of the {count} backends, and "
        f"{len(backend_set.writable())} can take writes. Missing: {backend_set.describe_faults()}. "
        + way_out
    )
