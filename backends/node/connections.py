"""urllib3's connections, with time-outs that follow progress."""

import http.client
import io
import socket
from functools import partial
from typing import Any

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from backends.node import wire
from backends.node.address import Address
from backends.node.patience import Patience
from backends.protocol import Traffic

# How long a request may stand still on its way out.
STALL_S = 60.0

_KEPT_CONNECTIONS = 24


def new_pool(address: Address, traffic: Traffic) -> urllib3.HTTPConnectionPool:
    """No request waits for a connection, so a lease's renewal never queues behind an upload."""
    # urllib3 sets TCP_NODELAY unless told otherwise.
    if not address.tls:
        return _Pool(address.host, address.port, maxsize=_KEPT_CONNECTIONS, traffic=traffic)
    return _TlsPool(
        address.host,
        address.port,
        maxsize=_KEPT_CONNECTIONS,
        cert_reqs="CERT_REQUIRED",
        ca_certs=address.ca_file or None,
        traffic=traffic,
    )


class _Connection(HTTPConnection):
    def __init__(self, *arguments: Any, traffic: Traffic, **keywords: Any) -> None:
        self._traffic = traffic
        self._patience: Patience | None = None
        super().__init__(*arguments, **keywords)

    def close(self) -> None:
        if self._patience is not None:
            self._patience.rest()
        super().close()

    def request(self, *arguments: Any, **keywords: Any) -> None:
        self._patience = None
        super().request(*arguments, **keywords)

    def send(self, data: Any) -> None:
        if self.sock is None:
            self.connect()
        self._patient().send_all(data, STALL_S)

    @property
    def response_class(self) -> Any:  # type: ignore[override]
        """By the time this is asked for, urllib3 has set `timeout` to that for reading."""
        return partial(_Response, self._patient(), self.timeout or STALL_S)

    def _patient(self) -> Patience:
        self._patience = self._patience or Patience(self.sock, self._traffic)
        return self._patience


class _TlsConnection(_Connection, HTTPSConnection):
    pass


class _Pool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Connection


class _TlsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _TlsConnection


class _Response(http.client.HTTPResponse):
    def __init__(
        self, patience: Patience, timeout_s: float, sock: socket.socket, *rest: Any, **named: Any
    ) -> None:
        super().__init__(sock, *rest, **named)
        self.fp = io.BufferedReader(_Reader(patience, timeout_s, self.fp))


class _Reader(io.RawIOBase):
    """`original` keeps the socket open until the answer has been read."""

    def __init__(self, patience: Patience, timeout_s: float, original: io.BufferedReader) -> None:
        self._patience, self._timeout_s, self._original = patience, timeout_s, original

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._patience.receive_into(buffer, self._stall_s)

    def close(self) -> None:
        self._patience.rest()
        self._original.close()
        super().close()

    def _stall_s(self) -> float:
        return self._timeout_s + wire.PEER_LAG * self._patience.sending_s
