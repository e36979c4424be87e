"""One backend as the volume sees it: its threads, its health, and waiting for several at once."""

import logging
import time
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from backends.protocol import Backend, BackendError, Space, Unreachable
from dispersal.base.world import World

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

log = logging.getLogger(__name__)

PARALLEL_REQUESTS = 16
DEADLINE_S = 60.0
_LATENCY_MEMORY_S = 60.0
_SECOND_CHANCE_S = 20.0


class Late(Unreachable):
    """We stopped waiting. The backend may be hung, or only busy."""


class Member:
    """`backend` is None for a slot that the volume file names no place for."""

    def __init__(self, url: str, backend: Backend | None, world: World) -> None:
        self.url = url
        self.backend = backend
        self.slot = -1
        # Why it cannot be asked, or be written to; empty while it can.
        self.fault = "not looked at yet" if backend else "is not in the volume file"
        self.write_fault = ""
        self.is_full = False
        # Why its label needs healing; empty while that is fine.
        self.label_fault = ""
        # Listed since it last came online, so that what it lacks is known.
        self.surveyed = False
        self.errors = 0
        self.space: Space | None = None
        self._overdue: dict[Future[Any], float] = {}
        self._latency_s = 0.0
        self._measured_at = 0.0
        self._world = world
        self._runner = world.runner("backend", PARALLEL_REQUESTS)

    @property
    def online(self) -> bool:
        return not self.fault

    @property
    def writable(self) -> bool:
        return not (self.fault or self.write_fault)

    @property
    def lagging(self) -> bool:
        """Has yet to answer a call that we gave up on."""
        return bool(self._overdue)

    @property
    def latency_s(self) -> float:
        # Forgetting gives a backend that was once slow another chance.
        recent = self._world.monotonic() - self._measured_at < _LATENCY_MEMORY_S
        return self._latency_s if recent else 0.0

    @property
    def costly(self) -> bool:
        return self.backend is not None and self.backend.costly

    def call(self, work: Callable[[Backend], T], *, timed: bool = False) -> Future[T]:
        """Run `work` on this backend's own threads, where a hang holds up no other backend."""
        return self._runner.submit(lambda: self._run(work, timed))

    def _run(self, work: Callable[[Backend], T], timed: bool) -> T:
        if self.backend is None:
            raise Unreachable(self.fault)
        started = self._world.monotonic()
        try:
            result = work(self.backend)
        except BackendError:
            self.errors += 1
            raise
        if timed:
            now, known = self._world.monotonic(), self.latency_s
            # Follows the floor, so that one busy moment does not make a backend look far away.
            self._latency_s = min(now - started, known + (now - started - known) / 4)
            self._measured_at = now
        return result

    def gave_up_on(self, call: Future[Any]) -> None:
        if not call.cancel():
            self._overdue.setdefault(call, time.monotonic())
            call.add_done_callback(lambda call: self._overdue.pop(call, None))

    def await_overdue(self) -> None:
        """Give a backend that cannot be done without some more time, once."""
        if overdue := self._overdue.copy():
            wait(overdue, max(0, min(overdue.values()) + _SECOND_CHANCE_S - time.monotonic()))

    def set_fault(self, fault: str) -> None:
        if fault and not self.fault:
            log.warning("backend %s is offline: %s", self.url, fault)
        self.fault = fault
        self.surveyed = self.surveyed and not fault

    def close(self) -> None:
        self._runner.close()
        if self.backend is not None:
            self.backend.close()


@dataclass(frozen=True)
class Answers(Generic[K, T]):
    results: dict[K, T]
    errors: dict[K, BackendError]


def gather(
    calls: Mapping[K, tuple[Member, Future[T]]],
    enough: int,
    grace_s: float = 2.0,
    deadline_s: float = DEADLINE_S,
) -> Answers[K, T]:
    """Wait for all calls, but once `enough` have succeeded only a little longer for the rest."""
    started = time.monotonic()
    end = started + deadline_s
    waiting = {future for _, future in calls.values()}
    successes = 0
    while waiting:
        done, waiting = wait(waiting, max(0, end - time.monotonic()), FIRST_COMPLETED)
        if not done:
            break
        before = successes
        successes += sum(future.exception() is None for future in done)
        if before < enough <= successes:
            now = time.monotonic()
            end = min(end, now + grace_s + 3 * (now - started))
    answers: Answers[K, T] = Answers({}, {})
    for key, (member, future) in calls.items():
        if future in waiting:
            member.gave_up_on(future)
            member.errors += 1
            answers.errors[key] = Late(f"no answer in {time.monotonic() - started:.0f} s")
            continue
        try:
            answers.results[key] = future.result()
        except BackendError as error:
            answers.errors[key] = error
    return answers
