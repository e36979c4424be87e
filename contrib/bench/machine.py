"""Asking and telling the operating system: caches, counters, clocks and other programs."""

import ctypes
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def run(*command: object, **options: Any) -> str:
    words = list(map(str, command))
    done = subprocess.run(
        words, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
    )
    if done.returncode:
        said = (done.stderr or done.stdout).strip()[-2000:]
        raise RuntimeError(f"{' '.join(words)}: exit {done.returncode}: {said}")
    return done.stdout


def timed(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


@contextmanager
def deadline(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    timer = threading.Timer(seconds, action)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def opened(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def flush_disk(path: Path) -> None:
    with opened(path) as fd:
        if ctypes.CDLL(None).syncfs(fd):
            raise OSError(f"syncfs failed on {path}")


def drop_caches(path: Path) -> None:
    flush_disk(path)
    Path("/proc/sys/vm/drop_caches").write_text("3")


def disk_bytes_written(path: Path) -> int | None:
    """By anyone, to the device under `path`; None if there is no such device."""
    device = path.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(counters.read_text().split()[6]) * 512 if counters.exists() else None


def memory_bytes(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def cat_rate(groups: Sequence[Sequence[Path]]) -> float:
    """MB/s of reading every file under these folders from cold, with one `cat` for each group."""
    total = sum(f.stat().st_size for g in groups for d in g for f in d.rglob("*") if f.is_file())
    drop_caches(groups[0][0])
    start = time.perf_counter()
    action = ["-type", "f", "-exec", "cat", "{}", "+"]
    readers = [subprocess.Popen(["find", *g, *action], stdout=subprocess.DEVNULL) for g in groups]
    if any([reader.wait() for reader in readers]):  # noqa: C419
        raise RuntimeError("cat failed")
    return total / 1e6 / (time.perf_counter() - start)
