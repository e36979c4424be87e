"""All that a volume waits for or draws from, passed in so that the simulation can stand in for it.

A plain `threading.Lock` is only for what is never held during a wait.
"""

import os
import queue
import threading
import time
from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from backends.locate import open_backend
from backends.protocol import Backend
from dispersal.base.process import Process

T = TypeVar("T")


class Runner(Protocol):
    def submit(self, work: Callable[[], T]) -> Future[T]: ...

    def close(self) -> None: ...


class Lock(Protocol):
    """Its holder may take it again."""

    def acquire(self, blocking: bool = ..., timeout: float = ...) -> bool: ...

    def release(self) -> None: ...

    def __enter__(self) -> bool: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> None: ...


def run_into(future: Future[T], work: Callable[[], T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)


class Inline:
    """Runs work at once on the caller's thread, which makes a run repeatable."""

    def __init__(self, name: str, limit: int) -> None:
        pass

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        run_into(future, work)
        return future

    def close(self) -> None:
        pass


class Threads:
    """A pool that, unlike the standard one, lets the process end while a backend hangs."""

    def __init__(self, name: str, limit: int) -> None:
        self._name = name
        self._limit = limit
        self._queue: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._queue = queue.SimpleQueue()
        self._lock = threading.Lock()  # Guards the two counts.
        self._started = 0
        self._unfinished = 0

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._unfinished += 1
            if self._started < min(self._unfinished, self._limit):
                self._started += 1
                threading.Thread(target=self._serve, name=self._name, daemon=True).start()
        self._queue.put((future, work))
        return future

    def _serve(self) -> None:
        while job := self._queue.get():
            run_into(*job)
            del job  # An idle thread must not keep the last job's buffers alive.
            with self._lock:
                self._unfinished -= 1

    def close(self) -> None:
        with self._lock:
            for _ in range(self._started):
                self._queue.put(None)
            self._started = 0


def _wait(calls: Collection[Future[Any]], timeout_s: float, for_all: bool) -> None:
    futures.wait(calls, timeout_s, futures.ALL_COMPLETED if for_all else futures.FIRST_COMPLETED)


@dataclass(frozen=True)
class World:
    now_ns: Callable[[], int] = time.time_ns
    monotonic: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep
    random: Callable[[int], bytes] = os.urandom
    runner: Callable[[str, int], Runner] = Threads
    lock: Callable[[], Lock] = threading.RLock
    future: Callable[[], Future[Any]] = Future
    # Until one of the futures is done, or with True all of them, for so many seconds at most.
    wait: Callable[[Collection[Future[Any]], float, bool], None] = _wait
    open_backend: Callable[[str], Backend] = open_backend
    this_process: Callable[[], Process] = Process.current
    has_ended: Callable[[Process], bool] = Process.has_ended

    def poll(self, attempt: Callable[[], bool], patience_s: float, pause_s: float = 0.005) -> bool:
        """For what another process holds. False if `attempt` has not succeeded in that time."""
        deadline = self.monotonic() + patience_s
        while not attempt():
            if self.monotonic() > deadline:
                return False
            self.sleep(pause_s)
        return True
