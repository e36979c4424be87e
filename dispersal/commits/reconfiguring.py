"""Carrying an `Attempt` out on the backends. It takes a lease."""

import contextlib
from collections.abc import Callable
from functools import partial

import msgspec
from blake3 import blake3

from backends.protocol import Backend, BackendError, Unreadable, WrongBackend
from dispersal.base import envelope, signing
from dispersal.base.configuration import Configuration
from dispersal.base.envelope import FORMAT_VERSION, Malformed
from dispersal.base.keys import WrappedKey, WrongPassphrase
from dispersal.base.world import Lock
from dispersal.commits.lease import Busy, Lease, Superseded
from dispersal.configuring.agreement import Attempt, NoMajority, Phase, Proposal, votes_needed
from dispersal.configuring.transitions import Transition, with_places
from dispersal.members import labelling, marks
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import MAX_LABEL_BYTES, identify
from dispersal.members.member import Answers, Late, Member, gather
from dispersal.members.seating import Standing

_MAGIC = b"STREWNXT"
_SIGNATURE_BYTES = 64
_MAX_PROPOSALS_READ = 4
_TAKEN_OVER = (
    "another writer has taken this volume over. Erase nothing, and run this command again where "
    "the volume is written to"
)


class Reconfigurer:
    """One step at a time. A writer gives the `lock` under which it places its stripes."""

    def __init__(self, backend_set: BackendSet, lease: Lease, lock: Lock) -> None:
        assert backend_set.trust.key is not None
        self._backend_set = backend_set
        self._lease = lease
        self._lock = lock
        self._proposed: Configuration | None = None
        self._key = _key_to_keep(backend_set)

    def step(self, transition: Transition, *, is_forced: bool = False, base: int = 0) -> None:
        """If it raises, the step may yet be finished by the next one, on any host."""
        lease, backend_set = self._lease, self._backend_set
        attempt = Attempt(
            *(backend_set.configuration, transition, lease.term, lease.claim.nonce),
            *(is_forced, base, Phase.ASK, self._proposed),
            key=self._key,
        )
        self._key = None
        requests = {Phase.ASK: self._ask, Phase.PROPOSE: self._propose, Phase.SETTLE: self._settle}
        while attempt.phase is not Phase.DONE:
            self._proposed = attempt.wanted
            answers = requests[attempt.phase](attempt)
            for member, error in answers.errors.items():
                backend_set.write_failed(member, error)
            has_rival = any(isinstance(each, Superseded) for each in answers.errors.values())
            has_rival = has_rival or backend_set.roster.is_overtaken
            try:
                attempt = attempt.after({m.slot: a for m, a in answers.results.items()}, has_rival)
            except NoMajority as error:
                if has_rival:
                    raise Busy(_TAKEN_OVER) from None
                raise NoMajority(
                    f"{error}. Missing: {backend_set.describe_faults()}. Put that right; "
                    "`strewfs status` then shows whether the change is under way"
                ) from None
        backend_set.trust.unlocked = backend_set.configuration.wrapped_key

    def _ask(self, attempt: Attempt) -> Answers[Member, Proposal | None]:
        def ask(member: Member, backend: Backend) -> Proposal | None:
            proposals = marks.proposals_among(self._written(attempt, self._lease.secure, backend))
            names = [name for name, n in proposals.items() if n == attempt.present.number + 1]
            found = (self._read(name, backend) for name in names[::-1][:_MAX_PROPOSALS_READ])
            proposal = next(filter(None, found), None)
            # Last, since a proposal is deleted only once a label has taken its place.
            labelling.require_ours(self._backend_set, member, identify(backend))
            return proposal

        calls = {m: (m, m.call(partial(ask, m), urgent=True)) for m in self._voters()}
        return gather(calls, votes_needed(attempt.voters, is_forced=False))

    def _propose(self, attempt: Attempt) -> Answers[Member, Proposal | None]:
        wanted, key = attempt.wanted, self._backend_set.trust.key
        assert wanted and key
        body = msgspec.json.encode(Proposal(attempt.term, wanted))
        data = envelope.wrap(
            _MAGIC, key.sign("proposal", blake3(body).digest()) + body, FORMAT_VERSION
        )

        def put(backend: Backend) -> list[str]:
            backend.put(marks.proposal_name(wanted.number, attempt.term), [data], replace=True)
            self._lease.confirm(backend)
            return []

        def propose(backend: Backend) -> Proposal | None:
            self._written(attempt, put, backend)
            return None

        needed = votes_needed(attempt.voters, is_forced=False)
        return self._backend_set.ask(self._voters(), propose, needed, urgent=True)

    def _settle(self, attempt: Attempt) -> Answers[Member, Proposal | None]:
        backend_set, roster, wanted = self._backend_set, self._backend_set.roster, attempt.voters

        def conclude(backend: Backend) -> Proposal | None:
            names = marks.list_names(backend)
            self._lease.require_current(marks.marks_among(names))
            for name, number in marks.proposals_among(names).items():
                # A store that keeps everything can still hold a label.
                with contextlib.suppress(BackendError):
                    if number <= wanted.number:
                        backend.delete(name)
            return None

        staying = [m for m in self._voters() if (m.slot, m.incarnation) in wanted.holders]
        coming = [m for m in roster.incoming() if (m.slot, m.incarnation) in wanted.holders]
        roster.settling, errors = wanted, dict[Member, BackendError]()
        # A new place is told that it has the slot only after the others.
        for some in (staying, coming):
            errors |= labelling.publish(backend_set, some, wanted, len(some) // 2 + 1)
        with self._lock:
            roster.adopt(wanted)
        refused = [m for m, error in errors.items() if not _is_excused(attempt, error)]
        settled = [member for member in staying + coming if member not in refused]
        answers = backend_set.ask(settled, conclude, len(settled) // 2 + 1, urgent=True)
        return Answers(answers.results, errors | answers.errors)

    def _written(
        self, attempt: Attempt, write: Callable[[Backend], list[str]], backend: Backend
    ) -> list[str]:
        """What `write` returns, or else the names that a backend which is excused from it lists."""
        try:
            return write(backend)
        except BackendError as error:
            if not _is_excused(attempt, error):
                raise
            for member in self._voters():
                if member.backend is backend:
                    self._backend_set.write_failed(member, error)
        self._lease.require_current(marks.marks_among(names := marks.list_names(backend)))
        return names

    def _voters(self) -> list[Member]:
        members = [member for member in self._backend_set.online() if not member.read_only]
        prompt = [member for member in members if not member.lagging]
        return prompt if len(prompt) >= self._backend_set.configuration.quorum else members

    def _read(self, name: str, backend: Backend) -> Proposal | None:
        """None for a torn or forged one."""
        key = self._backend_set.trust.key
        with contextlib.suppress(Malformed, Unreadable):
            data = envelope.unwrap(_MAGIC, backend.get(name, 0, MAX_LABEL_BYTES).data)
            signature, body = data[:_SIGNATURE_BYTES], data[_SIGNATURE_BYTES:]
            if key and signing.is_signed(key.public, "proposal", blake3(body).digest(), signature):
                return msgspec.json.decode(body, type=Proposal)
        return None


def _is_excused(attempt: Attempt, error: BackendError) -> bool:
    """Full and read-only disks are what gets replaced, so it is enough that they answer."""
    return attempt.is_forced and not isinstance(error, Superseded | WrongBackend | Late)


def with_present_places(backend_set: BackendSet, present: Configuration) -> Configuration:
    """To follow a step of our own, which a copy of the volume at the old places then lacks."""
    standing_at, members = backend_set.roster.standing_at, backend_set.online()
    places = {
        member.slot: member.url
        for member in members
        if not member.read_only and standing_at(member.url) is Standing.CURRENT
    }
    return with_places(present, places)


def _key_to_keep(backend_set: BackendSet) -> WrappedKey | None:
    """Whoever has only an earlier passphrase must not write away the labels that it opens."""
    unlocked, present = backend_set.trust.unlocked, backend_set.configuration
    if unlocked in (None, present.wrapped_key):
        return None
    labels = backend_set.roster.labels()
    held = [labels[m.url] for m in backend_set.online() if m.url in labels and not m.read_only]
    # Then the change was cut short, and nobody has been told that it worked.
    if 2 * sum(label.configuration.wrapped_key == unlocked for label in held) >= len(present.seats):
        return unlocked
    raise WrongPassphrase(
        "this passphrase has been changed, and now opens the volume only for reading, through a "
        "backend that has not heard of that. Give the new one"
    )
