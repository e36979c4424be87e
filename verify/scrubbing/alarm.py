"""Running the operator's command when damage is found."""

import contextlib
import logging
import os
import signal
import subprocess

log = logging.getLogger(__name__)

PATIENCE_S = 300.0
_STDERR = 2


def run_command(command: str, report_json: bytes) -> None:
    """The shell sees `command` alone. Names from the volume travel only as JSON on its input."""
    try:
        child = subprocess.Popen(
            command, shell=True, stdin=subprocess.PIPE, stdout=_STDERR, start_new_session=True
        )
    except OSError as error:
        log.error("the --on-damage command could not be started: %s", error)
        return
    with child:
        try:
            child.communicate(report_json, PATIENCE_S)
        except subprocess.TimeoutExpired:
            log.error("the --on-damage command was stopped after %.0f s", PATIENCE_S)
        else:
            if child.returncode:
                log.error("the --on-damage command ended with status %d", child.returncode)
        finally:
            if child.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
