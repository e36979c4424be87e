"""The event loop that serves the kernel: one thread, one device, and futures to wait for.

Nearly every request is answered without waiting, and a general event loop would then cost more
than the answer. pyfuse3 reaches its loop through the few names that `Loop.run` supplies, which is
also how its own asyncio mode works.
"""

import contextlib
import os
import select
import time
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeAlias, TypeVar

import pyfuse3

T = TypeVar("T")
# A task yields the future that it waits for, or the device if it waits for a request.
_Task: TypeAlias = Coroutine[Future[Any] | int, None, None]

# Far more than the kernel's background requests, so writes that wait never take them all.
_MAX_REQUESTS = 256
# Each task keeps a buffer for its request.
_IDLE_TASKS = 16
_LINGER_S = 100e-6


class _Closing(Exception):
    """Ends a task's wait for a request."""


@types.coroutine
def result_of(future: Future[T]) -> Generator[Future[T], None, T]:
    if not future.done():
        yield future
    return future.result()


class Loop:
    """Tasks take turns and give way only in `result_of`, so handlers need no locks among them."""

    def __init__(self) -> None:
        self._ready: deque[_Task] = deque()
        self._idle: list[_Task] = []
        self._task_count = 0
        self._device = -1
        self._stopping = False
        self._brisk = False
        # On a single core, lingering would only keep the next request from being made.
        self._linger_s = _LINGER_S if len(os.sched_getaffinity(0)) > 1 else 0.0
        # Never closed: a backend that hung may end its future at any later time.
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._poller = select.poll()
        self._poller.register(self._bell, select.POLLIN)

    def run(self) -> None:
        """After `pyfuse3.init`. Returns once unmounted or stopped, with every request answered."""
        nursery = types.SimpleNamespace(start_soon=self.start)
        pyfuse3.trio = types.SimpleNamespace(  # type: ignore[attr-defined]
            ClosedResourceError=_Closing,
            # Each request wakes one task only, so there is nothing to lock.
            Lock=contextlib.nullcontext,
            open_nursery=partial(contextlib.nullcontext, nursery),
            lowlevel=types.SimpleNamespace(
                current_task=partial(types.SimpleNamespace, name="request"),
                current_trio_token=object,
                wait_readable=self._next_request,
            ),
        )
        self.start(pyfuse3.main, _IDLE_TASKS, _MAX_REQUESTS)
        while self._turn():
            pass

    def start(self, function: Callable[..., _Task], *arguments: object, name: str = "") -> None:
        self._task_count += 1
        self._ready.append(function(*arguments))

    def stop(self) -> None:
        """From any thread."""
        self._stopping = True
        os.eventfd_write(self._bell, 1)

    def _turn(self) -> bool:
        while self._ready:
            self._step(self._ready.popleft())
        while self._stopping and self._idle:
            self._step(self._idle.pop())
        if not self._task_count:
            return False
        if not self._idle:
            _wait_for(self._bell)
        for fd, _ in self._events():
            if fd == self._bell:
                os.eventfd_read(fd)
            elif self._idle:
                self._step(self._idle.pop())
        return True

    def _events(self) -> list[tuple[int, int]]:
        """A program that works through small files asks again sooner than a core wakes from sleep.
        So while requests come that quickly, and none waits for another thread, stay awake."""
        poll, since = self._poller.poll, time.perf_counter()
        if self._brisk and len(self._idle) == self._task_count:
            while time.perf_counter() < since + self._linger_s:
                if events := poll(0):
                    return events
                os.sched_yield()
        events = poll()
        self._brisk = time.perf_counter() < since + 2 * self._linger_s
        return events

    def _step(self, task: _Task) -> None:
        try:
            awaited = task.send(None)
        except StopIteration:
            self._task_count -= 1
            return
        if isinstance(awaited, int):
            self._idle.append(task)
        else:
            awaited.add_done_callback(partial(self._wake, task))

    def _wake(self, task: _Task, future: Future[Any]) -> None:
        self._ready.append(task)
        os.eventfd_write(self._bell, 1)

    @types.coroutine
    def _next_request(self, device: int) -> Generator[int, None, None]:
        if device != self._device:
            self._device = device
            self._poller.register(device, select.POLLIN)
        yield device
        if self._stopping:
            raise _Closing


def _wait_for(fd: int) -> None:
    poller = select.poll()
    poller.register(fd, select.POLLIN)
    poller.poll()
