"""The only place where fragments are deleted: after their commit, and after a time of grace."""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from backends.protocol import Backend, WrongBackend
from backends.safeguard import safeguard
from dispersal.base.world import World
from dispersal.fragments.fragment import Stripe
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import PARALLEL_REQUESTS, Late, Member, gather

# Long enough for a follower to hear of the commit. One that is later catches up and reads again.
GRACE_S = 15.0
_BATCH = 8 * PARALLEL_REQUESTS


class Doomed(NamedTuple):
    slot: int
    name: str
    size_bytes: int


@dataclass(slots=True)
class Deletions:
    freed_bytes: int = 0
    # On backends that answered, and would not give the space back.
    refused_bytes: int = 0
    # By the backend's URL, the first reason that it gave.
    refusals: dict[str, str] = field(default_factory=dict)


def fragments_of(stripe: Stripe) -> list[Doomed]:
    places = enumerate(stripe.placement)
    return [Doomed(slot, stripe.name(index), stripe.fragment_bytes) for index, slot in places]


class Reaper:
    """A delete that fails or is forgotten leaves an orphan, which the next survey finds."""

    def __init__(self, backend_set: BackendSet, world: World) -> None:
        self._backend_set = backend_set
        self._world = world
        self._queue: deque[tuple[float, Doomed]] = deque()
        self._deletions = Deletions()
        self._counted: set[Doomed] = set()

    def condemn(self, objects: Iterable[Doomed]) -> None:
        """The commit that frees them must be durable."""
        now = self._world.monotonic()
        self._queue.extend((now, each) for each in objects)

    def wait_s(self) -> float:
        """Until the grace of everything condemned is over."""
        return max(0, self._queue[-1][0] + GRACE_S - self._world.monotonic()) if self._queue else 0

    def take_deletions(self) -> Deletions:
        """What has happened since the last call."""
        deletions, self._deletions = self._deletions, Deletions()
        self._counted.clear()
        return deletions

    @safeguard("grace-before-deleting")
    def reap(self, grace_s: float = GRACE_S) -> None:
        due = self._world.monotonic() - grace_s
        while self._queue and self._queue[0][0] <= due:
            calls: dict[Doomed, tuple[Member, Future[None]]] = {}
            while self._queue and self._queue[0][0] <= due and len(calls) < _BATCH:
                doomed = self._queue.popleft()[1]
                member = self._backend_set.by_slot.get(doomed.slot)
                if member and member.online and not (member.lagging or doomed in calls):
                    calls[doomed] = (member, member.call(partial(_delete, doomed.name)))
            answers = gather(calls, max(1, len(calls) // 2), grace_s=10)
            if len(self._counted) > 1000 * _BATCH:
                self._counted.clear()
            # A sweep may condemn again what is waiting here already.
            for doomed in (each for each in calls if each not in self._counted):
                member, error = calls[doomed][0], answers.errors.get(doomed)
                if error is None:
                    self._deletions.freed_bytes += doomed.size_bytes
                elif isinstance(error, WrongBackend):
                    self._backend_set.failed(member, error)
                elif not isinstance(error, Late):
                    self._deletions.refused_bytes += doomed.size_bytes
                    self._deletions.refusals.setdefault(member.url, str(error))
            self._counted.update(calls)


def _delete(name: str, backend: Backend) -> None:
    backend.delete(name)
