"""A synthetic catalog: 1 TiB of pages, and the 650,000 stripes of 10 TiB. `--scale` sizes both."""

import contextlib
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from contrib.bench import machine, synthetic
from contrib.bench.machine import timed
from contrib.bench.model import MIB, Bench, Bound, Figure, Suite, Workload
from contrib.bench.systems.strewfs import Strewfs
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.assembly.volume import Volume
from dispersal.catalog.storage import Kind
from dispersal.local import volume_file

_FILE_BYTES = 1 << 30
_FILES, _HUGE_FILES, _STRIPES = 1024, 100, 650_000
_TRICKLE_S = 15
# A deletion goes on in the background for longer; this much of it is watched.
_DELETION_S = 60


def _strewfs(bench: Bench, folder: Path) -> Strewfs:
    system = Strewfs(bench, folder)
    # The synthetic fragments would fail any check.
    system.options = ",".join(filter(None, ["noscrub", bench.mount_options]))
    return system


def _state(system: Strewfs) -> Path:
    return next(system.state.glob("*/catalog.blocks")).parent


def _look(system: Strewfs) -> Volume:
    options = Options(state_directory=lambda _: _state(system))
    return open_volume(volume_file.load(system.file), options)


def _build(system: Strewfs) -> Iterator[Figure]:
    huge = system.bench.count(_HUGE_FILES, least=1)
    others = system.bench.count(_FILES - _HUGE_FILES, least=1)
    for name, size in [("huge", huge), *((str(number), 1) for number in range(others))]:
        with (system.path / name).open("wb") as file:
            file.truncate(size * _FILE_BYTES)
    system.unmount()
    stripes = max(system.bench.count(_STRIPES), 64 * (huge + others))
    pages = synthetic.inflate(volume_file.load(system.file), _state(system), stripes, system.folder)
    size = (_state(system) / "catalog.blocks").stat().st_size
    yield Figure("state", size / MIB, "MiB")
    yield Figure("state for each page, the stripes included", size / pages, "bytes")
    with _look(system) as volume:
        rows = volume.catalog.storage.of_kind(Kind.CHECKPOINT)
        yield Figure("one checkpoint", sum(row.live_bytes for row in rows) / 2 / MIB, "MiB")


def _cold(system: Strewfs, action: Callable[[], object]) -> float:
    machine.drop_caches(system.folder)
    # Python's own files are no part of the volume.
    machine.run(*system.launcher[:1], "-c", "import fsmount.daemon.session, strewfs._cli.main")
    system.run("status", "--help")
    return timed(action)


def _until_idle(system: Strewfs, limit_s: float) -> bool:
    """Until the mount has rested for longer than it waits between rounds of cleaning."""
    end, quiet = time.monotonic() + limit_s, 0
    while quiet < 4 and time.monotonic() < end:
        before = machine.cpu_seconds(system.process.pid)
        time.sleep(1)
        quiet = quiet + 1 if machine.cpu_seconds(system.process.pid) - before < 0.2 else 0
    return quiet == 4


def _longest_stat_ms(system: Strewfs, work: Callable[[], object]) -> float:
    """Of names that the kernel cannot know."""
    waits, done = [0.0], threading.Event()

    def probe() -> None:
        while not done.wait(0.01):
            waits.append(timed(os.path.exists, system.path / f"absent{len(waits)}-{time.time()}"))

    thread = threading.Thread(target=probe)
    thread.start()
    try:
        work()
    finally:
        done.set()
        thread.join()
    return 1000 * max(waits)


def _append(system: Strewfs, count: int, size: int, pause_s: float = 0) -> None:
    with (system.path / "log").open("ab", buffering=0) as log:
        for _ in range(count):
            log.write(os.urandom(size))
            os.fsync(log.fileno())
            time.sleep(pause_s)


def _checkpoint_id(system: Strewfs) -> int:
    with _look(system) as volume:
        return volume.catalog.checkpoint.commit_id


def _cause_checkpoint(system: Strewfs) -> None:
    _append(system, 300, MIB)
    _until_idle(system, 60)


def _under_load(system: Strewfs) -> Iterator[Figure]:
    pid, stat_ms = system.process.pid, partial(_longest_stat_ms, system)
    waited = stat_ms(partial(_until_idle, system, 180))
    yield Figure("longest stat, first sweep of the backends", waited, "ms")
    before, start = machine.cpu_seconds(pid), time.monotonic()
    _append(system, _TRICKLE_S, 4096, pause_s=1)
    share = (machine.cpu_seconds(pid) - before) / (time.monotonic() - start)
    yield Figure("a trickle of writes, one fsync a second", 100 * share, "% of a core")
    yield Figure("longest stat, cleaning", stat_ms(partial(_append, system, 7, 4096, 1)), "ms")
    checkpointed = _checkpoint_id(system)
    yield Figure("longest stat, checkpoint", stat_ms(partial(_cause_checkpoint, system)), "ms")
    if _checkpoint_id(system) == checkpointed:
        raise RuntimeError("no checkpoint was written")


def _deletion(system: Strewfs) -> Iterator[Figure]:
    def stored_bytes() -> int:
        with _look(system) as volume:
            return volume.catalog.storage.stored_bytes()

    def delete() -> None:
        (system.path / "huge").unlink()
        _until_idle(system, _DELETION_S)

    size, before = (system.path / "huge").stat().st_size, stored_bytes()
    yield Figure("longest stat, deleting the huge file", _longest_stat_ms(system, delete), "ms")
    freed = (before - stored_bytes()) / 1.5
    yield Figure(f"share of it freed within {_DELETION_S} s", 100 * freed / size, "%")


def _kill(system: Strewfs) -> None:
    system.peak_bytes = max(system.peak_bytes, machine.memory_bytes(system.process.pid, "VmHWM"))
    system.kill()
    with contextlib.suppress(RuntimeError):
        machine.run("umount", "--lazy", "--no-canonicalize", system.path)
    system.process = None


def terabytes(system: Strewfs) -> Iterator[Figure]:
    yield from _build(system)
    status = partial(system.run, "status", system.file, "--json")
    yield Figure("status, unmounted", _cold(system, status), "s")
    yield Figure("mount, warm state", _cold(system, system.mount), "s")
    yield from _under_load(system)
    yield Figure("status, mounted", _cold(system, status), "s")
    _append(system, 20, MIB)
    yield Figure("unmount", _cold(system, system.unmount), "s")
    system.mount()
    # Just too few commits for the local catalog to be saved again.
    _append(system, 55, MIB)
    _kill(system)
    yield Figure("mount after a kill", _cold(system, system.mount), "s")
    _until_idle(system, 180)
    yield from _deletion(system)
    _kill(system)
    yield Figure("peak resident, with warm state", system.peak_bytes / MIB, "MiB")
    shutil.rmtree(system.state)
    yield Figure("mount on a new host", _cold(system, system.mount), "s")
    _kill(system)


_QUICK = ("status, unmounted", "status, mounted", "mount, warm state", "mount after a kill")
_WAITS = ("cleaning", "checkpoint", "deleting the huge file")
SUITE = Suite(
    systems={"strewfs": _strewfs},
    workloads=[Workload("terabytes", terabytes)],
    targets={row: [Bound(2)] for row in (*_QUICK, "unmount")}
    | {f"longest stat, {what}": [Bound(100)] for what in _WAITS}
    | {
        "a trickle of writes, one fsync a second": [Bound(5)],
        "peak resident, with warm state": [Bound(512)],
    },
    runs=1,
    timeout_s=3600,
)
