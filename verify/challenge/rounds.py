"""Judging the answers to challenges, and narrowing a mismatch down to its stripe.

The answers to one challenge form a codeword, whose decoding names the liars: "Security in
Distributed Storage Systems by Communicating a Logarithmic Number of Bits".
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from backends.protocol import Backend, BackendError
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import Header, Stripe
from verify.challenge.answering import Measure
from verify.challenge.asking import GroupAnswer, Round, Task
from verify.challenge.messages import (
    MIN_STRIDED_SYMBOLS,
    SEED_BYTES,
    Fault,
    Group,
    Stride,
    headers_digest,
)
from verify.challenge.reading import CHUNK_BYTES

MAX_FOLDED = 4096
WRONG_HEADER = "has a header or key share that is not its stripe's"
WRONG_ANSWER = "answers a challenge wrongly"
INCOHERENT = "is not coherent, and the answers cannot say which fragment is wrong"
UNNARROWED = "was among stripes that failed a challenge, and its own answer was withheld"
UNANSWERED = "was not answered for"


@dataclass(frozen=True, slots=True)
class Suspicion:
    stripe_id: int
    # None where the stripe is incoherent and the answers cannot say who is wrong.
    indices: frozenset[int] | None
    problem: str
    is_commit: bool = False
    # False where a backend gave no answer, which says nothing about its fragment.
    answered: bool = True


@dataclass(frozen=True, slots=True)
class Subject:
    """A stripe under challenge. An auditor has no coder."""

    stripe: Stripe
    coder: Coder | None
    # The fragments still to be asked about.
    indices: frozenset[int]
    # Whom the last failed challenge over this stripe and others pointed at.
    doubted: frozenset[int] | None = frozenset()

    def header(self, index: int) -> Header:
        return self.coder.header(index) if self.coder else Header(self.stripe, index, b"")


# Subjects whose answers fold into one, and batches that came from splitting one.
Batch: TypeAlias = list[Subject]
Family: TypeAlias = list[Batch]


def challenge(
    coders: Sequence[Coder],
    backends: Mapping[int, Backend],
    random: Callable[[int], bytes],
    stride: Stride | None = None,
) -> list[Suspicion]:
    """Check every byte that the backends, given by slot, hold of these stripes.

    With `stride` the answers cover those symbols alone. A stripe with no fragment to spare
    among the backends gets only each fragment's own checks. It may be suspected more than once.
    """
    subjects = []
    for coder in coders:
        online = (index for index, slot in enumerate(coder.stripe.placement) if slot in backends)
        subjects.append(Subject(coder.stripe, coder, frozenset(online)))
    inquiry = Inquiry(backends, random, with_shares=True, stride=stride)
    inquiry.run(subjects)
    return inquiry.suspicions


def draw_stride(payload_bytes: int, random: Callable[[int], bytes]) -> Stride:
    """A sample that runs from end to end of payloads of this size."""
    symbol_count = payload_bytes // 2
    stride = 1 + int.from_bytes(random(8)) % max(1, symbol_count // MIN_STRIDED_SYMBOLS)
    count = max(MIN_STRIDED_SYMBOLS, -(-symbol_count // stride))
    return Stride(int.from_bytes(random(8)) % stride, count, stride)


class Inquiry:
    """Rounds of challenges, each with a new seed, until every stripe is cleared or suspected."""

    def __init__(
        self,
        backends: Mapping[int, Backend],
        random: Callable[[int], bytes],
        *,
        with_shares: bool,
        stride: Stride | None = None,
    ) -> None:
        self.suspicions: list[Suspicion] = []
        # Payload that was compared with other fragments, or found damaged.
        self.checked_bytes = 0
        self._backends = backends
        self._random, self._with_shares, self._stride = random, with_shares, stride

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

    def _hear(self, asked: Round, batches: Sequence[Batch]) -> list[dict[int, GroupAnswer]]:
        """For each batch, what was said by index."""
        tasks: dict[int, list[Task]] = defaultdict(list)
        numbers: dict[int, list[int]] = defaultdict(list)
        for number, batch in enumerate(batches):
            first, ids = batch[0], [subject.stripe.id for subject in batch]
            payload_bytes = sum(subject.stripe.payload_bytes for subject in batch)
            for index in sorted(first.indices):
                slot = first.stripe.placement[index]
                tasks[slot].append(Task(Group(index, first.stripe.is_commit, ids), payload_bytes))
                numbers[slot].append(number)
        heard: list[dict[int, GroupAnswer]] = [{} for _ in batches]
        for slot, result in asked.ask(tasks, self._backends).items():
            for at, (number, task) in enumerate(zip(numbers[slot], tasks[slot], strict=True)):
                if isinstance(result, BackendError):
                    for subject in batches[number]:
                        self._suspect(subject, [task.group.index], f"{UNANSWERED}: {result}", False)
                else:
                    heard[number][task.group.index] = result[at]
        return heard

    def _judge(self, asked: Round, batch: Batch, heard: Mapping[int, GroupAnswer]) -> Batch:
        """Note what is now known, and return what must be asked again in smaller parts."""
        left = [self._less_faults(subject, at, heard) for at, subject in enumerate(batch)]
        if any(0 < len(said.faults) < len(batch) for said in heard.values()):
            # A fold that leaves out some stripes cannot be compared with the others.
            return [subject for subject in left if subject.indices]
        first, measure = left[0], Measure(asked.seed, asked.stride)
        strangers, shares = set(), {}
        for index in sorted(first.indices):
            headers = (subject.header(index) for subject in batch)
            if (
                headers_digest(asked.seed, headers, asked.with_shares)
                == heard[index].headers_digest
            ):
                shares[index] = _unblinded(first, index, heard[index].value, measure)
            else:
                strangers.add(index)
        code = first.coder.code if first.coder else first.stripe.layout.code()
        liars = frozenset[int]() if code.coherent(shares) else code.locate(shares)
        if len(batch) > 1 and (strangers or liars != frozenset()):
            doubted = None if liars is None else liars | strangers
            return [replace(subject, doubted=doubted) for subject in left]
        if strangers:
            self._suspect(first, strangers, WRONG_HEADER)
        if liars != frozenset():
            self._suspect(first, liars, WRONG_ANSWER if liars else INCOHERENT)
        compared = len(strangers) + (len(shares) if code.redundancy(shares) else 0)
        self.checked_bytes += compared * sum(subject.stripe.payload_bytes for subject in batch)
        return []

    def _less_faults(
        self, subject: Subject, position: int, heard: Mapping[int, GroupAnswer]
    ) -> Subject:
        faults = {i: said.faults[position] for i, said in heard.items() if position in said.faults}
        doubted = subject.doubted
        for index, fault in faults.items():
            # The owner's token has no budget, so to the owner this is a refusal like any other.
            self._suspect(subject, [index], fault.problem, fault != Fault.WITHHELD)
            if fault != Fault.WITHHELD:
                self.checked_bytes += subject.stripe.payload_bytes
            elif doubted is None or index in doubted:
                self._suspect(subject, doubted and [index], UNNARROWED)
                doubted = doubted or frozenset()
        return Subject(subject.stripe, subject.coder, frozenset(heard.keys() - faults), doubted)

    def _suspect(
        self, subject: Subject, indices: Iterable[int] | None, problem: str, answered: bool = True
    ) -> None:
        stripe, who = subject.stripe, None if indices is None else frozenset(indices)
        self.suspicions.append(Suspicion(stripe.id, who, problem, stripe.is_commit, answered))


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


def _unblinded(subject: Subject, index: int, value: bytes, measure: Measure) -> bytes:
    """Blinding adds a keystream to the payload, and so the keystream's answer to the answer."""
    coder, size = subject.coder, subject.stripe.payload_bytes
    if coder is None or not coder.is_blinded(index):
        return value
    starts = range(0, size, CHUNK_BYTES)
    keystream = (coder.blind(index, at, bytes(min(CHUNK_BYTES, size - at))) for at in starts)
    mask = measure.fold([measure.of(keystream)])
    return bytes(a ^ b for a, b in zip(value, mask, strict=True))
