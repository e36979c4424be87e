"""Running the operator's command when damage is found."""

import contextlib
import json
import logging
import os
import signal
import subprocess

from verify.report import Report

log = logging.getLogger(__name__)

PATIENCE_S = 300.0
_STDERR = 2


def raise_alarm(command: str, report: Report) -> None:
    """The shell sees `command` alone. Names from the volume travel only as JSON on its input."""
    text = json.dumps(report.as_json()).encode() + b"\n"
    try:
        child = subprocess.Popen(
            command, shell=True, stdin=subprocess.PIPE, stdout=_STDERR, start_new_session=True
        )
    except OSError as error:
        log.error("the --on-damage command could not be started: %s", error)
        return
    with child:
        try:
            child.communicate(text, PATIENCE_S)
        except subprocess.TimeoutExpired:
            log.error("the --on-damage command was stopped after %.0f s", PATIENCE_S)
        else:
            if child.returncode:
                log.error("the --on-damage command ended with status %d", child.returncode)
        finally:
            if child.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
