"""The work that a mount does unasked. Each duty is a task, so none can hold up another."""

from collections.abc import Callable
from functools import partial

import trio

from backends import locate
from dispersal.assembly.volume import Volume
from dispersal.assembly.writer import Writer
from dispersal.members import space
from fsmount.daemon.tasks import in_stoppable_worker, in_worker, repeat
from fsmount.fuse.invalidation import Invalidator

# With the time that a commit takes, this keeps the promise of 5 s after `close`.
COMMIT_S = 1.0
CLEAN_S = 3.0
MEASURE_S = 60.0


def poll_interval_s(urls: list[str]) -> float:
    """Requests to a provider cost money, and those to a disk do not."""
    return 1.0 if all(map(locate.is_directory, urls)) else 3.0


async def keep_writing(writer: Writer, poll_s: float) -> None:
    def commit() -> None:
        if writer.has_changes:
            writer.sync()

    async with trio.open_nursery() as duties:
        _start(duties, "commit", COMMIT_S, commit)
        _start(duties, "watch", poll_s, writer.watch)
        cleaning = partial(in_stoppable_worker, writer.clean)
        duties.start_soon(repeat, "clean", CLEAN_S, cleaning, name="clean")


async def keep_following(volume: Volume, invalidator: Invalidator, poll_s: float) -> None:
    def follow() -> None:
        if volume.has_news():
            volume.refresh()
        invalidator.drain()

    async with trio.open_nursery() as duties:
        _start(duties, "follow", poll_s, follow)
        _start(duties, "watch", 4 * poll_s, volume.backend_set.probe)
        _start(duties, "measure", MEASURE_S, partial(space.measure, volume.backend_set))


def _start(duties: trio.Nursery, name: str, interval_s: float, step: Callable[[], object]) -> None:
    duties.start_soon(repeat, name, interval_s, partial(in_worker, step), name=name)
