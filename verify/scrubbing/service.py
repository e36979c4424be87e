"""The scrubber as a trio task, for a writing mount and for the `scrub` command."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import trio

from dispersal.assembly.volume import Volume
from verify import scrubber
from verify.report import Report
from verify.scrubbing.alarm import raise_alarm


@dataclass(frozen=True)
class Plan(scrubber.Plan):
    checking: bool = True
    on_damage: str = ""


async def keep_scrubbing(
    volume: Volume, plan: Plan = Plan(), is_busy: Callable[[], bool] = lambda: False
) -> None:
    """Runs until it is cancelled."""

    def hear(report: Report, is_pass: bool) -> None:
        plan.on_report(report, is_pass)
        if plan.on_damage and report.exit_code:
            raise_alarm(plan.on_damage, report)

    stop, worker = threading.Event(), scrubber.Scrubber(volume, replace(plan, on_report=hear))
    try:
        await trio.to_thread.run_sync(
            worker.run, stop, is_busy, not plan.checking, abandon_on_cancel=True
        )
    finally:
        stop.set()
