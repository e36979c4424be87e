"""How a request waits in trio for work that another thread does."""

import contextlib
from collections.abc import Awaitable
from concurrent.futures import Future
from typing import Protocol, TypeVar

import trio

T = TypeVar("T")


class ResultOf(Protocol):
    def __call__(self, future: Future[T]) -> Awaitable[T]: ...


async def result_of(future: Future[T]) -> T:
    """Cannot be cancelled: the program that made the request would never get its answer."""
    if not future.done():
        token, task = trio.lowlevel.current_trio_token(), trio.lowlevel.current_task()

        def wake(future: Future[T]) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(trio.lowlevel.reschedule, task)

        future.add_done_callback(wake)
        await trio.lowlevel.wait_task_rescheduled(lambda cancel: trio.lowlevel.Abort.FAILED)
    return future.result()
