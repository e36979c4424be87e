"""Where connections wait until they have shown a token, so that they hold up none that has.

Each has a thread of its own and a deadline. A full lobby refuses no newcomer, who may be the
owner: it dismisses the oldest connection of the address that has the most.
"""

import os
import socket
import ssl
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from backends.node import wire

PATIENCE_S = 30.0
# For those who arrive while it is full.
CROWDED_PATIENCE_S = 5.0

_BUSY_TEXT = b"has too many connections; try again later"
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\n%s: busy\r\nConnection: close\r\n"
    b"Content-Length: %d\r\n\r\n%s" % (wire.OUTCOME_HEADER.encode(), len(_BUSY_TEXT), _BUSY_TEXT)
)


@dataclass(frozen=True, slots=True)
class _Waiting:
    address: str
    deadline: float


class Lobby:
    """A socket must leave before it is closed."""

    def __init__(self, room: int) -> None:
        self._room = room
        # Oldest first.
        self._waiting: dict[socket.socket, _Waiting] = {}
        self._closed = False
        # Guards the two above.
        self._changed = threading.Condition()

    def enter(self, sock: socket.socket, address: str) -> None:
        with self._changed:
            if is_crowded := len(self._waiting) >= self._room:
                ((busiest, _),) = Counter(w.address for w in self._waiting.values()).most_common(1)
                self._dismiss(next(s for s, w in self._waiting.items() if w.address == busiest))
                self._changed.notify()
            patience_s = CROWDED_PATIENCE_S if is_crowded else PATIENCE_S
            self._waiting[sock] = _Waiting(address, time.monotonic() + patience_s)

    def leave(self, sock: socket.socket) -> None:
        with self._changed:
            self._waiting.pop(sock, None)

    def keep_time(self) -> None:
        """Dismisses those whose time is up, and after `close` all the rest."""
        with self._changed:
            while not self._closed:
                now = time.monotonic()
                for sock in [s for s, each in self._waiting.items() if each.deadline <= now]:
                    self._dismiss(sock)
                deadlines = [each.deadline for each in self._waiting.values()]
                self._changed.wait(min(deadlines, default=now + PATIENCE_S) - now)
            for sock in list(self._waiting):
                self._dismiss(sock)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _dismiss(self, sock: socket.socket) -> None:
        del self._waiting[sock]
        turn_away(sock)


def turn_away(sock: socket.socket) -> None:
    """Never waits, and wakes the thread that reads the socket. TLS is that thread's alone."""
    with suppress(OSError):
        if not isinstance(sock, ssl.SSLSocket):
            os.write(sock.fileno(), _BUSY)
    with suppress(OSError):
        socket.socket.shutdown(sock, socket.SHUT_RDWR)
