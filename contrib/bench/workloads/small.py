"""Workloads on small files and small writes."""

import os
import shutil
import sysconfig
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from contrib.bench import machine
from contrib.bench.machine import opened, run, timed
from contrib.bench.model import Bench, Figure
from contrib.bench.systems.base import System
from contrib.bench.workloads.bulk import BLOCK

_GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@localhost", "-c", "gc.auto=0")
_NO_GIT_CONFIG = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}


def plan_files(folder: Path, count: int) -> dict[str, bytes]:
    folder.mkdir()
    return {f"{folder}/{number:07}": os.urandom(BLOCK) for number in range(count)}


def put_files(files: dict[str, bytes]) -> None:
    for path, content in files.items():
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        os.write(fd, content)
        os.close(fd)


def get_files(paths: Iterable[str]) -> dict[str, bytes]:
    found = {}
    for path in paths:
        size = os.stat(path).st_size
        fd = os.open(path, os.O_RDONLY)
        found[path] = os.read(fd, size)
        os.close(fd)
    return found


def append_and_sync(path: Path, blocks: list[bytes]) -> None:
    with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
        for block in blocks:
            os.write(fd, block)
            os.fsync(fd)


def create(system: System) -> Iterator[Figure]:
    files = plan_files(system.path / "small", system.bench.count(1000))
    seconds = timed(put_files, files) + timed(system.make_durable)
    yield Figure("create", len(files) / seconds, "files/s")


def small_read(system: System) -> Iterator[Figure]:
    files = plan_files(system.path / "small", system.bench.count(1000))
    put_files(files)
    system.go_cold()
    start = time.perf_counter()
    found = get_files(files)
    seconds = time.perf_counter() - start
    if system.keeps_data and found != files:
        raise RuntimeError("a read gave wrong bytes")
    yield Figure("small read", len(files) / seconds, "files/s")


def fsync(system: System) -> Iterator[Figure]:
    blocks = [os.urandom(BLOCK) for _ in range(system.bench.count(200))]
    seconds = timed(append_and_sync, system.path / "journal", blocks)
    seconds += timed(machine.flush_disk, system.folder)
    yield Figure("fsync", len(blocks) / seconds, "ops/s")


@contextmanager
def _source_archive(bench: Bench) -> Iterator[Path]:
    """Python's own library, as a git checkout."""
    library, tree = Path(sysconfig.get_path("stdlib")), bench.folder / "source"
    sources = sorted(p for p in library.rglob("*.py") if "site-packages" not in p.parts)
    for source in sources[: bench.count(2000)]:
        copy = tree / source.relative_to(library)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    for step in (["init"], ["add", "."], ["commit", "-m", "Import"], ["repack", "-ad"]):
        run(*_GIT, "-C", tree, *step, env=os.environ | _NO_GIT_CONFIG)
    run("tar", "-C", bench.folder, "-cf", bench.folder / "source.tar", "source")
    yield bench.folder / "source.tar"


def tree(system: System) -> Iterator[Figure]:
    archive, top = system.bench.shared(_source_archive), system.path / "source"
    archive.read_bytes()
    machine.flush_disk(system.folder)

    def git_status() -> None:
        if changes := run(*_GIT, "-C", top, "status", "-s", env=os.environ | _NO_GIT_CONFIG):
            raise RuntimeError(f"git sees changes: {changes}")

    steps = {
        "untar": timed(run, "tar", "-C", system.path, "-xf", archive) + timed(system.make_durable),
        "git status": timed(git_status),
        "find": timed(run, "find", top, "-ls"),
        "rm -r": timed(run, "rm", "-rf", top) + timed(system.make_durable),
    }
    yield Figure("source tree, in total", sum(steps.values()), "s")
    for step, seconds in steps.items():
        yield Figure(f"source tree, {step}", seconds, "s")
