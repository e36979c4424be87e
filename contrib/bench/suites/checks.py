"""Each level of checking and a rebuild, from cold caches, beside `cat` of the same files."""

import json
import shutil
import sys
from collections.abc import Iterator

from contrib.bench import machine
from contrib.bench.model import MIB, Bound, Figure, Suite, Workload
from contrib.bench.systems.probe import Outcome
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk

_VOLUME_MIB = 2048


def fill(system: Strewfs, mib: int) -> None:
    """Leaves it unmounted."""
    size, most = system.bench.size(mib), 256 * MIB
    for at in range(0, size, most):
        bulk.save(system.path / f"{mib}-{at}", bulk.fresh(min(most, size - at)))
    system.unmount()


def probe(system: Strewfs, *task: object) -> Outcome:
    command = [sys.executable, "-m", "contrib.bench.systems.probe", system.file, *task]
    return Outcome(**json.loads(machine.run(*command, env=system.environment)))


def levels(system: Strewfs) -> Iterator[Figure]:
    fill(system, _VOLUME_MIB)
    cat = machine.cat_rate([system.directories])
    checks = {level: probe(system, level) for level in ("signatures", "sample", "full")}
    full = checks["full"]
    for level, check in checks.items():
        yield Figure(f"{level}, read", 100 * check.bytes_read / check.stored_bytes, "%")
        yield Figure(f"{level}, time", check.seconds, "s")
        if check is not full:
            yield Figure(f"{level}, faster than full", full.seconds / check.seconds, "times")
    rate = full.stored_bytes / 1e6 / full.seconds
    yield Figure("cat of all backends", cat, "MB/s")
    yield Figure("full", rate, "MB/s")
    yield Figure("full, of cat", 100 * rate / cat, "%")


def rebuild(system: Strewfs) -> Iterator[Figure]:
    """Rates count the four backends' worth of bytes that a rebuild has to read."""
    fill(system, _VOLUME_MIB)
    lost, *survivors = system.directories
    shutil.rmtree(lost)
    needed = sum(path.stat().st_size for d in survivors[:4] for path in d.rglob("*"))
    cat = machine.cat_rate([survivors[:4]])
    rate = needed / 1e6 / probe(system, "replace", lost, system.folder / "new").seconds
    probe(system, "signatures")
    yield Figure("cat of four backends", cat, "MB/s")
    yield Figure("rebuild", rate, "MB/s")
    yield Figure("rebuild, of cat", 100 * rate / cat, "%")


def memory(system: Strewfs) -> Iterator[Figure]:
    fill(system, 400)
    small = probe(system, "full").peak_bytes
    system.mount()
    fill(system, 3600)
    large = probe(system, "full").peak_bytes
    yield Figure("full, peak resident at 400 MiB", small / MIB, "MiB")
    yield Figure("full, peak resident at ten times that", large / MIB, "MiB")
    yield Figure("full, growth in memory", large / small, "times")


SUITE = Suite(
    systems={"strewfs": Strewfs},
    workloads=[
        Workload("levels", levels),
        Workload("rebuild", rebuild),
        Workload("memory", memory),
    ],
    targets={
        "signatures, read": [Bound(0.2)],
        "sample, read": [Bound(1.5)],
        "signatures, faster than full": [Bound(20, least=True)],
        "sample, faster than full": [Bound(10, least=True)],
        "full, of cat": [Bound(60, least=True)],
        "rebuild, of cat": [Bound(60, least=True)],
    },
)
