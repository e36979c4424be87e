"""The two shapes that the mount's tasks take: blocking work, and work that repeats."""

import logging
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import trio

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.worker import in_worker
from dispersal.base.world import Runner
from dispersal.commits.admission import Refused

T = TypeVar("T")

log = logging.getLogger(__name__)


async def in_stoppable_worker(runner: Runner, work: Callable[[Progress], T]) -> T:
    """As `in_worker`, and the `Progress` that `work` is given raises once the task is cancelled."""
    stop = threading.Event()

    def progress(task: str, done: int, total: int) -> None:
        if stop.is_set():
            raise Cancelled

    return await in_worker(runner, partial(work, progress), stop)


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
