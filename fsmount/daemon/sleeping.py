"""`-o sleep=`: when a mount that nobody uses leaves its backends alone, and when it goes on."""

import logging
from collections.abc import Awaitable, Callable

import trio

from fsmount.daemon.tasks import repeat

log = logging.getLogger(__name__)

LOOK_S = 1.0
# Falling asleep writes to the backends, so a refusal is not followed by a new try at once.
RETRY_S = 10.0


class Sleep:
    """`usage` gives a value that changes whenever the backends are used. It must not block.

    With `after_s` 0 the mount never sleeps.
    """

    def __init__(self, after_s: float, usage: Callable[[], object]) -> None:
        self._after_s = after_s
        self._usage = usage
        self._is_needed = self._is_asleep = False

    def is_asleep(self) -> bool:
        return self._is_asleep

    def note_need(self) -> None:
        """From any thread, for work that `usage` does not show."""
        self._is_needed = True

    async def run(
        self, fall_asleep: Callable[[], Awaitable[bool]], wake: Callable[[], Awaitable[object]]
    ) -> None:
        """`fall_asleep` returns False where it is too early."""
        last_usage, due_at = self._usage(), trio.current_time() + self._after_s

        async def look() -> None:
            nonlocal last_usage, due_at
            if (usage := self._usage()) != last_usage or self._is_needed:
                last_usage, due_at = usage, trio.current_time() + self._after_s
                was_asleep, self._is_asleep, self._is_needed = self._is_asleep, False, False
                if was_asleep:
                    log.info("awake")
                    await wake()
            elif not self._is_asleep and trio.current_time() >= due_at:
                due_at = trio.current_time() + RETRY_S
                if await fall_asleep():
                    self._is_asleep = True
                    log.info("asleep: no backend is asked anything until one is needed")

        if self._after_s:
            await repeat("sleep", LOOK_S, look)
