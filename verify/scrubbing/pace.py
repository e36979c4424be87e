"""Holding a pass to a rate, and keeping it out of the way of programs."""

from collections.abc import Callable

import trio

_GLANCE_S = 0.25
# A mount that is never idle is still checked, though slowly.
MAX_YIELD_S = 10.0


async def give_way(is_busy: Callable[[], bool], patience_s: float = MAX_YIELD_S) -> None:
    with trio.move_on_after(patience_s):
        while is_busy():
            await trio.sleep(_GLANCE_S)


class Pace:
    """A rate of 0 sets no limit. The pass gives way to programs for `slack_s` in all."""

    def __init__(self, bytes_per_s: int, is_busy: Callable[[], bool], slack_s: float) -> None:
        self._bytes_per_s = bytes_per_s
        self._is_busy = is_busy
        self._slack_s = slack_s
        self._since = trio.current_time()

    async def begin(self) -> None:
        """Before each step. Time spent idle earns no burst."""
        before = trio.current_time()
        await give_way(self._is_busy, max(0, min(MAX_YIELD_S, self._slack_s)))
        self._since = trio.current_time()
        self._slack_s -= self._since - before

    async def pay(self, cost_bytes: int) -> None:
        if self._bytes_per_s:
            await trio.sleep_until(self._since + cost_bytes / self._bytes_per_s)
