"""Holding a job on an open volume to `--rate`, by making it wait whenever it reports progress.

A mount's backends also serve programs, so the limit cannot be put on the backends themselves.
"""

import contextlib
from collections.abc import Iterator

from backends.rate_limit import Pace
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.world import World
from dispersal.local.jobs import RunningJob
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member

_SLICE_S = 0.5
# The most that one step is charged. Programs' traffic counts too, and must not stop the job.
_STEP_ALLOWANCE_BYTES = 64 << 20


class PacedProgress:
    """A `Progress` that returns once the bytes read and written so far have been paid for."""

    def __init__(
        self, backend_set: BackendSet, bytes_per_s: int, onward: Progress, world: World
    ) -> None:
        self._backend_set = backend_set
        self._pace = Pace(bytes_per_s, world.monotonic)
        self._onward = onward
        self._world = world
        self._counted: dict[Member, int] = {}
        self._done_bytes = 0
        self._new_traffic()

    def __call__(self, task: str, done_bytes: int, total_bytes: int) -> None:
        step_bytes, self._done_bytes = max(0, done_bytes - self._done_bytes), done_bytes
        most = _STEP_ALLOWANCE_BYTES + step_bytes * (
            self._backend_set.configuration.layout.width + 1
        )
        wait_s = self._pace.book(min(self._new_traffic(), most))
        self._onward(task, done_bytes, total_bytes)
        # In slices, so that the lease is kept and a cancellation is heard.
        while wait_s > 0:
            self._world.sleep(min(wait_s, _SLICE_S))
            wait_s -= _SLICE_S
            self._onward(task, done_bytes, total_bytes)

    def _new_traffic(self) -> int:
        moved = 0
        for member in self._backend_set.members:
            if member.backend is not None:
                total = member.backend.traffic.bytes_read + member.backend.traffic.bytes_written
                moved += total - self._counted.get(member, 0)
                self._counted[member] = total
        return moved


@contextlib.contextmanager
def job(volume: Volume, task: str, bytes_per_s: int | None, onward: Progress) -> Iterator[Progress]:
    """Progress that `status` shows in any terminal, and that holds the work to its rate."""
    with RunningJob(volume.state.directory, task, onward) as shown:
        shown("starting", 0, 0)
        if bytes_per_s is None:
            yield shown
        else:
            yield (paced := PacedProgress(volume.backend_set, bytes_per_s, shown, volume.world))
            # The last stripes went out after the last report, and are paid for too.
            with contextlib.suppress(Cancelled):
                paced("finishing", 0, 0)
