"""One round of a challenge: the same seed to every backend at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from backends.node import Computing
from backends.protocol import Backend, BackendError
from dispersal.algebra.fingerprint import FINGERPRINT_BYTES
from dispersal.members.member import Member
from verify.batch_requests import BackendCall, BatchRequests, computes
from verify.challenge.answering import Measure, Measured, assemble
from verify.challenge.messages import (
    ANSWER_BYTES,
    MAX_CHALLENGED,
    Answer,
    Group,
    Question,
    Stride,
)
from verify.fragments.fault import Fault

BASE_TIMEOUT_S = 30.0
# A slow disk that is busy with other work, and seeks for every fragment.
_SLOWEST_BYTES_PER_S = 2 << 20
_SLOWEST_FRAGMENT_S = 0.1


class NodeTooOld(BackendError):
    """It does not know seeded strides, so its cells must be read."""


@dataclass(frozen=True, slots=True)
class Task:
    group: Group
    payload_bytes: int


@dataclass(frozen=True, slots=True)
class GroupAnswer:
    """One backend's word on one group."""

    value: bytes
    headers_digest: bytes
    # By position in the group.
    faults: dict[int, Fault] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Round:
    seed: bytes
    with_shares: bool
    stride: Stride | None

    @property
    def measure(self) -> Measure:
        return Measure(self.seed, self.stride, self.stride is not None)

    def ask(
        self, requests: BatchRequests, tasks: Mapping[Member, Sequence[Task]]
    ) -> dict[Member, list[GroupAnswer] | BackendError]:
        """An answer for each task, or why there is none.

        A node gets a question. Any other backend is read fragment by fragment, and the answer
        is worked out here.
        """
        parts = {member: list(_within_limit(its)) for member, its in tasks.items()}
        calls: list[BackendCall[Answer | Measured | Fault | NodeTooOld]] = []
        patience_s, measure = {}, self.measure
        for member, its in parts.items():
            if computes(member):
                patience_s[member] = max(map(_timeout_s, its))
                calls += ((member, partial(self._put_to_node, some)) for some in its)
            else:
                names = (name for some in its for name in self._names(some))
                calls += ((member, partial(measure.of_stored, name)) for name in names)
        results = iter(requests.read(calls, patience_s))
        answers: dict[Member, list[GroupAnswer] | BackendError] = {}
        for member, its in parts.items():
            replies = [
                next(results) if computes(member) else self._work_out(some, results) for some in its
            ]
            if errors := [reply for reply in replies if isinstance(reply, BackendError)]:
                answers[member] = errors[0]
            else:
                answers[member] = [
                    each
                    for reply in replies
                    if isinstance(reply, Answer)
                    for each in _unpack(reply)
                ]
        return answers

    def _question(self, tasks: Sequence[Task]) -> Question:
        groups = (task.group for task in tasks)
        return Question.of(self.seed, self.with_shares, self.stride, groups, bool(self.stride))

    def _names(self, tasks: Sequence[Task]) -> list[str]:
        return [name for group in self._question(tasks).names() for name in group]

    def _put_to_node(self, tasks: Sequence[Task], backend: Backend) -> Answer | NodeTooOld:
        assert isinstance(backend, Computing)
        question = self._question(tasks)
        reply = backend.compute("challenge", question, Answer, _timeout_s(tasks))
        if reply.is_seeded != question.is_seeded:
            return NodeTooOld()
        if len(reply.values) != len(tasks) * ANSWER_BYTES:
            raise BackendError("its answer has the wrong length")
        for number, position, fault in reply.faults:
            if not (
                0 <= number < len(tasks) and 0 <= position < len(tasks[number].group.stripe_ids)
            ):
                raise BackendError("its answer speaks of fragments that it was not asked about")
            if not fault.may_be_declared:
                raise BackendError("its answer names a fault that no node can see")
        return reply

    def _work_out(self, tasks: Sequence[Task], results: Iterator[object]) -> Answer | BackendError:
        found: dict[str, Measured | Fault] = {}
        failure = None
        for name, result in zip(self._names(tasks), results, strict=False):
            if isinstance(result, BackendError):
                found[name] = fault = Fault.of_silence(result)
                failure = failure if fault.is_excuse else result
            else:
                assert isinstance(result, Measured | Fault)
                found[name] = result
        return failure or assemble(self._question(tasks), found)


def _timeout_s(tasks: Sequence[Task]) -> float:
    seeking_s = _SLOWEST_FRAGMENT_S * sum(len(task.group.stripe_ids) for task in tasks)
    reading_s = sum(task.payload_bytes for task in tasks) / _SLOWEST_BYTES_PER_S
    return BASE_TIMEOUT_S + seeking_s + reading_s


def _within_limit(tasks: Sequence[Task]) -> Iterator[list[Task]]:
    some: list[Task] = []
    count = 0
    for task in tasks:
        if count + len(task.group.stripe_ids) > MAX_CHALLENGED:
            yield some
            some, count = [], 0
        some.append(task)
        count += len(task.group.stripe_ids)
    yield some


def _unpack(reply: Answer) -> list[GroupAnswer]:
    starts = range(0, len(reply.values), ANSWER_BYTES)
    values = (reply.values[at : at + ANSWER_BYTES] for at in starts)
    answers = [GroupAnswer(each[:FINGERPRINT_BYTES], each[FINGERPRINT_BYTES:]) for each in values]
    for number, position, fault in reply.faults:
        answers[number].faults[position] = fault
    return answers
