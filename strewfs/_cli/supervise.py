"""Running a command in a child process, so that a hung disk cannot keep the caller waiting.

A process does not end while one of its threads is inside a call to a hung disk, even when it is
killed. So the caller waits for a parent that touches no disk, and that ends on the child's word.
"""

import contextlib
import ctypes
import os
import select
import signal
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

_FORWARDED = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PR_SET_PDEATHSIG = 1
# A child that is not stuck has let go of its locks well within this.
_EXIT_PATIENCE_S = 1.0
_ECHO_S = 0.5


def run_supervised(command: Callable[[], int]) -> NoReturn:
    """Exits with the command's code. Must come before any thread is started."""
    heard, tell = os.pipe()
    parent = os.getpid()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _FORWARDED)
    if child := os.fork():
        os.close(tell)
        for number in _FORWARDED:
            signal.signal(number, lambda number, frame: _forward(child, number))
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        _end_like(child, heard)
    os.close(heard)
    _die_with(parent)
    _hear_interrupts_once()
    signal.pthread_sigmask(signal.SIG_SETMASK, before)
    inherited = _open_descriptors() - {tell}
    code = command()
    _let_go_of(inherited)
    os.write(tell, bytes([code]))
    os._exit(code)


def _forward(child: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(child, number)
    if number != signal.SIGINT:
        # The child may be beyond the reach of any signal.
        signal.signal(signal.SIGALRM, lambda alarm, frame: _die_of(number))
        signal.alarm(5)


def _end_like(child: int, heard: int) -> NoReturn:
    if said := os.read(heard, 1):
        deadline = time.monotonic() + _EXIT_PATIENCE_S
        while not os.waitpid(child, os.WNOHANG)[0] and time.monotonic() < deadline:
            select.select([], [], [], 0.002)
        os._exit(said[0])
    if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) < 0:
        _die_of(-code)
    os._exit(code)


def _die_of(number: int) -> NoReturn:
    with contextlib.suppress(OSError):
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    os._exit(128 + number)


def _die_with(parent: int) -> None:
    """Whoever kills the command must not leave its work running."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)


def _hear_interrupts_once() -> None:
    """Ctrl-C reaches both processes, and the parent's copy must not cut the clean-up short."""
    last_at = -_ECHO_S

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal last_at
        if (now := time.monotonic()) - last_at >= _ECHO_S:
            last_at = now
            raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)


def _open_descriptors() -> set[int]:
    listed = map(int, os.listdir("/proc/self/fd"))
    return {fd for fd in listed if os.path.lexists(f"/proc/self/fd/{fd}")}


def _let_go_of(inherited: set[int]) -> None:
    """The caller may be reading one of these pipes to its end."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, AttributeError, ValueError):
            stream.flush()
    null = os.open(os.devnull, os.O_RDWR)
    for fd in inherited - {null}:
        os.dup2(null, fd)
