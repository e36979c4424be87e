"""The task that reads the kernel's requests, which is pyfuse3's main loop."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator

import pyfuse3
import trio

from fsmount.fuse import waiting
from fsmount.fuse.shortcut import KNOWN_PYFUSE3, ShortCut

log = logging.getLogger(__name__)

# Far more than the kernel's background requests, so writes that wait never take them all.
_MAX_REQUESTS = 256
# Each task keeps a buffer for its request.
_IDLE_TASKS = 16
_INTERRUPT_S = 0.05


class RequestLoop:
    """Takes the short cut where pyfuse3 is known, unless STREWFS_PLAIN_TRIO is set."""

    def __init__(self) -> None:
        is_known = getattr(pyfuse3, "__version__", "") in KNOWN_PYFUSE3
        is_wanted = not os.environ.get("STREWFS_PLAIN_TRIO")
        self._short_cut = ShortCut() if is_known and is_wanted else None
        self.result_of: waiting.ResultOf = (
            self._short_cut.result_of if self._short_cut else waiting.result_of
        )

    async def run(self) -> None:
        """After `pyfuse3.init`. Ends once unmounted or cancelled, with every request answered."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(interrupting_reads())
            if self._short_cut:
                stack.enter_context(self._short_cut.installed())
            else:
                log.info("serving on plain trio, which is slower on small files")
            await pyfuse3.main(_IDLE_TASKS, _MAX_REQUESTS)


@contextlib.contextmanager
def interrupting_reads() -> Iterator[None]:
    """The kernel withdraws the request of a program that is killed, even after the device has
    shown as readable. pyfuse3's read then sleeps until the next request, and holds the interpreter
    meanwhile. It fails on a device that does not block, but starts over when a signal comes.
    """
    earlier = signal.signal(signal.SIGALRM, lambda number, frame: None)
    trio.lowlevel.add_instrument(timer := _TimerWhileAwake())
    timer.after_io_wait(1)
    try:
        yield
    finally:
        trio.lowlevel.remove_instrument(timer)
        timer.before_io_wait(1)
        signal.signal(signal.SIGALRM, earlier)


class _TimerWhileAwake(trio.abc.Instrument):
    """A signal comes only if trio is kept from its next turn for long, and never while it rests."""

    def after_io_wait(self, timeout: float) -> None:
        signal.setitimer(signal.ITIMER_REAL, _INTERRUPT_S, _INTERRUPT_S)

    def before_io_wait(self, timeout: float) -> None:
        if timeout:
            signal.setitimer(signal.ITIMER_REAL, 0)
