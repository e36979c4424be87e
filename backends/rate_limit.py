"""Limits on the bytes a second that several backends upload and download together.

Objects move whole and at the line's speed; the limit holds by the waits between them.
"""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from backends.protocol import (
    LABEL_PREFIX,
    Backend,
    BackendError,
    Buffer,
    Entry,
    Piece,
    Space,
    Unreachable,
)
from backends.stores import ChecksInStore

T = TypeVar("T")

# These keep a volume open and a writer in place, so they are counted and never wait.
_URGENT = (LABEL_PREFIX, "leases/")
# Up to this size, a request does not queue behind larger ones.
_SMALL_BYTES = 64 << 10
# Idle time that may be spent later, so that the time of the transfers themselves is not lost.
_CREDIT_S = 0.25


class Pace:
    """Books bytes in order of arrival, and says how long each booking must wait."""

    def __init__(
        self,
        bytes_per_s: float,
        monotonic: Callable[[], float] = time.monotonic,
        lifted: threading.Event | None = None,
    ) -> None:
        self._lifted = lifted
        self._bytes_per_s = bytes_per_s
        self._monotonic = monotonic
        self._lock = threading.Lock()  # Guards the two times.
        # When all that is booked will be paid for, and when the small requests alone will.
        self._all_paid_at = self._small_paid_at = monotonic()

    def book(self, size_bytes: int) -> float:
        if self._lifted and self._lifted.is_set():
            return 0.0
        cost_s = size_bytes / self._bytes_per_s
        with self._lock:
            now = self._monotonic()
            self._all_paid_at = paid_at = max(self._all_paid_at, now - _CREDIT_S) + cost_s
            if size_bytes <= _SMALL_BYTES:
                # It goes ahead, and the large requests that are booked after it pay for that.
                self._small_paid_at = paid_at = max(self._small_paid_at, now - _CREDIT_S) + cost_s
        return max(0.0, paid_at - now)


def limit_rates(
    open_backend: Callable[[str], Backend],
    *,
    upload: float = 0,
    download: float = 0,
    lifted: threading.Event | None = None,
) -> Callable[[str], Backend]:
    """Backends that share these bytes a second, until `lifted`. Zero is no limit."""
    if not (upload or download):
        return open_backend
    up, down = (Pace(rate, lifted=lifted) if rate else None for rate in (upload, download))
    return lambda url: _limited(open_backend(url), up, down, threading.Event())


class _Limited:
    def __init__(
        self, inner: Backend, upload: Pace | None, download: Pace | None, closed: threading.Event
    ) -> None:
        self.url = inner.url
        self.traffic = inner.traffic
        self.costly = inner.costly
        self.computes = inner.computes
        self._inner = inner
        self._upload = upload
        self._download = download
        self._closed = closed

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._wait(self._upload, name, sum(memoryview(part).nbytes for part in parts))
        self._inner.put(name, parts, replace=replace, proof=proof)

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        # Paid for afterwards, since `length` may reach far beyond the object's end.
        piece = self._inner.get(name, offset, length, fresh=fresh)
        self._wait(self._download, name, len(piece.data))
        return piece

    def bound_to(self, label_prefix: str) -> Backend:
        bound = self._inner.bound_to(label_prefix)
        return _limited(bound, self._upload, self._download, self._closed)

    def close(self) -> None:
        self._closed.set()
        self._inner.close()

    def prepare(self) -> list[str]:
        return self._inner.prepare()

    def failure_domain(self) -> str:
        return self._inner.failure_domain()

    def caching_hazard(self) -> str:
        return self._inner.caching_hazard()

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        if limit is None:
            return self._inner.list(prefix, after)
        return self._inner.list(prefix, after, limit)

    def delete(self, name: str) -> None:
        self._inner.delete(name)

    def discard_unfinished(self) -> None:
        self._inner.discard_unfinished()

    def space(self) -> Space | None:
        return self._inner.space()

    def _wait(self, pace: Pace | None, name: str, size_bytes: int) -> None:
        wait_s = pace.book(size_bytes) if pace else 0.0
        if wait_s and not name.startswith(_URGENT):
            with self.traffic.transferring():
                if self._closed.wait(wait_s):
                    raise Unreachable(f"backend {self.url} was closed while {name} waited its turn")


class _LimitedComputing(_Limited):
    """Callers know a node by these methods. Questions and answers are too small to limit."""

    _inner: Any

    def compute(self, route: str, question: object, kind: type[T], timeout_s: float) -> T:
        answer: T = self._inner.compute(route, question, kind, timeout_s)
        return answer

    def search(self, names: Sequence[str], pattern_bytes: int, signature: bytes) -> Any:
        return self._inner.search(names, pattern_bytes, signature)


class _LimitedStore(_Limited):
    """What a store reads for itself does not cross our line."""

    _inner: Any

    def check_in_store(self, names: Sequence[str]) -> list[int | BackendError]:
        results: list[int | BackendError] = self._inner.check_in_store(names)
        return results


def _limited(
    inner: Backend, upload: Pace | None, download: Pace | None, closed: threading.Event
) -> Backend:
    kind = _Limited
    if hasattr(inner, "compute"):
        kind = _LimitedComputing
    elif isinstance(inner, ChecksInStore):
        kind = _LimitedStore
    return kind(inner, upload, download, closed)
