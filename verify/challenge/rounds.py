"""Judging the answers to challenges, and narrowing a mismatch down to its stripe.

The answers to one challenge form a codeword, whose decoding names the liars: "Security in
Distributed Storage Systems by Communicating a Logarithmic Number of Bits".
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

from backends.protocol import BackendError, Buffer
from dispersal.algebra.codes import Code
from dispersal.algebra.fingerprint import FINGERPRINT_BYTES
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, Header, Stripe
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.challenge.asking import GroupAnswer, Round, Task
from verify.challenge.messages import SEED_BYTES, Group, Stride, headers_digest
from verify.fragments.fault import Fault

MAX_FOLDED = 4096
_MISMATCHES = (Fault.WRONG_ANSWER, Fault.WRONG_HEADER, Fault.INCOHERENT, Fault.UNNARROWED)


@dataclass(frozen=True, slots=True)
class Suspicion:
    stripe_id: int
    # None where the stripe is incoherent and the answers cannot say who is wrong.
    indices: frozenset[int] | None
    fault: Fault
    is_commit: bool = False
    # Why a backend gave no answer, which says nothing about its fragment.
    error: BackendError | None = None
    # By index, whether the answer that was given is the right one for a given payload.
    answers: Mapping[int, Callable[[Buffer], bool]] = field(default_factory=dict)
    # The wrong answer was about several stripes, this one first, and each passed when asked again.
    is_past: bool = False

    @property
    def answered(self) -> bool:
        return self.error is None

    @property
    def problem(self) -> str:
        return self.fault.problem + (f": {self.error}" if self.error else "")


@dataclass(frozen=True, slots=True)
class Subject:
    """A stripe under challenge. An auditor has no coder."""

    stripe: Stripe
    coder: Coder | None
    # The fragments still to be asked about.
    indices: frozenset[int]
    # Whom the last failed challenge over this stripe and others pointed at.
    doubted: frozenset[int] | None = frozenset()

    @property
    def code(self) -> Code:
        return self.coder.code if self.coder else self.stripe.layout.code()

    def header(self, index: int) -> Header:
        return self.coder.header(index) if self.coder else Header(self.stripe, index, b"")


# Subjects whose answers fold into one, and batches that came from splitting one.
Batch: TypeAlias = list[Subject]
Family: TypeAlias = list[Batch]


@dataclass(frozen=True, slots=True)
class _FailedFold:
    asked: Round
    batch: Batch
    heard: Mapping[int, GroupAnswer]


class Inquiry:
    """Rounds of challenges, each with a new seed, until every stripe is cleared or suspected.

    With `stride` the answers cover those symbols alone. A stripe with no fragment to spare gets
    only each fragment's own checks. It may be suspected more than once.
    """

    def __init__(
        self,
        requests: BatchRequests,
        members: Mapping[int, Member],
        random: Callable[[int], bytes],
        *,
        with_shares: bool,
        stride: Stride | None = None,
    ) -> None:
        self.suspicions: list[Suspicion] = []
        # By stripe, the fragments whose answers were compared with others and were right.
        self.confirmed: dict[Stripe, frozenset[int]] = {}
        self._requests, self._members = requests, members
        self._random, self._with_shares, self._stride = random, with_shares, stride
        self._failed_folds: list[_FailedFold] = []

    def run(self, subjects: Iterable[Subject]) -> None:
        families = [[batch] for batch in _batches(subjects)]
        while families:
            asked = Round(self._random(SEED_BYTES), self._with_shares, self._stride)
            heard = iter(self._hear(asked, [batch for family in families for batch in family]))
            narrowed: list[Family] = []
            for family in families:
                judged = (self._judge(asked, batch, next(heard)) for batch in family)
                unsettled = [left for left in judged if left]
                # Where both halves fail the damage is wide, and more halving only reads it again.
                narrowed += (_split(left, singly=len(unsettled) > 1) for left in unsettled)
            families = narrowed
        self._account_for_folds()

    def _hear(self, asked: Round, batches: Sequence[Batch]) -> list[dict[int, GroupAnswer]]:
        """For each batch, what was said by index."""
        tasks: dict[Member, list[Task]] = defaultdict(list)
        numbers: dict[Member, list[int]] = defaultdict(list)
        for number, batch in enumerate(batches):
            first, ids = batch[0], [subject.stripe.id for subject in batch]
            read_bytes = sum(self._bytes_to_read(subject.stripe) for subject in batch)
            for index in sorted(first.indices):
                member = self._members[first.stripe.placement[index]]
                tasks[member].append(Task(Group(index, first.stripe.is_commit, ids), read_bytes))
                numbers[member].append(number)
        heard: list[dict[int, GroupAnswer]] = [{} for _ in batches]
        for member, result in asked.ask(self._requests, tasks).items():
            for at, (number, task) in enumerate(zip(numbers[member], tasks[member], strict=True)):
                index = task.group.index
                if isinstance(result, BackendError):
                    silence = _suspicion(batches[number][0], [index], Fault.of_silence(result))
                    self.suspicions += (
                        replace(silence, stripe_id=stripe_id, error=result)
                        for stripe_id in task.group.stripe_ids
                    )
                else:
                    heard[number][index] = result[at]
        return heard

    def _bytes_to_read(self, stripe: Stripe) -> int:
        limit = len(self._stride.rows) * CELL_BYTES if self._stride else stripe.payload_bytes
        return min(limit, stripe.payload_bytes)

    def _judge(self, asked: Round, batch: Batch, heard: Mapping[int, GroupAnswer]) -> Batch:
        """Note what is now known, and return what must be asked again in smaller parts."""
        left = [self._less_faults(subject, at, heard) for at, subject in enumerate(batch)]
        if any(0 < len(answer.faults) < len(batch) for answer in heard.values()):
            # A fold that leaves out some stripes cannot be compared with the others.
            return [subject for subject in left if subject.indices]
        first = left[0]
        strangers = {i for i in first.indices if not _fits_headers(asked, batch, i, heard[i])}
        shares = {
            index: _unblinded(asked, first, index, heard[index].value)
            for index in sorted(first.indices - strangers)
        }
        liars = frozenset[int]() if first.code.coherent(shares) else first.code.locate(shares)
        if len(batch) > 1 and (strangers or liars != frozenset()):
            doubted = None if liars is None else liars | strangers
            left = [replace(subject, doubted=doubted) for subject in left]
            self._failed_folds.append(_FailedFold(asked, left, heard))
            return left
        if strangers:
            self.suspicions.append(_suspicion(first, strangers, Fault.WRONG_HEADER))
        if liars != frozenset():
            found = _suspicion(first, liars, Fault.WRONG_ANSWER if liars else Fault.INCOHERENT)
            answers = {i: partial(_is_right, asked, heard[i].value) for i in shares}
            self.suspicions.append(replace(found, answers=answers))
        if liars is not None and first.code.redundancy(right := frozenset(shares) - liars):
            self.confirmed.update((subject.stripe, right) for subject in batch)
        return []

    def _less_faults(
        self, subject: Subject, position: int, heard: Mapping[int, GroupAnswer]
    ) -> Subject:
        faults = {i: each.faults[position] for i, each in heard.items() if position in each.faults}
        doubted = subject.doubted
        for index, fault in faults.items():
            self.suspicions.append(_suspicion(subject, [index], fault))
            if fault == Fault.WITHHELD and (doubted is None or index in doubted):
                self.suspicions.append(_suspicion(subject, doubted and [index], Fault.UNNARROWED))
                doubted = doubted or frozenset()
        return Subject(subject.stripe, subject.coder, frozenset(heard.keys() - faults), doubted)

    def _account_for_folds(self) -> None:
        """A wrong answer stands even if every later one was right, or guessing would be free."""
        explained = {each.stripe_id for each in self.suspicions if each.fault in _MISMATCHES}
        for fold in reversed(self._failed_folds):
            first = fold.batch[0]
            if explained.isdisjoint(subject.stripe.id for subject in fold.batch):
                explained.add(first.stripe.id)
                liars = first.doubted or self._liars_in(fold)
                found = _suspicion(first, liars, Fault.WRONG_ANSWER if liars else Fault.INCOHERENT)
                self.suspicions.append(replace(found, is_past=True))

    def _liars_in(self, fold: _FailedFold) -> frozenset[int] | None:
        """Coherent answers about each stripe, under the fold's seed, show the right fold."""
        measure, first = fold.asked.measure, fold.batch[0]
        singles = self._hear(fold.asked, [[subject] for subject in fold.batch])
        parts: dict[int, list[list[bytes]]] = defaultdict(list)
        for subject, heard in zip(fold.batch, singles, strict=True):
            values = {index: each.value for index, each in heard.items() if not each.faults}
            if values.keys() != first.indices or not first.code.coherent(values):
                return None
            gap = [bytes(FINGERPRINT_BYTES)] * (
                measure.value_count(subject.stripe.payload_bytes) - 1
            )
            for index, value in values.items():
                parts[index].append([value, *gap])
        # Folding folds multiplies by the fold's point once more, so the other side gets that too.
        wrong = (
            i for i in parts if measure.fold(parts[i]) != measure.fold([[fold.heard[i].value]])
        )
        return frozenset(wrong) or None


def _suspicion(subject: Subject, indices: Iterable[int] | None, fault: Fault) -> Suspicion:
    who = None if indices is None else frozenset(indices)
    return Suspicion(subject.stripe.id, who, fault, subject.stripe.is_commit)


def _fits_headers(asked: Round, batch: Batch, index: int, answer: GroupAnswer) -> bool:
    headers = (subject.header(index) for subject in batch)
    return headers_digest(asked.seed, headers, asked.with_shares) == answer.headers_digest


def _is_right(asked: Round, value: bytes, payload: Buffer) -> bool:
    view = memoryview(payload)
    return asked.measure.expected(len(view), lambda at, size: view[at : at + size]) == value


def _batches(subjects: Iterable[Subject]) -> list[Batch]:
    alike: dict[Hashable, Batch] = defaultdict(list)
    for subject in sorted(subjects, key=lambda subject: subject.stripe.id):
        stripe = subject.stripe
        own_code = stripe.id if stripe.layout.secrecy == "key" else None
        kind = (stripe.layout, own_code, stripe.placement, stripe.is_commit, subject.indices)
        if subject.indices:
            alike[kind].append(subject)
    return [
        batch[start : start + MAX_FOLDED]
        for batch in alike.values()
        for start in range(0, len(batch), MAX_FOLDED)
    ]


def _split(subjects: Batch, singly: bool) -> Family:
    if singly:
        return [[subject] for subject in subjects]
    middle = len(subjects) // 2
    return _batches(subjects[:middle]) + _batches(subjects[middle:])


def _unblinded(asked: Round, subject: Subject, index: int, value: bytes) -> bytes:
    """Blinding adds a keystream to the payload, and so the keystream's answer to the answer."""
    coder = subject.coder
    if coder is None or not coder.is_blinded(index):
        return value
    mask = asked.measure.expected(
        subject.stripe.payload_bytes, lambda at, size: coder.blind(index, at, bytes(size))
    )
    return bytes(a ^ b for a, b in zip(value, mask, strict=True))
