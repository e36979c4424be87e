"""Timing a transfer out only once it has stopped moving, however slow the line is.

A socket's own time-out cannot do that: `sendall` counts the whole call, and a wait for the answer
runs while megabytes of the request are still in the kernel's queue.
"""

import fcntl
import socket
import sys
import termios
import time
from collections.abc import Callable
from contextlib import ExitStack

from backends.protocol import Buffer, Traffic

# Less than this in a whole time-out is no progress, or a trickle could hold us for ever.
MIN_PROGRESS_BYTES = 4096

_LOOK_S = 1.0


class Patience:
    """For one request and its answer. It takes over the socket's time-out.

    From when it is seen to be slow and moving until `rest`, it counts as `traffic.transferring`,
    so that callers wait for it. They do not wait for a node that has hung from the start.
    """

    def __init__(self, sock: socket.socket, traffic: Traffic | None = None) -> None:
        self._socket = sock
        self._traffic = traffic
        self._transferring: ExitStack | None = None
        self._began_at = self._moved_at = time.monotonic()
        self._sent_bytes = self._received_bytes = 0
        # What had got through, each way, when that last counted as progress.
        self._delivered_mark = self._received_mark = 0
        # How long it took for what was sent to arrive.
        self.sending_s = 0.0

    def send_all(self, data: Buffer, stall_s: float) -> None:
        view = memoryview(data)
        while view:
            count = self._wait(self._socket.send, view, lambda: stall_s)
            self._sent_bytes += count
            view = view[count:]

    def receive_into(self, buffer: memoryview, stall_s: Callable[[], float]) -> int:
        count = self._wait(self._socket.recv_into, buffer, stall_s)
        self._received_bytes += count
        return count

    def rest(self) -> None:
        if self._transferring is not None:
            self._transferring.close()
            self._transferring = None

    def _wait(
        self, call: Callable[[memoryview], int], view: memoryview, stall_s: Callable[[], float]
    ) -> int:
        if self._socket.gettimeout() != _LOOK_S:
            self._socket.settimeout(_LOOK_S)
        while True:
            # A transfer that is over within a second costs no further system call.
            if (now := time.monotonic()) - self._moved_at >= _LOOK_S:
                self._note_progress(now)
                if now - self._moved_at > stall_s():
                    raise TimeoutError(f"nothing has moved for {now - self._moved_at:.0f} s")
            try:
                return call(view)
            except TimeoutError as error:
                # With a number it is the kernel's, which has given the connection up.
                if error.errno is not None:
                    raise

    def _note_progress(self, now: float) -> None:
        queue = fcntl.ioctl(self._socket.fileno(), termios.TIOCOUTQ, bytes(4))
        # The first bytes only fill buffers, which those of a stopped process do too.
        has_moved_before = self._moved_at > self._began_at
        delivered = self._sent_bytes - int.from_bytes(queue, sys.byteorder)
        if delivered - self._delivered_mark >= MIN_PROGRESS_BYTES:
            self._delivered_mark, self._moved_at = delivered, now
            self.sending_s = now - self._began_at
        if self._received_bytes - self._received_mark >= MIN_PROGRESS_BYTES:
            self._received_mark, self._moved_at = self._received_bytes, now
        if has_moved_before and self._moved_at == now and self._traffic and not self._transferring:
            self._transferring = ExitStack()
            self._transferring.enter_context(self._traffic.transferring())
