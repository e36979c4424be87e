"""Long work on a volume that is under way on this host, for `status` in any terminal to see.

Each job keeps one small file in the state directory locked. The lock ends with the process, so a
job that was killed is never shown. Where the file cannot be written, the job runs unseen.
"""

import contextlib
import fcntl
import os
import time
from collections import deque
from pathlib import Path
from typing import Self

import msgspec

from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable

_FOLDER = "jobs"
# Each report overwrites the last in one write of this length, so a full disk cannot refuse it.
_RECORD_BYTES = 1024
_MAX_STEP = 120
_REPORT_S = 0.5
_RATE_WINDOW_S = 30.0


class Job(msgspec.Struct, frozen=True):
    # scrub, verify, repair, rebuild, reshape, remove, rebalance or gc.
    task: str
    # What it is doing at the moment. The amounts, in bytes, are of this step.
    step: str
    done: int
    total: int
    bytes_per_s: float | None
    left_s: float | None
    started_s: float
    pid: int


class RunningJob:
    """A `Progress` that publishes what it hears, and passes it on to `onward`.

    The job shows from its first report until `close`, and again if it reports after that.
    """

    def __init__(self, directory: Path | None, task: str, onward: Progress = no_progress) -> None:
        self._directory = directory
        self._task = task
        self._onward = onward
        self._file: tuple[Path, int] | None = None
        self._started_s = 0.0
        self._step = ""
        self._total_bytes = 0
        self._samples: deque[tuple[float, int]] = deque()

    def __call__(self, step: str, done_bytes: int, total_bytes: int) -> None:
        now = time.monotonic()
        # Steps that take turns at one total, as in a rebuild, have one rate between them.
        is_other_work = step != self._step and total_bytes != self._total_bytes
        if is_other_work or (self._samples and done_bytes < self._samples[-1][1]):
            self._samples.clear()
        is_due = step != self._step or not self._samples or now - self._samples[-1][0] >= _REPORT_S
        self._step, self._total_bytes = step, total_bytes
        if is_due:
            self._samples.append((now, done_bytes))
            while len(self._samples) > 2 and now - self._samples[1][0] > _RATE_WINDOW_S:
                self._samples.popleft()
            with contextlib.suppress(OSError):
                self._publish(done_bytes, total_bytes)
        self._onward(step, done_bytes, total_bytes)

    def close(self) -> None:
        self._samples.clear()
        self._started_s = 0.0
        self._drop_file()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _publish(self, done: int, total: int) -> None:
        if self._directory is None:
            return
        self._started_s = self._started_s or time.time()
        (first_at, first_done), (last_at, _) = self._samples[0], self._samples[-1]
        # Work goes in bursts, so a short time without progress does not yet mean a rate of zero.
        span_s = last_at - first_at
        is_known = span_s >= (_REPORT_S if done > first_done else _RATE_WINDOW_S)
        rate = (done - first_done) / span_s if is_known else None
        left_s = max(0, total - done) / rate if rate and total else None
        step = printable(self._step)[:_MAX_STEP]
        job = Job(self._task, step, done, total, rate, left_s, self._started_s, os.getpid())
        record = msgspec.json.encode(job).ljust(_RECORD_BYTES)
        # The state directory may have been deleted, and made again by another command.
        if self._file is not None and not os.fstat(self._file[1]).st_nlink:
            self._drop_file()
        if self._file is None:
            self._file = _create_locked(self._directory / _FOLDER)
        os.pwrite(self._file[1], record, 0)

    def _drop_file(self) -> None:
        if self._file is not None:
            (path, fd), self._file = self._file, None
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(fd)


def running_jobs(directory: Path | None) -> list[Job]:
    """Oldest first. Clears away what killed jobs have left."""
    jobs = []
    with contextlib.suppress(OSError):
        for path in list((directory / _FOLDER).iterdir()) if directory else ():
            with contextlib.suppress(OSError, msgspec.DecodeError), path.open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    jobs.append(msgspec.json.decode(file.read(_RECORD_BYTES), type=Job))
                else:
                    # Caught before it could lock its file, a live job just makes another.
                    path.unlink()
    return sorted(jobs, key=lambda job: job.started_s)


def _create_locked(folder: Path) -> tuple[Path, int]:
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / os.urandom(8).hex()
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(fd)
        raise
    return path, fd
