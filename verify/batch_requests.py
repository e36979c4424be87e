"""Many requests to several backends at once, none of which can hold the caller for good."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

from backends.protocol import Backend, BackendError, Unreachable
from dispersal.base.progress import Cancelled
from dispersal.members.member import PARALLEL_REQUESTS, Late, Member, gather
from verify.fragments.fault import Fault

T = TypeVar("T")
BackendCall: TypeAlias = tuple[Member, Callable[[Backend], T]]

# A backend that finishes no request for this long, and moves no bytes, is taken to be offline.
READ_STALL_S = 45.0
WRITE_STALL_S = 60.0
LANES = PARALLEL_REQUESTS // 2


class _Queue(Generic[T]):
    """One backend's calls. A few threads drain it, which is cheaper than a future for each."""

    def __init__(self, patience_s: float, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.waiting: deque[tuple[int, Callable[[Backend], T]]] = deque()
        self.results: dict[int, T | BackendError] = {}
        self.failure: BackendError | None = None
        self._patience_s = patience_s
        self.due_at = self._clock() + patience_s

    def drain(self, backend: Backend) -> None:
        while self.failure is None:
            try:
                position, work = self.waiting.popleft()
            except IndexError:
                return
            try:
                self.results[position] = _with_one_retry(work, backend)
            except BackendError as error:
                if Fault.of_silence(error).is_excuse:
                    self.results[position] = error
                else:
                    self.failure = error
            self.due_at = self._clock() + self._patience_s


class BatchRequests:
    """Runs lists of calls through `gather`, with at most `lanes` in flight for each backend.

    `stop` cancels all waiting. `on_failure` hears of a backend that could not be asked. An object
    that is archived, or that we may not read, fails only its own call.
    """

    def __init__(
        self,
        on_failure: Callable[[Member, BackendError], None] = lambda member, error: None,
        stop: threading.Event | None = None,
        lanes: int = LANES,
    ) -> None:
        self._on_failure = on_failure
        self._stop = stop or threading.Event()
        self._lanes = lanes

    def read(
        self, calls: Sequence[BackendCall[T]], patience_s: Mapping[Member, float] | None = None
    ) -> list[T | BackendError]:
        """Results in order. `patience_s` is for backends whose single calls take long."""
        queues = self._run(calls, READ_STALL_S, patience_s or {})
        for member, queue in queues.items():
            if queue.failure is not None and member.online:
                self._on_failure(member, queue.failure)
        return _in_order(calls, queues)

    def write(self, calls: Sequence[BackendCall[T]]) -> list[T | BackendError]:
        """A backend that turns writes down may still be read. One that hangs may not."""
        queues = self._run(calls, WRITE_STALL_S, {})
        for member, queue in queues.items():
            if isinstance(queue.failure, Late) and member.online:
                self._on_failure(member, queue.failure)
        return _in_order(calls, queues)

    def _run(
        self, calls: Sequence[BackendCall[T]], stall_s: float, patience_s: Mapping[Member, float]
    ) -> dict[Member, _Queue[T]]:
        if self._stop.is_set():
            raise Cancelled
        members = dict.fromkeys(member for member, _ in calls)
        queues = {m: _Queue[T](patience_s.get(m, stall_s), m.world.monotonic) for m in members}
        for position, (member, work) in enumerate(calls):
            queues[member].waiting.append((position, work))
        try:
            lanes = {
                (member, lane): (member, member.call(queue.drain))
                for member, queue in queues.items()
                for lane in range(min(self._lanes, len(queue.waiting)))
            }
            answers = gather(
                lanes, None, 0, 0, stop=self._stop, heard_at=lambda key: queues[key[0]].due_at
            )
        finally:
            for queue in queues.values():
                queue.waiting.clear()
        for (member, _), error in answers.errors.items():
            queues[member].failure = queues[member].failure or error
        return queues


def computes(member: Member) -> bool:
    return member.backend is not None and member.backend.computes


def _with_one_retry(work: Callable[[Backend], T], backend: Backend) -> T:
    """Among a million requests one will fail without the backend being gone."""
    try:
        return work(backend)
    except Unreachable as error:
        if Fault.of_silence(error).is_excuse:
            raise
        return work(backend)


def _in_order(
    calls: Sequence[BackendCall[T]], queues: Mapping[Member, _Queue[T]]
) -> list[T | BackendError]:
    return [
        queue.results[position]
        if position in (queue := queues[member]).results
        else queue.failure or Unreachable("gave no answer")
        for position, (member, _) in enumerate(calls)
    ]
