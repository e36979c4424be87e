"""A million files, a fifth of them in one directory; and a 1 TiB sparse file."""

import os
import random
import shutil
import sys
import time
from collections.abc import Iterator

from contrib.bench import machine
from contrib.bench.machine import opened, timed
from contrib.bench.model import MIB, Bound, Figure, Suite, Workload
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads.small import put_files

_OPERATIONS = ("stat", "read", "create", "rename", "unlink")
_FOLDER_FILES = 1000
_CONTENT_BYTES = 100
_TIB = 1 << 40


def _name(system: Strewfs, number: int) -> str:
    folder = f"part{number // _FOLDER_FILES}" if number % 5 else "wide"
    return f"{system.path}/{folder}/{number * 2654435761 % (1 << 32):08x}"


def _grow(system: Strewfs, first: int, end: int) -> None:
    for number in range(first, end):
        if number % _FOLDER_FILES == 0:
            (system.path / f"part{number // _FOLDER_FILES}").mkdir()
        put_files({_name(system, number): os.urandom(_CONTENT_BYTES)})
        if (number + 1) % 50_000 == 0:
            print(f"{number + 1:,} files", file=sys.stderr)
    system.make_durable()


def _probe(system: Strewfs, total: int) -> dict[str, float]:
    """Microseconds for each operation, on names from all over, none in the kernel's cache."""
    chosen = random.sample(range(total), min(total, system.bench.count(3000, least=50)))
    old = [_name(system, number) for number in chosen]
    new = {f"{name}.new": os.urandom(_CONTENT_BYTES) for name in old}

    def read() -> None:
        for name in old:
            with opened(name) as fd:
                os.read(fd, _CONTENT_BYTES)

    steps = (
        lambda: [os.stat(name) for name in old],
        read,
        lambda: put_files(new),
        lambda: [os.rename(name, f"{name}er") for name in new],
        lambda: [os.unlink(f"{name}er") for name in new],
    )
    _forget(system)
    return {
        operation: 1e6 * (timed(step) + timed(system.make_durable)) / len(old)
        for operation, step in zip(_OPERATIONS, steps, strict=True)
    }


def _forget(system: Strewfs) -> None:
    """Drop the kernel's caches, and let the mount work off the flood of `forget`s."""
    machine.drop_caches(system.folder)
    for _ in range(120):
        before = machine.cpu_seconds(system.process.pid)
        time.sleep(0.5)
        if machine.cpu_seconds(system.process.pid) - before < 0.1:
            break


def files(system: Strewfs) -> Iterator[Figure]:
    total = system.bench.count(1_000_000, least=100)
    (system.path / "wide").mkdir()
    seconds = timed(_grow, system, 0, total // 10)
    early = _probe(system, total // 10)
    for operation in _OPERATIONS:
        yield Figure(f"{operation}, at a tenth of the files", early[operation], "µs")
    seconds += timed(_grow, system, total // 10, total)
    yield Figure("making the files", total / seconds, "files/s")
    late = _probe(system, total)
    for operation in _OPERATIONS:
        yield Figure(f"{operation}, at the end", late[operation], "µs")
        yield Figure(f"{operation}, growth", late[operation] / early[operation], "times")
    yield Figure("listing the wide directory", timed(os.listdir, system.path / "wide"), "s")
    _forget(system)
    resident = machine.memory_bytes(system.process.pid, "VmRSS")
    yield Figure("resident, kernel caches dropped", resident / MIB, "MiB")
    yield Figure("snapshot", timed(system.run, "snapshot", "create", system.file, "all"), "s")
    yield Figure("unmount", timed(system.unmount), "s")
    yield Figure("mount, warm state", timed(system.mount), "s")
    system.unmount()
    shutil.rmtree(system.state)
    machine.drop_caches(system.folder)
    system.run("mount", "--help")  # Python's own files are no part of the volume.
    yield Figure("mount, from backends alone", timed(system.mount), "s")
    os.stat(_name(system, total - 1))


def sparse(system: Strewfs) -> Iterator[Figure]:
    path, places = system.path / "sparse", range(0, _TIB, MIB)
    blocks = {at: os.urandom(4096) for at in random.sample(places, system.bench.count(1000))}
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        yield Figure("1 TiB, truncate", timed(os.ftruncate, fd, _TIB) + timed(os.fsync, fd), "s")
        seconds = timed(lambda: [os.pwrite(fd, block, at) for at, block in blocks.items()])
        seconds += timed(os.fsync, fd)
    yield Figure("1 TiB, scattered writes", len(blocks) / seconds, "ops/s")
    yield Figure("1 TiB, sent to backends", system.bytes_sent() / MIB, "MiB")
    system.go_cold()
    with opened(path) as fd:
        start = time.perf_counter()
        if any(os.pread(fd, 8192, at) != block + bytes(4096) for at, block in blocks.items()):
            raise RuntimeError("a read gave wrong bytes")
        yield Figure("1 TiB, scattered reads", len(blocks) / (time.perf_counter() - start), "ops/s")
    yield Figure("1 TiB, delete", timed(path.unlink) + timed(system.make_durable), "s")


SUITE = Suite(
    systems={"strewfs": Strewfs},
    workloads=[Workload("sparse", sparse), Workload("files", files)],
    targets={f"{operation}, growth": [Bound(1.5)] for operation in _OPERATIONS}
    | {
        "resident, kernel caches dropped": [Bound(512)],
        "snapshot": [Bound(1)],
        "mount, warm state": [Bound(1)],
        "mount, from backends alone": [Bound(30)],
    },
    runs=1,
    timeout_s=7200,
)
