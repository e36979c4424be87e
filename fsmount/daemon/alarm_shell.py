"""`-o on_damage=`: a child process that starts the operator's program for a mount."""

import logging
import os
import shlex
import subprocess

log = logging.getLogger(__name__)

_PATIENCE_S = 300
_TIMED_OUT = 124


class AlarmShell:
    """A mount cannot start a program once it has files open on backends: the child would flush
    them to a disk that may hang, which is just when the alarm matters. So this starts first.

    The shell sees `command` alone. Names from the volume travel only as JSON on its input.
    """

    _SCRIPT = f"""trap : TERM INT HUP
        while IFS= read -r report; do
            printf '%s\\n' "$report" | timeout -k 5 {_PATIENCE_S} /bin/sh -c "$1" >&2
            echo $?
        done"""

    def __init__(self, command: str, *, shows_output: bool) -> None:
        if "/" in command and os.path.isfile(command):
            command = shlex.quote(os.path.abspath(command))
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", self._SCRIPT, "strewfs-alarm-shell", command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if shows_output else subprocess.DEVNULL,
            cwd="/",
        )

    def run(self, report_json: bytes) -> None:
        """Blocks until the program has ended. One call at a time."""
        assert self._shell.stdin and self._shell.stdout
        try:
            self._shell.stdin.write(report_json.rstrip(b"\n") + b"\n")
            self._shell.stdin.flush()
            status = int(self._shell.stdout.readline())
        except (OSError, ValueError):
            log.error("on_damage cannot be run, since the shell that starts it was killed")
            return
        if status == _TIMED_OUT:
            log.error("the on_damage program was stopped after %d s", _PATIENCE_S)
        elif status:
            log.error("the on_damage program ended with status %d", status)
