"""Between trio and the volume: where a handler runs, how it waits, and errors as errno values."""

import errno
import logging
import math
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from time import monotonic
from typing import Protocol, TypeVar, TypeVarTuple

from pyfuse3 import FUSEError

from backends.protocol import StrewfsError
from dispersal.base.world import Runner
from dispersal.commits.admission import Refused
from dispersal.files.pending import Loaded, Pending
from fsmount.fuse.waiting import ResultOf

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

log = logging.getLogger(__name__)

# About what cutting a commit takes. Waiting that out is cheaper than changing threads.
_LOCK_PATIENCE_S = 0.01
# A handler that takes this long has met a slow state directory.
_SLOW_S = 0.1
# Handlers then stay off the loop for so many times as long, up to a limit.
_SLOW_PENALTY, _MAX_PENALTY_S = 10, 60.0
_BUSY_S = 1.0


class Lock(AbstractContextManager[bool], Protocol):
    def acquire(self, blocking: bool = ..., timeout: float = ...) -> bool: ...

    def release(self) -> None: ...


class Activity:
    """When programs last asked for something, so that background work can keep out of the way."""

    def __init__(self) -> None:
        self._last_request_at = -math.inf

    def note_request(self, now: float) -> None:
        self._last_request_at = now

    def is_busy(self) -> bool:
        return monotonic() - self._last_request_at < _BUSY_S


class Bridge:
    """Handlers are plain functions, and each runs under the catalog's lock, which thereby guards
    the mount's own tables too. They run on the loop while that is quick, and else on `worker`.

    Only FUSEError leaves these methods, since any other exception would end the mount.
    """

    def __init__(self, lock: Lock, worker: Runner, result_of: ResultOf, activity: Activity) -> None:
        self._lock = lock
        self._worker = worker
        self._result_of = result_of
        self._activity = activity
        self._on_worker = 0
        self._slow_until = 0.0

    async def call(self, handler: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        self._activity.note_request(started := monotonic())
        try:
            patience_s = 0 if self._on_worker else _LOCK_PATIENCE_S
            if started < self._slow_until or not self._lock.acquire(True, patience_s):
                return await self._call_on_worker(handler, arguments)
            try:
                return handler(*arguments)
            finally:
                self._lock.release()
                if (took_s := monotonic() - started) > _SLOW_S:
                    self._note_slow(took_s)
        except (FUSEError, Pending):
            raise
        except Exception as error:
            raise _as_errno(handler.__name__, error) from None

    async def patiently(
        self, handler: Callable[[*Arguments, Loaded], T], *arguments: *Arguments
    ) -> T:
        """For handlers that raise `Pending`: the twin of `dispersal.files.pending.blocking`."""
        loaded: Loaded = {}
        while True:
            try:
                return await self.call(handler, *arguments, loaded)
            except Pending as pending:
                futures = pending.futures
            for future in futures:
                loaded.update(await self._wait(handler.__name__, future))

    async def in_thread(self, name: str, runner: Runner, work: Callable[[], T]) -> T:
        """For work that takes the lock by itself, and waits for backends in between."""
        try:
            future = runner.submit(work)
        except RuntimeError as error:
            raise _as_errno(name, error) from None
        return await self._wait(name, future)

    async def _wait(self, name: str, future: Future[T]) -> T:
        try:
            return await self._result_of(future)
        except Exception as error:
            raise _as_errno(name, error) from None

    async def _call_on_worker(
        self, handler: Callable[[*Arguments], T], arguments: tuple[*Arguments]
    ) -> T:
        def work() -> T:
            with self._lock:
                started = monotonic()
                try:
                    return handler(*arguments)
                finally:
                    if (took_s := monotonic() - started) > _SLOW_S:
                        self._note_slow(took_s)

        self._on_worker += 1
        try:
            return await self._result_of(self._worker.submit(work))
        finally:
            self._on_worker -= 1

    def _note_slow(self, took_s: float) -> None:
        penalty_s = min(_SLOW_PENALTY * took_s, _MAX_PENALTY_S)
        self._slow_until = max(self._slow_until, monotonic() + penalty_s)


def _as_errno(name: str, error: Exception) -> FUSEError:
    if isinstance(error, Refused | OSError):
        return FUSEError(error.errno or errno.EIO)
    if isinstance(error, StrewfsError):
        log.error("%s failed: %s", name, error)
    else:
        log.error("%s met a bug; the request fails and the mount goes on", name, exc_info=error)
    return FUSEError(errno.EIO)
