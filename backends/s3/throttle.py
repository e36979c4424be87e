"""How many requests one store gets at once, and when, after it has asked us to slow down."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Throttle:
    """A refusal halves the requests allowed at once, and answers win them back one by one."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._changed = threading.Condition()  # Guards every field.
        self._allowed = float(most)
        self._running = 0
        self._quiet_until = 0.0
        # The last word from the store was a refusal.
        self.is_refusing = False
        # A call has waited out its whole patience since the store last served us.
        self.is_hopeless = False

    @contextmanager
    def slot(self, *, urgent: bool) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(
                lambda: self._running < (self._most if urgent else int(self._allowed))
            )
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def quiet_s(self) -> float:
        """How much longer the store wants to be left alone."""
        return max(0.0, self._quiet_until - time.monotonic())

    def refused(self, retry_after_s: float) -> None:
        with self._changed:
            self.is_refusing = True
            self._allowed = max(1.0, self._allowed / 2)
            self._quiet_until = max(self._quiet_until, time.monotonic() + retry_after_s)

    def served(self) -> None:
        with self._changed:
            self.is_refusing = self.is_hopeless = False
            self._allowed = min(self._most, self._allowed + 1 / self._allowed)

    def gave_up(self) -> None:
        with self._changed:
            self.is_hopeless = True
