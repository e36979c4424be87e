"""The only place where fragments are deleted: after their commit, and after a time of grace."""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from functools import partial

from backends.protocol import Backend
from dispersal.base.world import World
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import PARALLEL_REQUESTS, Member, gather

# Long enough for a follower to hear of the commit. One that is later catches up and reads again.
GRACE_S = 15.0
_BATCH = 8 * PARALLEL_REQUESTS


class Reaper:
    """A delete that fails or is forgotten leaves an orphan, which the next survey finds."""

    def __init__(self, backend_set: BackendSet, world: World) -> None:
        self._backend_set = backend_set
        self._world = world
        self._queue: deque[tuple[float, int, str]] = deque()

    def condemn(self, objects: Iterable[tuple[int, str]]) -> None:
        """By slot and name. The commit that frees them must be durable."""
        now = self._world.monotonic()
        self._queue.extend((now, slot, name) for slot, name in objects)

    def wait_s(self) -> float:
        """Until the grace of everything condemned is over."""
        return max(0, self._queue[-1][0] + GRACE_S - self._world.monotonic()) if self._queue else 0

    def reap(self, grace_s: float = GRACE_S) -> None:
        due = self._world.monotonic() - grace_s
        while self._queue and self._queue[0][0] <= due:
            calls: dict[tuple[int, str], tuple[Member, Future[None]]] = {}
            while self._queue and self._queue[0][0] <= due and len(calls) < _BATCH:
                _, slot, name = self._queue.popleft()
                member = self._backend_set.by_slot.get(slot)
                if member and member.online and not member.lagging:
                    calls[slot, name] = (member, member.call(partial(_delete, name)))
            gather(calls, max(1, len(calls) // 2), grace_s=10)


def _delete(name: str, backend: Backend) -> None:
    backend.delete(name)
