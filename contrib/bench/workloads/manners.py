"""How a mount behaves beside its main work: under load, at rest, and while it scrubs."""

import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np

from contrib.bench import machine
from contrib.bench.machine import timed
from contrib.bench.model import Figure
from contrib.bench.systems.base import System
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk, small

_PAUSE_S = 0.004
# One read is over in half a second, and its noise is larger than the cost to be measured.
_READS = 4


def latency(system: System) -> Iterator[Figure]:
    """Each `stat` is of a name that the kernel has not cached; `ls` lists 100 names."""
    listed = system.path / "listed"
    names = small.plan_files(system.path / "statted", system.bench.count(2000))
    small.put_files(names | small.plan_files(listed, 100))
    data = bulk.fresh(system.bench.size(2048))
    system.go_cold()
    waits: dict[str, list[float]] = {"stat": [], "ls": []}
    with ThreadPoolExecutor(1) as pool:
        copying = pool.submit(bulk.save, system.path / "large", data)
        for name in names:
            time.sleep(_PAUSE_S)
            waits["stat"].append(timed(os.stat, name))
            waits["ls"].append(timed(os.listdir, listed))
            if copying.done():
                break
        copying.result()
    for call, seconds in waits.items():
        yield Figure(f"{call} during a copy, p99", 1000 * float(np.percentile(seconds, 99)), "ms")


def idle(system: Strewfs) -> Iterator[Figure]:
    bulk.large_file(system, 64)
    time.sleep(system.bench.count(5, least=1))
    seconds, before = system.bench.count(10, least=1), machine.cpu_seconds(system.process.pid)
    time.sleep(seconds)
    used = machine.cpu_seconds(system.process.pid) - before
    yield Figure("idle, of one core", 100 * used / seconds, "%")


def startup(system: Strewfs) -> Iterator[Figure]:
    def typical(*arguments: object) -> float:
        system.run(*arguments)
        return median(timed(system.run, *arguments) for _ in range(system.bench.count(5, least=1)))

    yield Figure("strewfs --help", typical("--help"), "s")
    yield Figure("strewfs status, mounted", typical("status", system.file), "s")
    system.unmount()
    yield Figure("strewfs status, not mounted", typical("status", system.file), "s")


def scrubber(system: Strewfs) -> Iterator[Figure]:
    """Cold reads and writes in the middle of a pass, in turns with the same under `noscrub`."""
    path, data = bulk.large_file(system)
    usual_options, log = system.options, system.folder / "log"
    reads, writes = {True: [], False: []}, {True: [], False: []}
    for scrubbing in (False, True, True, False) * 3:
        system.unmount()
        log.unlink()
        system.launcher = [sys.executable, "-m", "contrib.bench.systems.eager"]
        system.options = usual_options if scrubbing else f"{usual_options},noscrub"
        new = bulk.fresh(len(data))
        system.mount()
        time.sleep(1.5)
        while scrubbing and "at level" not in log.read_text():  # Proof that it is at work.
            time.sleep(0.1)
        seconds = 0.0
        for _ in range(_READS):
            machine.drop_caches(system.folder)
            seconds += timed(bulk.load, path)
        reads[scrubbing].append(_READS * len(data) / seconds)
        writes[scrubbing].append(bulk.write_rate(system, system.path / "new", new))
        (system.path / "new").unlink()
        system.run("gc", system.file)
    for work, rates in (("reads", reads), ("writes", writes)):
        cost = 1 - median(rates[True]) / median(rates[False])
        yield Figure(f"scrubber's cost to {work}", 100 * cost, "%")
