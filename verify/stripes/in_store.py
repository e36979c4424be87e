"""Having object stores read their own fragments through, so that none is downloaded."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from backends.protocol import Absent, Backend, BackendError, Unreadable
from backends.stores import Archived, CannotCheck, ChecksInStore
from dispersal.members.member import Member
from verify.batch_requests import BackendCall, BatchRequests
from verify.fragments.fault import Fault
from verify.stripes.subject import Subject
from verify.stripes.verdict import Verdict

_NAMES_PER_CALL = 16


class StoreChecker:
    def __init__(self, requests: BatchRequests) -> None:
        self._requests = requests
        # The stores that have vouched for a fragment, and those that could not, with the reason.
        self.trusted: set[Member] = set()
        self.refusals: dict[Member, str] = {}
        self._unable: set[Member] = set()

    def look(self, subjects: Sequence[Subject]) -> list[Verdict]:
        """A verdict says nothing of the fragments that no store could check."""
        names: dict[Member, list[str]] = defaultdict(list)
        for subject in subjects:
            for index, member in subject.holders.items():
                if isinstance(member.backend, ChecksInStore) and member not in self._unable:
                    names[member].append(subject.stripe.name(index))
        parts = [
            (member, its[start : start + _NAMES_PER_CALL])
            for member, its in names.items()
            for start in range(0, len(its), _NAMES_PER_CALL)
        ]
        calls: list[BackendCall[list[int | BackendError] | str]]
        calls = [(member, partial(_check, some)) for member, some in parts]
        heard: dict[str, int | BackendError] = {}
        for (member, some), result in zip(parts, self._requests.read(calls), strict=True):
            if isinstance(result, str):
                self._unable.add(member)
                self.refusals[member] = result
            elif isinstance(result, BackendError):
                heard.update(dict.fromkeys(some, result))
            else:
                heard.update(zip(some, result, strict=True))
        return [self._judge(subject, heard) for subject in subjects]

    def _judge(self, subject: Subject, heard: dict[str, int | BackendError]) -> Verdict:
        stripe, sound = subject.stripe, set()
        faults, away = dict[int, Fault](), dict(subject.away)
        for index, member in subject.holders.items():
            result = heard.get(stripe.name(index))
            if isinstance(result, CannotCheck):
                self.refusals.setdefault(member, str(result))
            elif isinstance(result, Absent):
                faults[index] = Fault.MISSING
            elif isinstance(result, Unreadable) and not isinstance(result, Archived):
                faults[index] = Fault.UNREADABLE
            elif isinstance(result, BackendError):
                away[index] = Fault.of_silence(result)
            elif result == stripe.fragment_bytes:
                sound.add(index)
                self.trusted.add(member)
            elif result is not None:
                faults[index] = Fault.LENGTH
        return Verdict(
            stripe, faults, away, covered=frozenset(sound), covered_bytes=stripe.payload_bytes
        )


def _check(names: Sequence[str], backend: Backend) -> list[int | BackendError] | str:
    """The results, or why the store can give none."""
    assert isinstance(backend, ChecksInStore)
    try:
        return backend.check_in_store(names)
    except CannotCheck as error:
        return str(error)
