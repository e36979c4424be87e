"""The two shapes that the mount's tasks take: blocking work, and work that repeats."""

import logging
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import TypeVar

import trio

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.world import run_into
from dispersal.commits.admission import Refused

T = TypeVar("T")

log = logging.getLogger(__name__)

STOP_PATIENCE_S = 5.0


async def in_worker(work: Callable[[], T], patience_s: float = STOP_PATIENCE_S) -> T:
    """On cancellation, waits that long for `work`: one that a hung backend holds is left behind."""
    return await in_stoppable_worker(lambda progress: work(), patience_s)


async def in_stoppable_worker(
    work: Callable[[Progress], T], patience_s: float = STOP_PATIENCE_S
) -> T:
    """As `in_worker`, and the `Progress` that `work` is given raises once the task is cancelled."""
    stop, future = threading.Event(), Future[T]()

    def progress(task: str, done: int, total: int) -> None:
        if stop.is_set():
            raise Cancelled

    try:
        await _in_thread(partial(run_into, future, partial(work, progress)))
    except trio.Cancelled:
        stop.set()
        if not future.cancel():
            with trio.CancelScope(shield=True):
                await _in_thread(partial(wait, [future], patience_s))
        raise
    return future.result()


async def repeat(name: str, interval_s: float, step: Callable[[], Awaitable[object]]) -> None:
    """Rests, then takes a step, for ever. A failure is logged once, however often it recurs."""
    last_failure = ""
    while True:
        await trio.sleep(interval_s)
        try:
            await step()
            last_failure = ""
        except (Refused, Cancelled):
            pass  # The committer has said why, once.
        except Exception as error:
            if repr(error) != last_failure:
                log.error("%s: %s", name, error, exc_info=not isinstance(error, StrewfsError))
            last_failure = repr(error)


async def _in_thread(work: Callable[[], object]) -> None:
    # A limiter of its own, or commands that wait for a hung backend could starve the commits.
    await trio.to_thread.run_sync(
        work,
        abandon_on_cancel=True,
        thread_name=trio.lowlevel.current_task().name,
        limiter=trio.CapacityLimiter(1),
    )
