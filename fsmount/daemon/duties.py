"""The work that a mount does unasked. Each duty is a task, so none can hold up another."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from backends import locate
from dispersal.admin.snapshot_schedule import Scheduler
from dispersal.assembly.volume import Volume
from dispersal.assembly.writer import Writer
from dispersal.base.configuration import Kind
from dispersal.base.progress import Progress
from dispersal.base.worker import in_worker
from dispersal.base.world import Runner
from dispersal.commits.admission import Refused
from dispersal.members import space
from fsmount.changing import Finisher
from fsmount.daemon.sleeping import Sleep
from fsmount.daemon.tasks import in_stoppable_worker, repeat
from fsmount.perform import perform
from fsmount.requests import Outcome, Request
from verify.ledger import recall_damage, remember_damage

# With the time that a commit takes, this keeps the promise of 5 s after `close`.
COMMIT_S = 1.0
CLEAN_S = 3.0
SCHEDULE_S = 1.0
MEASURE_S = 60.0
VOLUME_FILE_S = 3.0
CHANGES_S = 5.0
_FINISHERS: dict[str, tuple[Kind, ...]] = {
    "new places": ("replace", "add"),
    "moving data": ("remove", "reshape", "rebalance"),
}
_LAST_SYNC_S = 30.0
# In effect no limit, or commands that wait for a hung backend could starve the commits.
_MOST_WORKERS = 4096

Step = Callable[[], Awaitable[object]]


class Duties:
    """All of a mount that needs no kernel. `path` is the volume file."""

    def __init__(self, volume: Volume, path: Path, sleep_s: float) -> None:
        self._volume = volume
        self._path = path
        self.runner = volume.world.runner("duty", _MOST_WORKERS)
        self.sleep = Sleep(
            sleep_s, lambda: (volume.catalog.position.commit_id, volume.pages.fetches)
        )
        space.measure(volume.backend_set)
        recall_damage(volume)

    def start_writing(self, nursery: trio.Nursery, collect_open_files: Step, scrub: Step) -> None:
        volume, runner, start = self._volume, self.runner, nursery.start_soon
        assert volume.writer is not None
        poll_s = poll_interval_s(volume.backend_set.urls)
        start(keep_writing, runner, volume.writer, self.sleep, poll_s, name="writing")
        start(keep_schedule, runner, Scheduler(volume), collect_open_files, name="snapshots")
        start(scrub, name="scrub")
        start(self._keep_finishing, name="changes")
        self._watch_file(nursery)

    def start_following(self, nursery: trio.Nursery, tell_kernel: Callable[[], None]) -> None:
        volume, poll_s = self._volume, poll_interval_s(self._volume.backend_set.urls)
        follow = partial(keep_following, self.runner, volume, tell_kernel, self.sleep, poll_s)
        nursery.start_soon(follow, name="following")
        self._watch_file(nursery)

    def answer(self, request: Request, progress: Progress) -> Outcome:
        """Blocks."""
        return perform(request, self._volume, self._path, self._awake(progress))

    async def close(self, stop_reporting: Callable[[], None] = lambda: None) -> None:
        """Makes everything durable, or raises; either way the volume is closed."""
        volume, deadline = self._volume, trio.current_time() + _LAST_SYNC_S
        blocking = partial(in_worker, self.runner)
        try:
            while not await blocking(self._try_sync) and trio.current_time() < deadline:
                await trio.sleep(1)
            await blocking(partial(remember_damage, volume))
            await blocking(stop_reporting)
        finally:
            await blocking(volume.close)

    async def _keep_finishing(self) -> None:
        def step(finisher: Finisher, progress: Progress) -> None:
            finisher.step(self._awake(progress))

        async with trio.open_nursery() as duties:
            # Apart, so that a week of moving data holds up no replacement.
            for name, kinds in _FINISHERS.items():
                work = partial(step, Finisher(self._volume, self._path, kinds))
                _start(duties, name, CHANGES_S, partial(in_stoppable_worker, self.runner, work))

    def _awake(self, progress: Progress) -> Progress:
        def advance(task: str, done: int, total: int) -> None:
            # Long work needs the backends watched, and the lease.
            self.sleep.note_need()
            progress(task, done, total)

        return advance

    def _watch_file(self, nursery: trio.Nursery) -> None:
        follow = partial(in_worker, self.runner, self._volume.file_watch.follow)
        _start(nursery, "volume file", VOLUME_FILE_S, follow)

    def _try_sync(self) -> bool:
        """False if it is worth trying again."""
        volume = self._volume
        with contextlib.suppress(Refused):
            if volume.writer and volume.writer.has_changes and not volume.admission.closed:
                volume.sync()
            return True
        return False


def poll_interval_s(urls: list[str]) -> float:
    """Requests to a provider cost money, and those to a disk do not."""
    return 1.0 if all(map(locate.is_directory, urls)) else 3.0


async def keep_writing(runner: Runner, writer: Writer, sleep: Sleep, poll_s: float) -> None:
    """While the writer sleeps these steps ask nothing, and a commit wakes it."""
    async with trio.open_nursery() as duties:
        _start(duties, "commit", COMMIT_S, partial(in_worker, runner, writer.commit_if_changed))
        _start(duties, "watch", poll_s, partial(in_worker, runner, writer.watch))
        _start(duties, "clean", CLEAN_S, partial(in_stoppable_worker, runner, writer.clean))
        steps = (partial(in_worker, runner, writer.sleep), partial(in_worker, runner, writer.wake))
        duties.start_soon(sleep.run, *steps, name="sleep")


async def keep_schedule(runner: Runner, scheduler: Scheduler, collect_open_files: Step) -> None:
    async def step() -> None:
        if await in_worker(runner, scheduler.is_due):
            await collect_open_files()
            await in_worker(runner, scheduler.run)

    await repeat("snapshots", SCHEDULE_S, step)


async def keep_following(
    runner: Runner, volume: Volume, tell_kernel: Callable[[], None], sleep: Sleep, poll_s: float
) -> None:
    def follow() -> None:
        if volume.has_news():
            volume.refresh()
        tell_kernel()

    async def if_awake(work: Callable[[], object]) -> None:
        if not sleep.is_asleep():
            await in_worker(runner, work)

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
