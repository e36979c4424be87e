"""Only-if-absent writes, as good as the store allows."""

import threading
from collections.abc import Callable
from functools import partial

from backends.protocol import Exists
from backends.s3.bucket import Body, Bucket
from backends.s3.failures import Failure, Kind

# Empty, and no object's name. It stays, so that a later process learns in one request whether
# the store honours only-if-absent: a store that ignores it gives no other sign.
PROBE = ".strewfs-probe"

_NAME_LOCKS = 64


class Publisher:
    def __init__(self, url: str, bucket: Bucket) -> None:
        self._url = url
        self._bucket = bucket
        self._checksum = True
        # What the store does with only-if-absent: honours, ignores or refuses. Empty until asked.
        self._condition = ""
        self._probe_lock = threading.Lock()  # Held while `_condition` is found out.
        # One is held from the look to the write, where the store does not honour the condition.
        self._name_locks = [threading.Lock() for _ in range(_NAME_LOCKS)]

    def put(self, name: str, body: Body, *, replace: bool) -> None:
        if replace:
            return self._bucket.retry(partial(self._send, name, body, conditional=False))
        self._probe()
        if self._condition == "honours":
            return self._bucket.retry(partial(self._create, name, body))
        with self._name_locks[hash(name) % _NAME_LOCKS]:
            return self._bucket.retry(partial(self._check_then_put, name, body))

    def warnings(self) -> list[str]:
        self._probe()
        warnings = []
        if self._condition != "honours":
            warnings.append(
                f"backend {self._url} {self._condition} only-if-absent writes; there a second "
                "writer is kept out by the lease alone, so two hosts that mount in the same "
                "instant are not told apart"
            )
        if not self._checksum:
            warnings.append(
                f"backend {self._url} refuses upload checksums; damage on the way there may go "
                "unseen until a read or a scrub"
            )
        return warnings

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
            raise failure.for_callers(self._url, f"check {name} before writing") from None
        if piece.object_bytes != len(data) or not data.startswith(piece.data):
            raise Exists(f"backend {self._url} already holds other bytes as {name}")
        return True
