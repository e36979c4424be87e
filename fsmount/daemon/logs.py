"""Where log entries go, and in what form."""

import logging
import os
import sys
from pathlib import Path

from dispersal.base.text import printable

_SYSLOG_PRIORITIES = {"CRITICAL": 2, "ERROR": 3, "WARNING": 4, "INFO": 6}
_FILE_BYTES = 4 << 20


class _Formatter(logging.Formatter):
    """Messages may quote what a backend or a file name says, so each is made one safe line."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        record.message = printable(record.message)
        record.priority = _SYSLOG_PRIORITIES.get(record.levelname, 7)
        return super().formatMessage(record)


def log_to_stderr(level: int = logging.INFO) -> None:
    """Under journald, which keeps time itself, lines start with their priority."""
    form = "<%(priority)d>%(message)s" if _is_journal() else "strewfs: %(message)s"
    _use(logging.StreamHandler(), form, level)


def log_to_file(path: Path) -> None:
    from logging.handlers import RotatingFileHandler

    logging.raiseExceptions = False  # A full disk must not turn into noise on top of it.
    handler = RotatingFileHandler(path, maxBytes=_FILE_BYTES, backupCount=1, delay=True)
    _use(handler, "%(asctime)s [%(process)d] %(levelname)s %(message)s", logging.INFO)


def _use(handler: logging.Handler, form: str, level: int) -> None:
    handler.setFormatter(_Formatter(form))
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    for package in ("backends", "dispersal", "verify", "fsmount", "strewfs"):
        logging.getLogger(package).setLevel(level)


def _is_journal() -> bool:
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
