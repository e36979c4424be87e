"""Speed, seeks and flushes on six disks that take 8 ms a seek and move 150 MB/s each.

Modelling the disks takes much of the processor, so the suite also runs on disks a quarter as fast.
There only strewfs's pattern of requests counts.
"""

import os
import random
from collections.abc import Callable, Iterator
from functools import partial

from contrib.bench.machine import opened, timed
from contrib.bench.model import MIB, Bound, Figure, Suite, Workload
from contrib.bench.systems.seeking import OnSeekingDisks
from contrib.bench.workloads import bulk, small

_DATA_DISKS = 4


def _counted(
    system: OnSeekingDisks, row: str, count: float, each: str, work: Callable[[], object]
) -> tuple[float, list[Figure]]:
    """The seconds that `work` takes, and what all six disks do for `each` of `count`."""
    before, seconds = system.counts(), timed(work)
    made = system.counts() - before
    return seconds, [
        Figure(f"{row}, {what}", made[what] / count, f"per {each}") for what in ("seeks", "flushes")
    ]


def _stream(
    system: OnSeekingDisks, row: str, size: int, work: Callable[[], object]
) -> Iterator[Figure]:
    seconds, counts = _counted(system, row, size / MIB, "MiB", work)
    yield Figure(row, size / 1e6 / seconds, "MB/s")
    share = size / seconds / (_DATA_DISKS * system.disk_bytes_per_s)
    yield Figure(f"{row}, of four disks", 100 * share, "%")
    yield from counts


def _operations(
    system: OnSeekingDisks, row: str, count: int, each: str, work: Callable[[], object]
) -> Iterator[Figure]:
    seconds, counts = _counted(system, row, count, each, work)
    yield Figure(row, count / seconds, f"{each}s/s")
    yield from counts


def large_file(system: OnSeekingDisks) -> Iterator[Figure]:
    path, data = system.path / "large", bulk.fresh(system.bench.size(1024))
    yield from _stream(system, "write", len(data), partial(bulk.save, path, data))
    system.go_cold()
    yield from _stream(system, "read", len(data), partial(bulk.load, path))
    bulk.confirm(system, path, data)
    system.go_cold()
    offsets = random.sample(range(0, len(data), bulk.BLOCK), system.bench.count(100))
    with opened(path) as fd:

        def read_blocks() -> None:
            for at in offsets:
                os.pread(fd, bulk.BLOCK, at)

        yield from _operations(system, "random read", len(offsets), "read", read_blocks)


def small_files(system: OnSeekingDisks) -> Iterator[Figure]:
    files = small.plan_files(system.path / "small", system.bench.count(4000))

    def create() -> None:
        small.put_files(files)
        system.make_durable()

    yield from _operations(system, "create", len(files), "file", create)
    system.go_cold()
    found: dict[str, bytes] = {}
    yield from _operations(
        system, "small read", len(files), "file", lambda: found.update(small.get_files(files))
    )
    if found != files:
        raise RuntimeError("a read gave wrong bytes")


def fsync(system: OnSeekingDisks) -> Iterator[Figure]:
    blocks = [os.urandom(bulk.BLOCK) for _ in range(system.bench.count(30))]
    work = partial(small.append_and_sync, system.path / "journal", blocks)
    yield from _operations(system, "fsync", len(blocks), "fsync", work)


_SYSTEMS = {"strewfs": OnSeekingDisks, "quarter-speed": partial(OnSeekingDisks, slowdown=4)}

SUITE = Suite(
    systems=_SYSTEMS,
    workloads=[
        Workload("large-file", large_file),
        Workload("small-files", small_files, ["strewfs"]),
        Workload("fsync", fsync, ["strewfs"]),
    ],
    targets={
        "write, of four disks": [Bound(75, least=True, system=name) for name in _SYSTEMS],
        "read, of four disks": [Bound(75, least=True, system=name) for name in _SYSTEMS],
        "small read, seeks": [Bound(1)],
    },
)
