"""Workloads on large files. Data is new in every trial, and made before the clock starts."""

import os
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from contrib.bench import machine
from contrib.bench.machine import opened, timed
from contrib.bench.model import MIB, Figure
from contrib.bench.systems.base import System
from contrib.bench.systems.strewfs import Strewfs

BLOCK = 4096
FILE_MIB = 512
_PAGE = 64 * 1024
_CLIENTS = 4


def fresh(size: int) -> memoryview:
    return memoryview(np.random.SFC64().random_raw(-(-size // 8))).cast("B")[:size]


def save(path: Path, data: memoryview) -> None:
    """In place, if the file exists."""
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        at = 0
        while at < len(data):
            at += os.write(fd, data[at : at + MIB])
        os.fsync(fd)


def load(path: Path) -> None:
    buffer = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


def confirm(system: System, path: Path, data: memoryview) -> None:
    """A fast wrong answer is no result."""
    with open(path, "rb") as file:
        for at in range(0, len(data) + 1, MIB):
            if system.keeps_data and file.read(MIB) != bytes(data[at : at + MIB]):
                raise RuntimeError(f"{path} has wrong bytes after offset {at}")


def large_file(system: System, mib: int = FILE_MIB) -> tuple[Path, memoryview]:
    path, data = system.path / "large", fresh(system.bench.size(mib))
    save(path, data)
    return path, data


def write_rate(system: System, path: Path, data: memoryview) -> float:
    return len(data) / 1e6 / (timed(save, path, data) + timed(machine.flush_disk, system.folder))


def cold_read_rate(system: System, path: Path, data: memoryview) -> float:
    system.go_cold()
    seconds = timed(load, path)
    confirm(system, path, data)
    return len(data) / 1e6 / seconds


def amplification(system: System, row: str, size: int) -> Callable[[], Iterator[Figure]]:
    """Starts counting; the result gives what has been written since, as a share of `size`."""

    def counters() -> dict[str, int | None]:
        disk = machine.disk_bytes_written(system.folder) if system.keeps_data else None
        return {"to the disk": disk, "to backends": system.bytes_sent()}

    before = counters()

    def figures() -> Iterator[Figure]:
        for where, count in counters().items():
            if count is not None:
                yield Figure(f"{row}, bytes {where}", 100 * (count - before[where]) / size, "%")

    return figures


def write(system: System) -> Iterator[Figure]:
    data = fresh(system.bench.size(FILE_MIB))
    yield Figure("write", write_rate(system, system.path / "large", data), "MB/s")


def read(system: System) -> Iterator[Figure]:
    yield Figure("read", cold_read_rate(system, *large_file(system)), "MB/s")


def degraded(system: Strewfs) -> Iterator[Figure]:
    path, data = large_file(system)
    # The first read of what was just written can be slower, whatever is gone.
    cold_read_rate(system, path, data)
    healthy = cold_read_rate(system, path, data)
    system.unmount()
    for directory in system.directories[:2]:
        directory.rename(f"{directory}-gone")
    rate = cold_read_rate(system, path, data)
    yield Figure("read, two backends gone", rate, "MB/s")
    yield Figure("read, two backends gone, of healthy", 100 * rate / healthy, "%")


def _offsets(system: System, data: memoryview) -> list[int]:
    places = range(0, len(data), BLOCK)
    return random.sample(places, min(len(places), system.bench.count(1000)))


def mixed(system: System) -> Iterator[Figure]:
    """Fills the read cache and the write buffers at once, so it needs the most memory."""
    path, data = large_file(system)
    new = fresh(len(data))
    system.go_cold()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(load, path)
        rate = write_rate(system, system.path / "new", new)
        reading.result()
    yield Figure("write beside a read", rate, "MB/s")


def random_read(system: System) -> Iterator[Figure]:
    path, data = large_file(system)
    offsets = _offsets(system, data)
    system.go_cold()
    with opened(path) as fd:
        start = time.perf_counter()
        blocks = [os.pread(fd, BLOCK, at) for at in offsets]
        seconds = time.perf_counter() - start
    if system.keeps_data and blocks != [bytes(data[at : at + BLOCK]) for at in offsets]:
        raise RuntimeError("a read gave wrong bytes")
    yield Figure("random read", len(offsets) / seconds, "ops/s")


def rewrite(system: System) -> Iterator[Figure]:
    path, data = large_file(system)
    pages = range(0, len(data), _PAGE)
    for at in random.sample(pages, max(1, len(pages) // 100)):
        data[at : at + _PAGE] = os.urandom(_PAGE)
    system.make_durable()
    written = amplification(system, "rewrite", len(data))
    yield Figure("rewrite, 1% changed", write_rate(system, path, data), "MB/s")
    yield from written()


def overwrite(system: System) -> Iterator[Figure]:
    path, data = large_file(system)
    offsets = _offsets(system, data)
    for at in offsets:
        data[at : at + BLOCK] = os.urandom(BLOCK)
    system.go_cold()
    written = amplification(system, "random overwrite", len(offsets) * BLOCK)
    start = time.perf_counter()
    with opened(path, os.O_WRONLY) as fd:
        for at in offsets:
            os.pwrite(fd, data[at : at + BLOCK], at)
        os.fsync(fd)
    machine.flush_disk(system.folder)
    yield Figure("random overwrite", len(offsets) / (time.perf_counter() - start), "ops/s")
    yield from written()


def parallel(system: System) -> Iterator[Figure]:
    paths = [system.path / f"client{number}" for number in range(_CLIENTS)]
    parts = [fresh(system.bench.size(FILE_MIB // _CLIENTS)) for _ in paths]
    size = sum(map(len, parts))
    written = amplification(system, "four writers", size)
    with ThreadPoolExecutor(_CLIENTS) as pool:
        seconds = timed(lambda: list(pool.map(save, paths, parts)))
        seconds += timed(machine.flush_disk, system.folder)
        yield Figure("four writers", size / 1e6 / seconds, "MB/s")
        yield from written()
        system.go_cold()
        yield Figure(
            "four readers", size / 1e6 / timed(lambda: list(pool.map(load, paths))), "MB/s"
        )
    for path, part in zip(paths, parts, strict=True):
        confirm(system, path, part)
