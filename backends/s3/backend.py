"""The backend protocol over a bucket, with only-if-absent writes as good as the store allows."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

from backends.protocol import (
    Absent,
    BackendError,
    Buffer,
    Entry,
    Exists,
    Full,
    Piece,
    Space,
    Traffic,
    Unreachable,
    Unreadable,
    is_object_name,
)
from backends.s3.address import parse
from backends.s3.bucket import Body, Bucket
from backends.s3.failures import Failure, Kind

# Empty, and no object's name. It stays, so that a later process learns in one request whether
# the store honours only-if-absent: a store that ignores it gives no other sign.
PROBE = ".strewfs-probe"

_NAME_LOCKS = 64


class S3Backend:
    computes = False

    def __init__(self, url: str) -> None:
        address = parse(url)
        self.url = url
        self.costly = address.costly
        self.traffic = Traffic()
        self._bucket = Bucket(address, self.traffic)
        self._checksum = True
        # What the store does with only-if-absent: honours, ignores or refuses. Empty until asked.
        self._condition = ""
        self._probe_lock = threading.Lock()
        self._name_locks = [threading.Lock() for _ in range(_NAME_LOCKS)]

    def prepare(self) -> list[str]:
        try:
            self._probe()
        except Failure as failure:
            raise self._error("write", failure) from None
        warnings = []
        if self._condition != "honours":
            warnings.append(
                f"backend {self.url} {self._condition} only-if-absent writes; there a second "
                "writer is kept out by the lease alone, so two hosts that mount in the same "
                "instant are not told apart"
            )
        if not self._checksum:
            warnings.append(
                f"backend {self.url} refuses upload checksums; damage on the way there may go "
                "unseen until a read or a scrub"
            )
        return warnings

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._check_name(name)
        body = [memoryview(part).cast("B") for part in parts if len(part)]
        try:
            if replace:
                return self._bucket.retry(partial(self._send, name, body, conditional=False))
            self._probe()
            if self._condition == "honours":
                return self._bucket.retry(partial(self._create, name, body))
            with self._name_locks[hash(name) % _NAME_LOCKS]:
                return self._bucket.retry(partial(self._check_then_put, name, body))
        except Failure as failure:
            raise self._error(f"write {name}", failure) from None

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        self._check_name(name)
        if offset < 0 or length < 0:
            raise BackendError(f"backend {self.url}: a range of {name} cannot be negative")
        try:
            return self._bucket.get(name, offset, length)
        except Failure as failure:
            if failure.kind is Kind.ABSENT:
                raise Absent(f"backend {self.url} has no {name}") from None
            if failure.kind is Kind.ARCHIVED or (failure.kind is Kind.BROKEN and self._answers()):
                raise Unreadable(f"backend {self.url} cannot read {name}: {failure}") from None
            raise self._error(f"read {name}", failure) from None

    def list(self, prefix: str, after: str = "") -> Sequence[Entry]:
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise BackendError(f"backend {self.url}: {prefix!r} is not a folder of objects")
        try:
            found = {
                entry.name: entry
                for entry in self._bucket.list(prefix, after)
                if entry.name > after and is_object_name(entry.name)
            }
        except Failure as failure:
            raise self._error(f"list {prefix}", failure) from None
        return [found[name] for name in sorted(found)]

    def delete(self, name: str) -> None:
        self._check_name(name)
        try:
            self._bucket.delete(name)
        except Failure as failure:
            if failure.kind is not Kind.ABSENT:
                raise self._error(f"delete {name}", failure) from None

    def discard_unfinished(self) -> None:
        """A put is one request, so a killed one leaves nothing."""

    def space(self) -> Space | None:
        return None

    def bound_to(self, label_prefix: str) -> "S3Backend":
        return self

    def failure_domain(self) -> str:
        return ""

    def caching_hazard(self) -> str:
        return ""

    def close(self) -> None:
        self._bucket.close()

    def _probe(self) -> None:
        with self._probe_lock:
            if self._condition:
                return
            send = partial(self._send, PROBE, [])
            try:
                for _ in range(2):
                    self._bucket.retry(partial(send, conditional=True))
                self._condition = "ignores"
            except Failure as failure:
                if failure.kind is Kind.TAKEN:
                    self._condition = "honours"
                elif failure.kind is Kind.UNSUPPORTED:
                    # The condition is to blame only if the same write passes without it.
                    self._bucket.retry(partial(send, conditional=False))
                    self._condition = "refuses"
                else:
                    raise

    def _send(self, name: str, body: Body, *, conditional: bool) -> None:
        send: Callable[..., None] = partial(
            self._bucket.put_once, name, body, conditional=conditional
        )
        checksum = self._checksum
        try:
            send(checksum=checksum)
        except Failure as failure:
            if failure.kind is not Kind.UNSUPPORTED or not checksum:
                raise
            # The request's signature still covers the body's SHA-256, which many stores check.
            send(checksum=False)
            self._checksum = False

    def _create(self, name: str, body: Body) -> None:
        try:
            self._send(name, body, conditional=True)
        except Failure as failure:
            if failure.kind not in (Kind.TAKEN, Kind.CONFLICT):
                raise
            # The object may be ours, from an attempt whose reply was lost.
            if not self._already_holds(name, body):
                raise Failure(Kind.CONFLICT, "it keeps colliding with another; try again") from None

    def _check_then_put(self, name: str, body: Body) -> None:
        if not self._already_holds(name, body):
            self._send(name, body, conditional=False)

    def _already_holds(self, name: str, body: Body) -> bool:
        """False where the name is free; raises Exists where it holds other bytes."""
        data = b"".join(body)
        try:
            piece = self._bucket.get(name, 0, len(data))
        except Failure as failure:
            if failure.kind is Kind.ABSENT:
                return False
            # Its attempts are spent: the put's own must not multiply them.
            raise self._error(f"check {name} before writing", failure) from None
        if piece.object_bytes != len(data) or not data.startswith(piece.data):
            raise Exists(f"backend {self.url} already holds other bytes as {name}")
        return True

    def _answers(self) -> bool:
        """Whether the store serves other reads, so that a failing one is its object's fault."""
        try:
            self._bucket.get(PROBE + "-absent", 0, 1)
        except Failure as failure:
            return failure.kind is Kind.ABSENT
        return True

    def _check_name(self, name: str) -> None:
        if not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")

    def _error(self, action: str, failure: Failure) -> BackendError:
        kind = Full if failure.kind is Kind.FULL else Unreachable
        return kind(f"backend {self.url} cannot {action}: {failure}")
