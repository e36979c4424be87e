"""Collecting what the metrics and the health page show. It asks no backend, so it wakes none."""

import threading
import time
from dataclasses import dataclass

from msgspec.structs import replace

from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.local.history import Event, History
from verify.report import Report
from verify.scrubbing.outlook import outlook
from verify.status.health import as_known
from verify.status.record import Status

# However often we are asked, the catalog is not consulted more often than this.
_KEEP_S = 1.0


@dataclass(frozen=True, slots=True)
class Overview:
    """One volume at one moment."""

    name: str
    now_s: float
    status: Status
    # The backends that a whole stripe can lose.
    spare: int
    # When a scrubber with the default configuration will next have covered every byte, if ever.
    covered_by_s: float | None
    # Oldest first.
    events: tuple[Event, ...]
    # Since this process began.
    passes: int
    repaired: int
    last_pass: Report | None
    show_files: bool

    @property
    def free_bytes(self) -> int | None:
        """None where no backend tells, as on S3: `df` then shows a made-up size."""
        is_known = any(each.free_bytes is not None for each in self.status.backends)
        return self.status.free_bytes if is_known else None


class Monitor:
    """`name` is the volume's, as typed. `mountpoint` is None in a process that only scrubs."""

    def __init__(
        self, volume: Volume, name: str, mountpoint: str | None = None, show_files: bool = False
    ) -> None:
        self._volume = volume
        self._name = printable(name)
        self._mountpoint = mountpoint and printable(mountpoint)
        self._show_files = show_files
        self._passes = self._repaired = 0
        self._last_pass: Report | None = None
        # Guards `_kept`, so that requests that come together share one look.
        self._lock = threading.Lock()
        self._kept: tuple[float, Overview] | None = None

    def hear(self, report: Report, is_pass: bool) -> None:
        """For the scrubber's reports. It never waits."""
        self._repaired += sum(finding.repaired for finding in report.damaged)
        if is_pass:
            self._last_pass = report
            self._passes += 1

    def overview(self) -> Overview:
        with self._lock:
            if self._kept is None or self._is_stale(*self._kept):
                overview = self._look()
                self._kept = time.monotonic(), overview
            return self._kept[1]

    def _is_stale(self, kept_at: float, kept: Overview) -> bool:
        has_news = (kept.passes, kept.repaired) != (self._passes, self._repaired)
        return has_news or time.monotonic() - kept_at >= _KEEP_S

    def _look(self) -> Overview:
        # Before the status, which is then at least as new as the pass that is counted.
        passes, repaired, last_pass = self._passes, self._repaired, self._last_pass
        status = as_known(self._volume, mounted=self._mountpoint is not None)
        return Overview(
            self._name,
            time.time(),
            replace(status, mountpoint=self._mountpoint),
            self._volume.configuration.layout.spare,
            outlook(self._volume)["covered_by_s"],
            tuple(History(self._volume.state.directory).read().events),
            passes,
            repaired,
            last_pass,
            self._show_files,
        )
