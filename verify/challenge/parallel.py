"""Blocking calls side by side, on threads that a hung backend cannot keep alive at exit."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def start(work: Callable[[], R]) -> Future[R]:
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="challenge", daemon=True).start()
    return future


def each_of(work: Callable[[T], R], items: Sequence[T], thread_count: int) -> list[R]:
    """Results in order. The first error ends the work, and is raised."""
    waiting = deque(enumerate(items))
    results: dict[int, R] = {}

    def drain() -> None:
        try:
            while True:
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                results[position] = work(item)
        finally:
            waiting.clear()

    others = [start(drain) for _ in range(min(thread_count, len(items)) - 1)]
    drain()
    for other in others:
        other.result()
    return [results[position] for position in range(len(items))]
