"""Holding background work to a rate, and keeping it out of the foreground's way."""

import threading
import time
from collections.abc import Callable

from dispersal.base.progress import Cancelled

_GLANCE_S = 0.25
# A mount that is never idle is still checked, though slowly.
MAX_YIELD_S = 10.0


class Pace:
    """A rate of 0 sets no limit."""

    def __init__(
        self, bytes_per_s: int, stop: threading.Event, is_busy: Callable[[], bool]
    ) -> None:
        self.stop = stop
        self._bytes_per_s = bytes_per_s
        self._is_busy = is_busy
        self._since = time.monotonic()

    def begin(self) -> None:
        """Before each step. Time spent idle earns no burst."""
        deadline = time.monotonic() + MAX_YIELD_S
        self._rest(0)
        while self._is_busy() and time.monotonic() < deadline:
            self._rest(_GLANCE_S)
        self._since = time.monotonic()

    def pay(self, cost_bytes: int) -> None:
        if self._bytes_per_s:
            self._rest(self._since + cost_bytes / self._bytes_per_s - time.monotonic())

    def _rest(self, seconds: float) -> None:
        if self.stop.wait(max(0, seconds)):
            raise Cancelled
