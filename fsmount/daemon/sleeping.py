"""`-o sleep=`: when a mount that nobody uses leaves its backends alone, and when it goes on."""

import logging
from collections.abc import Awaitable, Callable

import trio

from fsmount.daemon.tasks import repeat

log = logging.getLogger(__name__)

LOOK_S = 1.0


class Sleep:
    """`usage` gives a value that changes whenever the backends are used. It must not block.

    With `after_s` 0 the mount never sleeps.
    """

    def __init__(self, after_s: float, usage: Callable[[], object]) -> None:
        self._after_s = after_s
        self._usage = usage
        self._last_usage, self._used_at = usage(), 0.0
        self._is_needed = False
        self._awake = trio.Event()
        self._awake.set()
        self._steps_under_way = 0

    def is_asleep(self) -> bool:
        return not self._awake.is_set()

    def note_need(self) -> None:
        self._is_needed = True

    async def when_awake(self, step: Callable[[], Awaitable[object]]) -> None:
        """Takes the step, for a duty that would wake the backends. It is never cut short."""
        while self.is_asleep():
            await self._awake.wait()
        self._steps_under_way += 1
        try:
            await step()
        finally:
            self._steps_under_way -= 1

    async def run(
        self, fall_asleep: Callable[[], Awaitable[object]], wake: Callable[[], Awaitable[object]]
    ) -> None:
        async def look() -> None:
            if (usage := self._usage()) != self._last_usage or self._is_needed:
                self._last_usage, self._used_at = usage, trio.current_time()
                self._is_needed = False
                await self._wake(wake)
            elif not self.is_asleep() and trio.current_time() - self._used_at >= self._after_s:
                await self._fall_asleep(fall_asleep)

        self._used_at = trio.current_time()
        if self._after_s:
            await repeat("sleep", LOOK_S, look)

    async def _fall_asleep(self, fall_asleep: Callable[[], Awaitable[object]]) -> None:
        # Duties keep time with `look`, so some step may be under way at each one.
        with trio.move_on_after(LOOK_S):
            while self._steps_under_way:
                await trio.sleep(LOOK_S / 10)
        if self._steps_under_way:
            return
        self._awake = trio.Event()
        try:
            await fall_asleep()
        except Exception:
            # The lease would run out with nobody renewing it.
            self._used_at = trio.current_time()
            self._awake.set()
            raise
        log.info("asleep: no backend is asked anything until one is needed")

    async def _wake(self, wake: Callable[[], Awaitable[object]]) -> None:
        if self.is_asleep():
            log.info("awake")
            try:
                await wake()
            finally:
                self._used_at = trio.current_time()
                self._awake.set()
