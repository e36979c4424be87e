"""Threads take turns at their runs of quick system calls.

Each call gives the interpreter away. With six threads after it, winning it back takes several times
as long as the call did, so a small commit went mostly to that. The baton guards nothing: whoever
cannot get it soon goes on without, so a slow disk holds no other up.
"""

import threading

_PATIENCE_S = 0.002
_LOCK = threading.Lock()


class Baton:
    def __init__(self) -> None:
        self._is_held = False

    def __enter__(self) -> "Baton":
        self.take()
        return self

    def __exit__(self, *_: object) -> None:
        self.pass_on()

    def take(self) -> None:
        self._is_held = _LOCK.acquire(timeout=_PATIENCE_S)

    def pass_on(self) -> None:
        """Before a call that waits for the disk."""
        if self._is_held:
            self._is_held = False
            _LOCK.release()
