"""Blocking work for trio's tasks, on threads that a hung backend cannot keep alive."""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

import trio

from dispersal.base.world import Runner

T = TypeVar("T")

STOP_PATIENCE_S = 5.0


async def in_worker(
    runner: Runner,
    work: Callable[[], T],
    stop: threading.Event | None = None,
    patience_s: float = STOP_PATIENCE_S,
) -> T:
    """On cancellation, sets `stop` and waits that long for `work`, which is then left behind."""
    await trio.lowlevel.checkpoint()
    future, ended, token = runner.submit(work), trio.Event(), trio.lowlevel.current_trio_token()

    def wake(_: object) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(ended.set)

    if not future.done():
        future.add_done_callback(wake)
        try:
            await ended.wait()
        except BaseException:
            if stop is not None:
                stop.set()
            if not future.cancel():
                with trio.move_on_after(patience_s) as patience:
                    patience.shield = True
                    await ended.wait()
            raise
    return future.result()
