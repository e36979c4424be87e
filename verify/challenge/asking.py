"""One round of a challenge: the same seed to every backend at once."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from backends.node import Computing
from backends.protocol import Backend, BackendError, Unreachable
from dispersal.algebra.fingerprint import FINGERPRINT_BYTES
from verify.challenge import parallel
from verify.challenge.answering import answer
from verify.challenge.messages import (
    ANSWER_BYTES,
    MAX_CHALLENGED,
    Answer,
    Fault,
    Group,
    Question,
    Stride,
)

BASE_TIMEOUT_S = 30.0
# A slow disk that is busy with other work, and seeks for every fragment.
_SLOWEST_BYTES_PER_S = 2 << 20
_SLOWEST_FRAGMENT_S = 0.1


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

    def ask(
        self, tasks: Mapping[int, Sequence[Task]], backends: Mapping[int, Backend]
    ) -> dict[int, list[GroupAnswer] | BackendError]:
        """By slot, an answer for each task, or why there is none."""
        started, cancelled = time.monotonic(), threading.Event()
        calls = {
            slot: parallel.start(partial(self._ask_one, backends[slot], its, cancelled))
            for slot, its in tasks.items()
        }
        results: dict[int, list[GroupAnswer] | BackendError] = {}
        try:
            for slot, call in calls.items():
                allowed_s = _timeout_s(tasks[slot])
                try:
                    results[slot] = call.result(max(0, started + allowed_s - time.monotonic()))
                except BackendError as error:
                    results[slot] = error
                except TimeoutError:
                    results[slot] = Unreachable(f"no answer in {allowed_s:.0f} s")
        finally:
            cancelled.set()
        return results

    def _ask_one(
        self, backend: Backend, tasks: Sequence[Task], cancelled: threading.Event
    ) -> list[GroupAnswer]:
        said = []
        for some in _requests(tasks):
            groups = [task.group for task in some]
            question = Question.of(self.seed, self.with_shares, self.stride, groups)
            if backend.computes and isinstance(backend, Computing) and not cancelled.is_set():
                reply = backend.compute("challenge", question, Answer, _timeout_s(some))
            else:
                reply = answer(backend, question, cancelled)
            said += _unpack(reply, groups)
        return said


def _timeout_s(tasks: Sequence[Task]) -> float:
    seeking_s = _SLOWEST_FRAGMENT_S * sum(len(task.group.stripe_ids) for task in tasks)
    reading_s = sum(task.payload_bytes for task in tasks) / _SLOWEST_BYTES_PER_S
    return BASE_TIMEOUT_S + seeking_s + reading_s


def _requests(tasks: Sequence[Task]) -> Iterator[list[Task]]:
    some: list[Task] = []
    count = 0
    for task in tasks:
        if count + len(task.group.stripe_ids) > MAX_CHALLENGED:
            yield some
            some, count = [], 0
        some.append(task)
        count += len(task.group.stripe_ids)
    yield some


def _unpack(reply: Answer, groups: Sequence[Group]) -> list[GroupAnswer]:
    if len(reply.values) != len(groups) * ANSWER_BYTES:
        raise BackendError("its answer has the wrong length")
    values = (
        reply.values[at : at + ANSWER_BYTES] for at in range(0, len(reply.values), ANSWER_BYTES)
    )
    said = [GroupAnswer(value[:FINGERPRINT_BYTES], value[FINGERPRINT_BYTES:]) for value in values]
    for number, position, fault in reply.faults:
        if not (0 <= number < len(groups) and 0 <= position < len(groups[number].stripe_ids)):
            raise BackendError("its answer speaks of fragments that it was not asked about")
        said[number].faults[position] = fault
    return said
