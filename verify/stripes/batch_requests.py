"""Many requests to several backends at once, none of which can hold the caller for good."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Generic, TypeAlias, TypeVar

from backends.protocol import Backend, BackendError, Unreachable
from dispersal.base.progress import Cancelled
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import PARALLEL_REQUESTS, Member

T = TypeVar("T")
BackendCall: TypeAlias = tuple[Member, Callable[[Backend], T]]

# A backend that finishes no request for this long is taken to be offline.
READ_STALL_S = 45.0
WRITE_STALL_S = 120.0
_POLL_S = 0.25


class _Queue(Generic[T]):
    """One backend's calls. A few threads drain it, which is cheaper than a future for each."""

    def __init__(self) -> None:
        self.waiting: deque[tuple[int, Callable[[Backend], T]]] = deque()
        self.results: dict[int, T] = {}
        self.lanes: list[Future[None]] = []
        self.failure: BackendError | None = None
        self.heard_at = time.monotonic()

    def drain(self, backend: Backend) -> None:
        while self.failure is None:
            try:
                position, work = self.waiting.popleft()
            except IndexError:
                return
            try:
                try:
                    self.results[position] = work(backend)
                except Unreachable:
                    # Among a million requests one will fail without the backend being gone.
                    self.results[position] = work(backend)
            except BackendError as error:
                self.failure = error
            self.heard_at = time.monotonic()


class BatchRequests:
    """`lanes` bounds the requests in flight per backend and call. `stop` cancels all waiting."""

    def __init__(
        self,
        backend_set: BackendSet,
        stop: threading.Event | None = None,
        lanes: int = PARALLEL_REQUESTS // 2,
    ) -> None:
        self.stop = stop or threading.Event()
        self._backend_set = backend_set
        self._lanes = lanes

    def read(self, calls: Sequence[BackendCall[T]]) -> list[T | BackendError]:
        """Results in order. A call that raises takes its backend offline."""
        results = self._run(calls, READ_STALL_S)
        for (member, _), result in zip(calls, results, strict=True):
            if isinstance(result, BackendError) and member.online:
                self._backend_set.failed(member, result)
        return results

    def write(self, calls: Sequence[BackendCall[T]]) -> list[T | BackendError]:
        """A backend that takes no writes may still be read, so it stays online."""
        return self._run(calls, WRITE_STALL_S)

    def _run(self, calls: Sequence[BackendCall[T]], stall_s: float) -> list[T | BackendError]:
        queues: dict[Member, _Queue[T]] = {member: _Queue() for member, _ in calls}
        for position, (member, work) in enumerate(calls):
            queues[member].waiting.append((position, work))
        try:
            for member, queue in queues.items():
                count = min(self._lanes, len(queue.waiting))
                queue.lanes = [member.call(queue.drain) for _ in range(count)]
            self._wait(dict(queues), stall_s)
        finally:
            for queue in queues.values():
                queue.waiting.clear()
        return [
            queue.results[position]
            if position in (queue := queues[member]).results
            else queue.failure or Unreachable("gave no answer")
            for position, (member, _) in enumerate(calls)
        ]

    def _wait(self, busy: dict[Member, _Queue[T]], stall_s: float) -> None:
        while busy:
            if self.stop.is_set():
                raise Cancelled
            wait([lane for queue in busy.values() for lane in queue.lanes], _POLL_S)
            for member, queue in list(busy.items()):
                if all(lane.done() for lane in queue.lanes):
                    for lane in busy.pop(member).lanes:
                        lane.result()
                elif time.monotonic() - queue.heard_at > stall_s:
                    queue.failure = Unreachable(f"no answer in {stall_s:.0f} s")
                    for lane in busy.pop(member).lanes:
                        member.gave_up_on(lane)
