"""A short cut past trio's scheduler, for waits that end sooner than a turn of it would.

On plain trio each request costs three turns, which is more than most answers do. With the short
cut, pyfuse3's wait for the device returns at once while a request is ready or comes within 100 µs,
and trio gets its turn every 2 ms all the same. Everything else waits in trio.
"""

import contextlib
import os
import select
import types
from collections.abc import Iterator
from concurrent.futures import Future
from time import perf_counter
from typing import Any, TypeVar

import pyfuse3
import trio

from fsmount.fuse import waiting

T = TypeVar("T")

# The releases whose use of trio has been read: they call only the names that `installed` supplies.
KNOWN_PYFUSE3 = ("3.4.2", "3.5.0")
_LINGER_S = 100e-6
_TURN_S = 0.002
_RESULT_MS = 1


class ShortCut(trio.abc.Instrument):
    def __init__(self) -> None:
        self._device, self._device_or_bell = select.poll(), select.poll()
        self._device_fd = -1
        # Never closed: a backend that hung may end its future at any later time.
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._device_or_bell.register(self._bell, select.POLLIN)
        # trio lets one task at a time wait for a descriptor.
        self._watching = trio.Lock()
        self._waiting_requests = 0
        self._turn_due = 0.0
        # On a single core, lingering would only keep the next request from being made.
        self._linger_s = _LINGER_S if len(os.sched_getaffinity(0)) > 1 else 0.0

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """pyfuse3 looks trio up by name at each use, which its own asyncio mode relies on too."""
        lowlevel = types.SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable = self.next_request
        names: dict[str, Any] = {"Lock": contextlib.nullcontext, "lowlevel": lowlevel}
        vars(pyfuse3)["trio"] = types.SimpleNamespace(**vars(trio) | names)
        trio.lowlevel.add_instrument(self)
        try:
            yield
        finally:
            trio.lowlevel.remove_instrument(self)
            vars(pyfuse3)["trio"] = trio

    def after_io_wait(self, timeout: float) -> None:
        self._turn_due = perf_counter() + _TURN_S

    async def next_request(self, device_fd: int) -> None:
        if device_fd != self._device_fd:
            self._device_fd = device_fd
            for poller in (self._device, self._device_or_bell):
                poller.register(device_fd, select.POLLIN)
        if perf_counter() >= self._turn_due:
            await trio.lowlevel.checkpoint()
        # A program that works through small files asks again sooner than a core wakes from sleep.
        give_up_at = 0.0 if self._waiting_requests else perf_counter() + self._linger_s
        while not self._device.poll(0):
            if perf_counter() >= give_up_at:
                return await self._wait_in_trio()
            os.sched_yield()

    async def result_of(self, future: Future[T]) -> T:
        """A request that is the only one waits a moment for its thread, unless another arrives."""
        if not (future.done() or self._waiting_requests):
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(self._bell)
            future.add_done_callback(lambda future: os.eventfd_write(self._bell, 1))
            self._device_or_bell.poll(_RESULT_MS)
        self._waiting_requests += 1
        try:
            return await waiting.result_of(future)
        finally:
            self._waiting_requests -= 1

    async def _wait_in_trio(self) -> None:
        async with self._watching:
            # A task on the short cut may take the request before this one runs.
            while not self._device.poll(0):
                await trio.lowlevel.wait_readable(self._device_fd)
