"""The work that a mount does unasked. Each duty has a thread, so none can hold up another."""

import logging
import threading
import time
from collections.abc import Callable

from backends import locate
from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.assembly.writer import Writer
from dispersal.base.progress import Cancelled
from dispersal.commits.admission import Refused
from dispersal.members import space
from fsmount.fuse.bridge import Activity
from fsmount.fuse.invalidation import Invalidator

log = logging.getLogger(__name__)

# With the time that a commit takes, this keeps the promise of 5 s after `close`.
COMMIT_S = 1.0
CLEAN_S = 3.0
_IDLE_S = 60.0
_STOP_PATIENCE_S = 5.0


class Background:
    def __init__(self, volume: Volume, activity: Activity) -> None:
        self._volume = volume
        self._activity = activity
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        # Requests to a provider cost money, and those to a disk do not.
        self._poll_s = 1.0 if all(map(locate.is_directory, volume.backend_set.urls)) else 3.0
        self._seen_requests, self._busy_at = 0, 0.0

    def start_writing(self, writer: Writer, *, scrub: bool) -> None:
        self._repeat(
            "commit", COMMIT_S, lambda: self._volume.sync() if writer.has_changes else None
        )
        self._repeat("watch", self._poll_s, writer.watch)
        self._repeat("clean", CLEAN_S, lambda: writer.clean(self._check_stop))
        self._repeat("scrub", 1.0, lambda: self._scrub(scrub))

    def start_following(self, invalidator: Invalidator) -> None:
        volume = self._volume

        def follow() -> None:
            if volume.has_news():
                volume.refresh()
            invalidator.drain()

        self._repeat("follow", self._poll_s, follow)
        self._repeat("watch", 4 * self._poll_s, volume.backend_set.probe)
        self._repeat("measure", _IDLE_S, lambda: space.measure(volume.backend_set))

    def stop(self) -> None:
        """A thread that is stuck on a hung backend is left behind."""
        self._stop.set()
        deadline = time.monotonic() + _STOP_PATIENCE_S
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _scrub(self, checking: bool) -> None:
        from verify.scrubber import Scrubber

        Scrubber(self._volume).run(self._stop, self._is_busy, healing_only=not checking)

    def _is_busy(self) -> bool:
        if self._activity.requests != self._seen_requests:
            self._seen_requests, self._busy_at = self._activity.requests, time.monotonic()
        return time.monotonic() - self._busy_at < 1.0

    def _check_stop(self, task: str, done: int, total: int) -> None:
        if self._stop.is_set():
            raise Cancelled

    def _repeat(self, name: str, interval_s: float, step: Callable[[], object]) -> None:
        def loop() -> None:
            last_failure = ""
            while not self._stop.wait(interval_s):
                try:
                    step()
                    last_failure = ""
                except (Refused, Cancelled):
                    pass  # The committer has said why, once.
                except Exception as error:
                    if repr(error) != last_failure and not self._stop.is_set():
                        log.error(
                            "%s: %s", name, error, exc_info=not isinstance(error, StrewfsError)
                        )
                    last_failure = repr(error)

        self._threads.append(threading.Thread(target=loop, name=name, daemon=True))
        self._threads[-1].start()
