"""Going into the background, while the caller waits to hear whether the mount came up."""

import os
import sys
from collections.abc import Callable

from backends.protocol import StrewfsError


def fork_until_ready() -> Callable[[], None]:
    """Returns only in the child. Must come before any thread is started.

    Until the child calls the result it shares the caller's standard error, and if it ends the
    caller ends the same way.
    """
    sys.stdout.flush()
    heard, tell = os.pipe()
    if pid := os.fork():
        os.close(tell)
        if os.read(heard, 1):
            sys.exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])) < 0:
            raise StrewfsError(f"the mount was killed by signal {-code} while it started")
        sys.exit(code)
    os.setsid()
    os.closerange(3, tell)
    os.closerange(tell + 1, os.sysconf("SC_OPEN_MAX"))

    def ready() -> None:
        sys.stderr.flush()
        null = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(null, stream)
        os.close(null)
        os.write(tell, b"1")
        os.close(tell)

    return ready
