"""A mount's scrubber, and how it tells the operator: metrics, the health page and the alarm."""

import contextlib
import importlib
import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeAlias

import trio

from dispersal.assembly.volume import Volume
from dispersal.base.worker import in_worker
from dispersal.base.world import Runner
from fsmount.daemon.alarm_shell import AlarmShell
from fsmount.daemon.mount_options import MountOptions
from fsmount.daemon.sleeping import Sleep
from fsmount.fuse.bridge import Activity
from verify.report import Report

log = logging.getLogger(__name__)

OnReport: TypeAlias = Callable[[Report, bool], None]

# Loading the scrubber takes a while, and the first programs should not wait for it.
_SCRUBBER_DELAY_S = 1.0
_SCRUBBER_PATIENCE_S = 3.0


@contextlib.contextmanager
def monitoring(
    volume: Volume, path: Path, mountpoint: Path, options: MountOptions
) -> Iterator[OnReport]:
    """Serves `-o metrics=`, if that was given, and yields what hears of the scrubber's reports."""
    if options.metrics is None:
        yield lambda report, is_pass: None
        return
    from verify.monitor.monitor import Monitor
    from verify.monitor.server import serving

    monitor = Monitor(volume, str(path), mountpoint=str(mountpoint), show_files=options.show_files)
    with serving(monitor, *options.metrics) as port:
        log.info("serving metrics on %s:%d", options.metrics[0], port)
        yield monitor.hear


async def scrub(
    runner: Runner,
    volume: Volume,
    options: MountOptions,
    on_report: OnReport,
    alarm: AlarmShell | None,
    activity: Activity,
    sleep: Sleep,
) -> None:
    await trio.sleep(_SCRUBBER_DELAY_S)
    with trio.move_on_after(_SCRUBBER_PATIENCE_S):
        while activity.is_busy():
            await trio.sleep(_SCRUBBER_DELAY_S / 4)
    await in_worker(runner, partial(importlib.import_module, "verify.scrubbing.service"))
    from verify.scrubbing.service import Plan, keep_scrubbing

    plan = Plan(
        checking=options.scrub,
        on_damage=options.on_damage or "",
        run_alarm=alarm.run if alarm else None,
        watching=options.metrics is not None,
        is_asleep=sleep.is_asleep,
        on_report=on_report,
    )
    await keep_scrubbing(volume, plan, activity.is_busy)
