"""The scrubber as trio tasks, for a writing mount and for the `scrub` command.

One task heals and makes passes, one watches for backends that go away, and one tells the
operator's program, so that a slow program or a long pass holds up nothing else.
"""

import contextlib
import json
import logging
import threading
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import trio

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Cancelled
from dispersal.base.worker import STOP_PATIENCE_S, in_worker
from verify.passes.sampling import WHOLE
from verify.report import Report
from verify.scrubbing.alarm import run_command
from verify.scrubbing.lookout import Lookout
from verify.scrubbing.pace import Pace, give_way
from verify.scrubbing.schedule import Choices
from verify.scrubbing.scrubber import Scrubber, log_findings

T = TypeVar("T")

log = logging.getLogger(__name__)

TICK_S = 1.0
_AFTER_FAILURE_S = 60.0
# A long pass tells of new damage this often, and not only when it ends.
_INTERIM_S = 600.0
_WAITING_ALARMS = 16


@dataclass(frozen=True)
class Plan:
    # Where these three are None, `schedule` derives them from the volume.
    level: str | None = None
    rate: int | None = None
    interval_s: float | None = None
    shard: tuple[int, int] = WHOLE
    first_delay_s: float = 600.0
    # Without this it makes no passes, and still heals what reads have found.
    checking: bool = True
    # Read every backend's label now and then, for those who watch metrics or wait for alarms.
    watching: bool = False
    # While this is true no label is read, so that disks can sleep.
    is_asleep: Callable[[], bool] = lambda: False
    # Hears of every pass (with True), and of healing and outages between passes. Must be quick.
    on_report: Callable[[Report, bool], None] = lambda report, is_pass: None
    # A shell command for reports with damage, or a blocking call that is given them as JSON.
    on_damage: str = ""
    run_alarm: Callable[[bytes], None] | None = None


def _never_busy() -> bool:
    return False


async def keep_scrubbing(
    volume: Volume, plan: Plan = Plan(), is_busy: Callable[[], bool] = _never_busy
) -> None:
    """Runs until it is cancelled."""
    with contextlib.closing(ScrubService(volume, plan, is_busy)) as service:
        await service.run()


async def scrub_once(volume: Volume, plan: Plan = Plan()) -> Report:
    """One pass, which no budget holds back. Returns once its alarms have been raised."""
    with contextlib.closing(ScrubService(volume, plan, _never_busy)) as service:
        return await service.run_once()


class ScrubService:
    def __init__(self, volume: Volume, plan: Plan, is_busy: Callable[[], bool]) -> None:
        self._volume, self._plan, self._is_busy = volume, plan, is_busy
        self._stop = threading.Event()
        self._runner = volume.world.runner("scrub", 3)
        choices = Choices(plan.level, plan.rate, plan.interval_s, plan.shard[1])
        self._scrubber = Scrubber(volume, choices, plan.shard, self._stop)
        self._run_alarm = plan.run_alarm or (
            plan.on_damage and partial(run_command, plan.on_damage)
        )
        self._lookout = Lookout(volume, plan.watching or bool(self._run_alarm), plan.is_asleep)
        self._alarms_in, self._alarms_out = trio.open_memory_channel[Report](_WAITING_ALARMS)
        self._due_at: float | None = None
        self._started_at = trio.current_time()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._repeat, self._work, name="scrub")
            nursery.start_soon(self._repeat, self._watch, name="scrub lookout")
            nursery.start_soon(self._raise_alarms, name="scrub alarm")

    async def run_once(self) -> Report:
        outcome: Report | Exception | None = None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._raise_alarms, name="scrub alarm")
            with self._alarms_in:
                try:
                    outcome = await self._make_pass(on_budget=False)
                except Exception as error:
                    # Raised outside, where the nursery does not wrap it in a group.
                    outcome = error
        if not isinstance(outcome, Report):
            raise outcome or StrewfsError("there is no backend to check")
        return outcome

    def close(self) -> None:
        self._stop.set()
        self._runner.close()
        self._scrubber.close()

    async def _repeat(self, step: Callable[[], Awaitable[bool]]) -> None:
        """A step that returns True is followed by the next at once."""
        while True:
            try:
                rest_s = 0 if await step() else TICK_S
            except Exception as error:
                if not isinstance(error, Cancelled):
                    is_ours = not isinstance(error, StrewfsError)
                    log.error(
                        "scrubbing failed, and will be tried again: %s", error, exc_info=is_ours
                    )
                rest_s = _AFTER_FAILURE_S
            await trio.sleep(rest_s)

    async def _work(self) -> bool:
        # A writer that has been superseded no longer knows what should be where.
        if self._volume.writer is not None and self._volume.admission.closed:
            return False
        if self._lookout.take_return():
            await self._make_pass("signatures", on_budget=False)
        has_healed = await self._heal()
        if self._plan.checking and await self._is_due():
            await self._make_pass()
            schedule = await self._blocking(self._scrubber.schedule)
            self._due_at = trio.current_time() + schedule.interval_s
        return has_healed

    async def _is_due(self) -> bool:
        if (
            self._due_at is None
            and trio.current_time() >= self._started_at + self._plan.first_delay_s
        ):
            schedule = await self._blocking(self._scrubber.schedule)
            rest_s = await self._blocking(partial(self._scrubber.rest_left_s, schedule))
            self._due_at = trio.current_time() + rest_s
        return self._due_at is not None and trio.current_time() >= self._due_at

    async def _heal(self) -> bool:
        """True if anything was repaired."""
        if (report := await self._blocking(self._scrubber.heal)) is None:
            return False
        self._tell(report, is_pass=False)
        await give_way(self._is_busy)
        return any(finding.repaired for finding in report.damaged)

    async def _make_pass(self, level: str | None = None, on_budget: bool = True) -> Report | None:
        """None if a budget keeps it from beginning, or from ending."""
        scrubber = self._scrubber
        schedule = await self._blocking(scrubber.schedule)
        schedule = replace(schedule, level=level or schedule.level)
        begun = await self._blocking(partial(scrubber.begin, schedule, on_budget=on_budget))
        if begun is None:
            return None
        # Giving way may at most double the time that the schedule allows for a cycle.
        pace = Pace(schedule.rate, self._is_busy, max(schedule.period_s, _INTERIM_S))
        told_at, told_count = trio.current_time(), 0
        try:
            while True:
                await pace.begin()
                if (cost_bytes := await self._blocking(begun.step)) is None:
                    break
                if begun.finding_count > told_count and trio.current_time() > told_at + _INTERIM_S:
                    told_at, told_count = trio.current_time(), begun.finding_count
                    self._alarm(await self._blocking(begun.report))
                await pace.pay(cost_bytes)
                if self._volume.writer is not None:
                    await self._heal()
            ending = begun.report if begun.is_held else partial(scrubber.finish, begun)
            report = await self._blocking(ending)
        finally:
            with trio.move_on_after(STOP_PATIENCE_S) as closing:
                closing.shield = True
                await self._blocking(begun.close)
        if begun.is_held:
            log.info("the pass has used up a backend's budget, and will go on when that allows")
        if not begun.is_held or report.exit_code:
            log_findings(report)
            self._tell(report, is_pass=not begun.is_held)
        return None if begun.is_held else report

    async def _watch(self) -> bool:
        if self._lookout.has_work() and (report := await self._blocking(self._lookout.look)):
            self._tell(report, is_pass=False)
        return False

    def _tell(self, report: Report, is_pass: bool) -> None:
        self._lookout.take_as_told(report)
        self._plan.on_report(report, is_pass)
        self._alarm(report)

    def _alarm(self, report: Report) -> None:
        if self._run_alarm and report.exit_code:
            if self._alarms_in.statistics().current_buffer_used == _WAITING_ALARMS:
                self._alarms_out.receive_nowait()
                log.warning("the on-damage program is behind, and an older report was dropped")
            self._alarms_in.send_nowait(report)

    async def _raise_alarms(self) -> None:
        async for report in self._alarms_out:
            assert self._run_alarm
            line = json.dumps(report.as_json()).encode() + b"\n"
            try:
                await self._blocking(partial(self._run_alarm, line))
            except (OSError, StrewfsError) as error:
                log.error("the on-damage program could not be run: %s", error)

    async def _blocking(self, work: Callable[[], T]) -> T:
        return await in_worker(self._runner, work, self._stop)
