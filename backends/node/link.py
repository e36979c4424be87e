"""Kept-alive HTTP connections to one node, whose answers may be hostile."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import msgspec
import urllib3
from urllib3.exceptions import HTTPError, ProtocolError

from backends.node import wire
from backends.node.address import Address
from backends.node.connections import new_pool
from backends.node.failures import explain, printable
from backends.protocol import Buffer, Traffic, Unreachable

T = TypeVar("T")

TIMEOUT_S = 60.0
# On a full line the first packets may be lost several times.
_CONNECT_TIMEOUT_S = 20.0
_BUSY_PAUSES_S = (0.05, 0.25, 1.0)
_JOIN_BELOW_BYTES = 128 << 10
_MAX_ERROR_BYTES = 2048


@dataclass(frozen=True, slots=True)
class Request:
    method: str
    target: str
    parts: Sequence[Buffer] = ()
    max_reply_bytes: int = wire.MAX_REQUEST_BYTES
    timeout_s: float = TIMEOUT_S


@dataclass(frozen=True, slots=True)
class Reply:
    body: bytes
    headers: Mapping[str, str]


class Link:
    """A bare pool follows no redirect and takes no proxy from the environment."""

    def __init__(self, address: Address, traffic: Traffic) -> None:
        self._address = address
        self._traffic = traffic
        self._pool = new_pool(self._address, self._traffic)
        # Whether the node's last answer showed that it checks labels itself.
        self.node_checks_labels = False

    def send(self, request: Request, headers: Mapping[str, str]) -> Reply:
        """Every route may be repeated, so a dropped connection or a busy node is tried again."""
        pauses, may_reconnect = list(_BUSY_PAUSES_S), True
        while True:
            try:
                return self._exchange(request, headers)
            except wire.Busy:
                if not pauses:
                    raise
                time.sleep(pauses.pop(0))
            except (HTTPError, OSError) as error:
                if not (may_reconnect and _is_dropped(error)):
                    raise explain(self._address, error) from error
                may_reconnect = False

    def decode(self, body: bytes, kind: type[T]) -> T:
        try:
            return msgspec.msgpack.decode(body, type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise self.nonsense() from None

    def nonsense(self) -> Unreachable:
        return Unreachable(
            f"{self._address} does not answer as a strewfs node does; check its address and version"
        )

    def close(self) -> None:
        old, self._pool = self._pool, new_pool(self._address, self._traffic)
        old.close()

    def _exchange(self, request: Request, headers: Mapping[str, str]) -> Reply:
        size_bytes = sum(map(len, request.parts))
        parts = [b"".join(request.parts)] if size_bytes < _JOIN_BELOW_BYTES else request.parts
        body = b""
        try:
            response = self._pool.urlopen(
                request.method,
                request.target,
                body=parts,  # type: ignore[arg-type]  # Any buffer will do, and is not copied.
                headers={**headers, "Content-Length": str(size_bytes), "User-Agent": "strewfs"},
                retries=False,
                redirect=False,
                timeout=urllib3.Timeout(connect=_CONNECT_TIMEOUT_S, read=request.timeout_s),
                preload_content=False,
                decode_content=False,
            )
            outcome = response.headers.get(wire.OUTCOME_HEADER, "")
            self.node_checks_labels = wire.LABEL_HEADER in response.headers
            done = outcome == wire.DONE and response.status == 200
            body = self._read(response, request.max_reply_bytes if done else _MAX_ERROR_BYTES)
        finally:
            written = size_bytes if request.method == "PUT" else None
            self._traffic.count(read=len(body), written=written)
        if done:
            return Reply(body, response.headers)
        kind, status = wire.ERRORS.get(outcome, (None, 0))
        if kind is None or status != response.status:
            raise self.nonsense()
        if kind is Unreachable:
            kind = wire.CAUSES.get(response.headers.get(wire.CAUSE_HEADER, ""), Unreachable)
        raise kind(f"node {self._address}: {printable(body.decode(errors='replace'))}")

    def _read(self, response: urllib3.BaseHTTPResponse, max_bytes: int) -> bytes:
        try:
            if response.length_remaining is None or response.length_remaining > max_bytes:
                response.close()
                raise self.nonsense()
            return response.read()
        finally:
            response.release_conn()


def _is_dropped(error: Exception) -> bool:
    """A request that stood still is not sent again, as the next would wait as long."""
    stalled = any(isinstance(cause, TimeoutError) for cause in error.args)
    return isinstance(error, ProtocolError) and not stalled
