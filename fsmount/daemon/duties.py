"""The work that a mount does unasked. Each duty is a task, so none can hold up another."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from backends import locate
from dispersal.admin.snapshot_schedule import Scheduler
from dispersal.assembly.volume import Volume
from dispersal.assembly.writer import Writer
from dispersal.members import space
from fsmount.daemon.sleeping import Sleep
from fsmount.daemon.tasks import in_stoppable_worker, in_worker, repeat
from fsmount.fuse.invalidation import Invalidator

# With the time that a commit takes, this keeps the promise of 5 s after `close`.
COMMIT_S = 1.0
CLEAN_S = 3.0
SCHEDULE_S = 1.0
MEASURE_S = 60.0

Step = Callable[[], Awaitable[object]]


def poll_interval_s(urls: list[str]) -> float:
    """Requests to a provider cost money, and those to a disk do not."""
    return 1.0 if all(map(locate.is_directory, urls)) else 3.0


async def keep_writing(writer: Writer, sleep: Sleep, poll_s: float) -> None:
    """While the writer sleeps these steps ask nothing, and a commit wakes it."""
    async with trio.open_nursery() as duties:
        _start(duties, "commit", COMMIT_S, partial(in_worker, writer.commit_if_changed))
        _start(duties, "watch", poll_s, partial(in_worker, writer.watch))
        _start(duties, "clean", CLEAN_S, partial(in_stoppable_worker, writer.clean))
        steps = (partial(in_worker, writer.sleep), partial(in_worker, writer.wake))
        duties.start_soon(sleep.run, *steps, name="sleep")


async def keep_schedule(scheduler: Scheduler, collect_open_files: Step) -> None:
    async def step() -> None:
        if await in_worker(scheduler.is_due):
            await collect_open_files()
            await in_worker(scheduler.run)

    await repeat("snapshots", SCHEDULE_S, step)


async def keep_following(
    volume: Volume, invalidator: Invalidator, sleep: Sleep, poll_s: float
) -> None:
    def follow() -> None:
        if volume.has_news():
            volume.refresh()
        invalidator.drain()

    async def if_awake(work: Callable[[], object]) -> None:
        if not sleep.is_asleep():
            await in_worker(work)

    async def fall_asleep() -> bool:
        for member in volume.backend_set.members:
            member.let_sleep()
        return True

    measure = partial(space.measure, volume.backend_set)
    async with trio.open_nursery() as duties:
        _start(duties, "follow", poll_s, partial(if_awake, follow))
        _start(duties, "watch", 4 * poll_s, partial(if_awake, volume.backend_set.probe))
        _start(duties, "measure", MEASURE_S, partial(if_awake, measure))
        duties.start_soon(sleep.run, fall_asleep, trio.lowlevel.checkpoint, name="sleep")


def _start(duties: trio.Nursery, name: str, interval_s: float, step: Step) -> None:
    duties.start_soon(repeat, name, interval_s, step, name=name)
