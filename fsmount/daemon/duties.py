"""The work that a mount does unasked. Each duty is a task, so none can hold up another."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from backends import locate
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
    async def commit() -> None:
        if await in_worker(lambda: writer.has_changes):
            sleep.note_need()
            await in_worker(writer.sync)

    watch, clean = partial(in_worker, writer.watch), partial(in_stoppable_worker, writer.clean)
    async with trio.open_nursery() as duties:
        _start(duties, "commit", COMMIT_S, commit)
        _start(duties, "watch", poll_s, partial(sleep.when_awake, watch))
        _start(duties, "clean", CLEAN_S, partial(sleep.when_awake, clean))
        steps = (partial(in_worker, writer.sleep), partial(in_worker, writer.wake))
        duties.start_soon(sleep.run, *steps, name="sleep")


async def keep_following(
    volume: Volume, invalidator: Invalidator, sleep: Sleep, poll_s: float
) -> None:
    def follow() -> None:
        if volume.has_news():
            volume.refresh()
        invalidator.drain()

    async with trio.open_nursery() as duties:
        for name, interval_s, work in (
            ("follow", poll_s, follow),
            ("watch", 4 * poll_s, volume.backend_set.probe),
            ("measure", MEASURE_S, partial(space.measure, volume.backend_set)),
        ):
            _start(duties, name, interval_s, partial(sleep.when_awake, partial(in_worker, work)))
        duties.start_soon(
            sleep.run, trio.lowlevel.checkpoint, trio.lowlevel.checkpoint, name="sleep"
        )


def _start(duties: trio.Nursery, name: str, interval_s: float, step: Step) -> None:
    duties.start_soon(repeat, name, interval_s, step, name=name)
