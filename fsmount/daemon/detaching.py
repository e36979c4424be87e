"""Letting the caller go on while a child process stays behind."""

import os
import sys
from collections.abc import Callable

from backends.protocol import StrewfsError


def fork_until_released() -> Callable[[], None]:
    """Returns only in the child. Must come before any thread is started.

    When the child calls the result, it lets go of the caller's streams and the parent exits
    with 0. If the child ends first, the parent ends the same way.
    """
    sys.stdout.flush()
    heard, tell = os.pipe()
    if pid := os.fork():
        os.close(tell)
        if os.read(heard, 1):
            sys.exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])) < 0:
            raise StrewfsError(f"the process that does the work was killed by signal {-code}")
        sys.exit(code)
    os.close(heard)
    # The caller's other pipes stay open until the release: one of them may be the key file.
    inherited = {int(name) for name in os.listdir("/proc/self/fd")} - {0, 1, 2, tell}
    inherited = {fd for fd in inherited if os.path.lexists(f"/proc/self/fd/{fd}")}

    def release() -> None:
        for fd in inherited:
            os.close(fd)
        sys.stdout.flush()
        sys.stderr.flush()
        null = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(null, stream)
        os.close(null)
        os.write(tell, b"1")
        os.close(tell)

    return release
