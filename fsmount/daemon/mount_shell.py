"""A small child process that does to a mount what the mount's own process must not."""

import contextlib
import subprocess
import threading
from pathlib import Path

from fsmount.daemon.mount_table import TOOL_ENVIRONMENT


class MountShell:
    """Syncs and detaches for a mount's own process, and ends along with it.

    That process must not wait on its own mount. Nor can it start a program once it has files open
    on backends, since the child would flush them to a disk that may hang. So this starts first.
    """

    _SCRIPT = """trap '' TERM INT HUP
        while read -r verb; do
            case $verb in
                sync) sync -f -- "$1"; stat -f -- "$1" >/dev/null ;;
                detach) fusermount3 -uz -- "$1" ;;
            esac
            echo
        done"""

    def __init__(self, mountpoint: Path) -> None:
        self.mountpoint = mountpoint
        # Keeps each question together with its answer. No other lock is taken under it.
        self._lock = threading.Lock()
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", self._SCRIPT, "strewfs-mount-shell", mountpoint],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            env=TOOL_ENVIRONMENT,
            cwd="/",
        )

    def write_back(self) -> None:
        """Have the kernel send dirty pages. The `stat` queues behind them, so they have arrived."""
        self._ask(b"sync\n")

    def detach(self) -> None:
        self._ask(b"detach\n")

    def _ask(self, line: bytes) -> None:
        assert self._shell.stdin and self._shell.stdout
        with self._lock, contextlib.suppress(BrokenPipeError):
            self._shell.stdin.write(line)
            self._shell.stdout.read(1)
