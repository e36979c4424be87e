"""The lease: one writer at a time.

A writer claims the next term on a quorum and only then looks for the newest commit. It counts a
backend for a commit only if, after the put, that backend lists no later term. Two quorums meet,
so either the old writer sees the new claim or the new writer sees the old commit. Clocks play no
part in that; expiry only decides when a second writer is politely refused.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from backends.protocol import Backend, BackendError, Exists, StrewfsError, Unreachable
from dispersal.base import envelope
from dispersal.base.process import Process
from dispersal.base.world import World
from dispersal.commits.quorum import WITNESSES
from dispersal.fragments.fragment import term_of
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Late, Member

LEASE_PREFIX = "leases/"
LEASE_S = 180
RENEW_S = 60
_RELEASED = 0
_MAGIC = b"STREWLSE"
_MAX_CLAIM_BYTES = 4096
MAX_TERM = 1 << 30
# How far one backend alone may push the term. Ignoring a true claim is safe: it fences us out.
_LONE_LEAD = 1024
_NAME = re.compile(r"leases/([0-3][0-9a-f]{7})(?:-([0-9a-f]{10})-([0-7][0-9a-f]{15}))?")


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


@dataclass(frozen=True, slots=True)
class Mark:
    """A claim or one of its renewals, as far as its name tells."""

    name: str
    term: int
    # None for the claim itself.
    expires_s: int | None
    # The newest commit that the holder had acknowledged.
    acknowledged: int

    @property
    def is_release(self) -> bool:
        return self.expires_s == _RELEASED


def list_marks(backend: Backend) -> list[Mark]:
    matches = (_NAME.fullmatch(entry.name) for entry in backend.list(LEASE_PREFIX))
    return [
        Mark(m[0], int(m[1], 16), int(m[2], 16) if m[2] else None, int(m[3] or "0", 16))
        for m in matches
        if m
    ]


def parse_claim(data: bytes) -> Claim:
    try:
        return msgspec.json.decode(envelope.unwrap(_MAGIC, data), type=Claim)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise envelope.Malformed(f"makes no sense ({error})") from None


def claim_name(term: int) -> str:
    return f"{LEASE_PREFIX}{term:08x}"


def live_holder(
    backend_set: BackendSet, marks: dict[Member, list[Mark]], world: World
) -> Claim | None:
    """The newest claim, unless it was released, has run out or its process is known to be dead."""
    # A claim that cannot be on a quorum is a failed attempt, or one backend's invention.
    fewest = backend_set.settings.quorum - (len(backend_set.by_slot) - len(marks))
    counts = Counter(term for each in marks.values() for term in {mark.term for mark in each})
    term = max((term for term, count in counts.items() if count >= fewest), default=0)
    newest = [mark for each in marks.values() for mark in each if mark.term == term]
    if not newest or any(mark.is_release for mark in newest):
        return None
    name = claim_name(term)
    holders = [member for member, each in marks.items() if any(m.name == name for m in each)]
    for piece in backend_set.ask(
        holders, lambda b: b.get(name, 0, _MAX_CLAIM_BYTES), 1
    ).results.values():
        try:
            claim = parse_claim(bytes(piece.data))
        except envelope.Malformed:
            continue
        expires_s = max(claim.expires_s, *(mark.expires_s or 0 for mark in newest))
        if expires_s > world.now_ns() // 10**9 and not world.has_ended(claim.holder):
            return msgspec.structs.replace(claim, expires_s=expires_s)
    return None


def next_term(terms_by_backend: list[list[int]], floor: int) -> int:
    newest = sorted((max(terms, default=0) for terms in terms_by_backend), reverse=True)
    limit = max([floor, *newest[:WITNESSES][-1:]]) + _LONE_LEAD
    term = 1 + max([floor, *(term for terms in terms_by_backend for term in terms if term < limit)])
    if term >= MAX_TERM:
        raise NoQuorum("the backends show that every term is used; copy the files to a new volume")
    return term


class Lease:
    """Claims a term above every credible one in `marks` and above that of commit `newest_id`."""

    def __init__(
        self, backend_set: BackendSet, marks: dict[Member, list[Mark]], newest_id: int, world: World
    ) -> None:
        self._backend_set = backend_set
        self._world = world
        terms = [[mark.term for mark in each] for each in marks.values()]
        self.term = next_term(terms, term_of(newest_id))
        self.nonce = world.random(16)
        claim = Claim(world.this_process(), self._expiry(), self.nonce)
        self._claim = envelope.wrap(_MAGIC, msgspec.json.encode(claim))
        self._renewed_at = world.monotonic()
        name, quorum = claim_name(self.term), backend_set.settings.quorum
        answers = backend_set.ask(marks, lambda backend: backend.put(name, [self._claim]), quorum)
        self.claimed = list(answers.results)
        for member, error in answers.errors.items():
            backend_set.write_failed(member, error)
        if len(self.claimed) < quorum:
            # Left in place, a failed claim would shut a working writer out of these backends.
            backend_set.ask(self.claimed, lambda backend: backend.delete(name))
            if any(isinstance(error, Exists) for error in answers.errors.values()):
                raise Busy("another writer is opening this volume at this moment; try again")
            raise no_quorum(backend_set)

    def confirm(self, backend: Backend) -> None:
        """Called after a commit's put: raises unless that put came before any later claim."""
        marks = list_marks(backend)
        if any(mark.term > self.term for mark in marks):
            raise Superseded("another writer has taken over")
        if not any(mark.term == self.term for mark in marks):
            raise Unreachable("has lost our lease (was it restored from an old copy?)")

    @property
    def is_due(self) -> bool:
        return self._world.monotonic() - self._renewed_at >= RENEW_S

    def renew(self, acknowledged: int) -> list[BackendError]:
        self._renewed_at = self._world.monotonic()
        return self._publish(self._backend_set.writable(), self._expiry(), acknowledged)

    def admit(self, members: Iterable[Member], acknowledged: int) -> None:
        """Let backends that were away take writes again, if they now can."""
        self._publish(members, self._expiry(), acknowledged, admitting=True)

    def release(self, acknowledged: int) -> None:
        """The claim stays, since it still has to stop an earlier writer that wakes up."""
        self._publish(self._backend_set.writable(), _RELEASED, acknowledged)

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
        renewal = f"{claim}-{expires_s:010x}-{acknowledged:016x}"

        def publish(backend: Backend) -> None:
            marks = list_marks(backend)
            if any(mark.term > self.term for mark in marks):
                raise Superseded("another writer has taken over")
            if not any(mark.name == claim for mark in marks):
                backend.put(claim, [self._claim])
            backend.put(renewal, [envelope.wrap(_MAGIC, b"")], replace=admitting)
            # Until we have acknowledged a commit, older marks are the evidence of older ones.
            for mark in marks if acknowledged else ():
                if mark.name not in (claim, renewal):
                    backend.delete(mark.name)

        members = list(members)
        answers = self._backend_set.ask(members, publish, len(members) // 2 + 1, deadline_s=15)
        for member, error in answers.errors.items():
            if not isinstance(error, Late):
                self._backend_set.write_failed(member, error)
        for member in answers.results if admitting else ():
            member.write_fault, member.is_full = "", False
        return list(answers.errors.values())


def no_quorum(backend_set: BackendSet) -> NoQuorum:
    quorum, count = backend_set.settings.quorum, len(backend_set.by_slot)
    return NoQuorum(
        f"writing needs {quorum} of the {count} backends, and "
        f"{len(backend_set.writable())} can take writes. Missing: {backend_set.describe_faults()}. "
        "Bring one back, or run: strewfs backend replace"
    )
