"""One backend as the volume sees it: its threads, its health, and waiting for several at once."""

import logging
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from backends.protocol import Backend, BackendError, Buffer, Denied, Full, Space, Unreachable
from dispersal.base.progress import Cancelled
from dispersal.base.world import Runner, World
from dispersal.members.label import label_prefix
from dispersal.members.read_only import ReadOnly, read_only

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

log = logging.getLogger(__name__)

PARALLEL_REQUESTS = 16
DEADLINE_S = 60.0
SPIN_UP_S = 40.0
_LATENCY_MEMORY_S = 60.0
_SECOND_CHANCE_S = 20.0
_POLL_S = 0.25
_ALL_AT_ONCE_S = 0.01


class Late(Unreachable):
    """We stopped waiting. The backend may be hung, or only busy."""


@dataclass(slots=True)
class _Line:
    """The way to one place, whichever slot that holds."""

    runner: Runner
    # Lease renewals must not queue behind transfers.
    urgent_runner: Runner
    overdue: dict[Future[Any], float] = field(default_factory=dict)
    latency_s: float = 0.0
    measured_at: float = 0.0
    asleep: bool = False
    spun_up_at: float = 0.0
    on_late_failure: Callable[[Unreachable], None] = lambda error: None


class Member:
    """A place in one slot, for good: a place that turns out to hold another is a new Member.

    So a call reaches the slot that its caller saw, or fails. `backend` is None for a slot that
    the volume file names no place for, and `slot` is -1 for a place as such.
    """

    def __init__(
        self,
        url: str,
        backend: Backend | None,
        world: World,
        slot: int = -1,
        line: _Line | None = None,
    ) -> None:
        self.url = url
        self.backend = backend
        self.slot = slot
        self.incarnation = 0
        # Set where `backend` refuses all writes.
        self.read_only: ReadOnly | None = None
        # Why it cannot be asked, or be written to; empty while it can.
        self.fault = "not looked at yet" if backend else "is not in the volume file"
        self.write_fault = ""
        self.is_full = False
        # Permissions, credentials or our own limits are at fault, and the backend is not.
        self.is_denied = False
        # Why its label needs healing; empty while that is fine.
        self.label_fault = ""
        # Listed since it last came online, so that what it lacks is known.
        self.surveyed = False
        self.errors = 0
        self.space: Space | None = None
        self.failure_domain: str | None = None
        self.world = world
        self._line = line or _Line(
            world.runner("backend", PARALLEL_REQUESTS), world.runner("lease", 2)
        )

    def in_slot(
        self, volume: bytes, slot: int, incarnation: int, why: ReadOnly | None = None
    ) -> "Member":
        """The same place and threads, tied to that label, or with `why` only to be read."""
        assert self.backend is not None
        prefix = label_prefix(volume, slot, incarnation)
        backend = read_only(self.backend, why) if why else self.backend.bound_to(prefix)
        member = Member(self.url, backend, self.world, slot, self._line)
        member.incarnation, member.read_only, member.fault = incarnation, why, ""
        return member

    @property
    def is_replaced(self) -> bool:
        return self.read_only is ReadOnly.REPLACED

    @property
    def online(self) -> bool:
        return not self.fault

    @property
    def writable(self) -> bool:
        return not (self.fault or self.write_fault)

    @property
    def lagging(self) -> bool:
        """Has yet to answer a call that we gave up on."""
        return bool(self._line.overdue)

    @property
    def is_transferring(self) -> bool:
        return self.backend is not None and self.backend.traffic.transfers > 0

    @property
    def spun_up_at(self) -> float:
        """Until this time it may be slow only because it was asleep."""
        return self._line.spun_up_at

    @property
    def latency_s(self) -> float:
        # Forgetting gives a backend that was once slow another chance.
        recent = self.world.monotonic() - self._line.measured_at < _LATENCY_MEMORY_S
        return self._line.latency_s if recent else 0.0

    @property
    def costly(self) -> bool:
        return self.backend is not None and self.backend.costly

    def call(
        self, work: Callable[[Backend], T], *, timed: bool = False, urgent: bool = False
    ) -> Future[T]:
        """Run `work` on this backend's own threads, where a hang holds up no other backend."""
        line = self._line
        if line.asleep:
            line.asleep, line.spun_up_at = False, self.world.monotonic() + SPIN_UP_S
        runner = line.urgent_runner if urgent else line.runner
        return runner.submit(lambda: self._run(work, timed))

    def get_at_once(self, name: str, offset: int, length: int) -> Buffer | None:
        """On the caller's thread, from a backend that has `get_at_once`: one whose method of that
        name gives the whole range or None, within about a millisecond, whatever its disk does."""
        get = None if self._line.asleep else getattr(self.backend, "get_at_once", None)
        return get(name, offset, length) if get else None

    def _run(self, work: Callable[[Backend], T], timed: bool) -> T:
        if self.backend is None:
            raise Unreachable(self.fault)
        started = self.world.monotonic()
        try:
            result = work(self.backend)
        except BackendError as error:
            self.errors += 1
            self.is_denied = self.is_denied or isinstance(error, Denied)
            raise
        if timed:
            now, known = self.world.monotonic(), self.latency_s
            # Follows the floor, so that one busy moment does not make a backend look far away.
            self._line.latency_s = min(now - started, known + (now - started - known) / 4)
            self._line.measured_at = now
        return result

    def gave_up_on(self, call: Future[Any]) -> None:
        if not call.cancel():
            self._line.overdue.setdefault(call, self.world.monotonic())
            call.add_done_callback(self._answered_late)

    def report_late_failures(self, report: Callable[[Unreachable], None]) -> None:
        """Of calls to this place that we gave up on. Else it would pass for having caught up."""
        self._line.on_late_failure = report

    def _answered_late(self, call: Future[Any]) -> None:
        if isinstance(error := call.exception(), Unreachable):
            self._line.on_late_failure(error)
        self._line.overdue.pop(call, None)

    def await_overdue(self) -> None:
        """Give a backend that cannot be done without some more time, once."""
        if overdue := self._line.overdue.copy():
            left_s = min(overdue.values()) + _SECOND_CHANCE_S - self.world.monotonic()
            self.world.wait(overdue, max(0, left_s), True)

    def let_sleep(self) -> None:
        self._line.asleep = True

    def set_fault(self, fault: str, *, denied: bool = False) -> None:
        if fault and not self.fault and self.slot >= 0:
            log.warning("backend %s is offline: %s", self.url, fault)
        if bool(fault) != bool(self.fault) or fault:
            self.is_denied = denied
        self.fault = fault
        self.surveyed = self.surveyed and not fault

    def stop_writes(self, reason: str, error: BackendError | None = None) -> None:
        self.write_fault, self.is_full = reason, isinstance(error, Full)
        self.is_denied = isinstance(error, Denied)

    def allow_writes(self) -> None:
        self.write_fault, self.is_full, self.is_denied = "", False, False

    def set_surveyed(self, surveyed: bool) -> None:
        self.surveyed = surveyed

    def set_measures(self, space: Space | None, failure_domain: str) -> None:
        self.space, self.failure_domain = space, failure_domain

    def expect_object(self, size_bytes: int) -> None:
        """So that what is stored between two measurements counts in the next decision."""
        if (space := self.space) is not None:
            objects = space.free_objects and space.free_objects - 1
            free_bytes = max(0, space.free_bytes - size_bytes)
            self.space = replace(space, free_bytes=free_bytes, free_objects=objects)

    def close(self) -> None:
        self._line.runner.close()
        self._line.urgent_runner.close()
        if self.backend is not None:
            self.backend.close()


@dataclass(frozen=True)
class Answers(Generic[K, T]):
    results: dict[K, T]
    errors: dict[K, BackendError]


def gather(
    calls: Mapping[K, tuple[Member, Future[T]]],
    enough: int | None,
    grace_s: float = 2.0,
    deadline_s: float = DEADLINE_S,
    *,
    stop: threading.Event | None = None,
    heard_at: Callable[[K], float] | None = None,
) -> Answers[K, T]:
    """Wait for all calls, but once `enough` have succeeded only a little longer for the rest.

    Until then a call has `deadline_s`, from the start or from `heard_at`, and more while its
    backend is moving bytes. With `enough` None there is no hurry. Raises Cancelled on `stop`.
    """
    if not calls:
        return Answers({}, {})
    world = next(iter(calls.values()))[0].world
    started = world.monotonic()
    waiting = {future: key for key, (_, future) in calls.items()}
    successes, grace_end = 0, float("inf")

    def due(key: K, now: float) -> float:
        member = calls[key][0]
        end = max(started, heard_at(key) if heard_at else 0) + deadline_s
        if member.is_transferring:
            end = max(end, now + _POLL_S)
        return max(min(end, grace_end), member.spun_up_at)

    # Most calls end at once, and one wake-up for all of them costs less than one for each.
    world.wait(waiting, min(_ALL_AT_ONCE_S, deadline_s), True)
    while waiting:
        now = world.monotonic()
        if (end := max(due(key, now) for key in waiting.values())) <= now:
            break
        if stop is not None and stop.is_set():
            for future in waiting:
                future.cancel()
            raise Cancelled
        timeout = end - now if stop is None else min(end - now, _POLL_S)
        if not any(future.done() for future in waiting):
            world.wait(waiting, timeout, False)
        for future in [future for future in waiting if future.done()]:
            del waiting[future]
            if not future.cancelled() and future.exception() is None:
                successes += 1
                if successes == enough:
                    now = world.monotonic()
                    grace_end = now + grace_s + 3 * (now - started)
    answers: Answers[K, T] = Answers({}, {})
    for key, (member, future) in calls.items():
        if future.cancelled() or not future.done():
            member.gave_up_on(future)
            member.errors += 1
            answers.errors[key] = Late(f"no answer in {world.monotonic() - started:.0f} s")
            continue
        try:
            answers.results[key] = future.result()
        except BackendError as error:
            answers.errors[key] = error
    return answers
