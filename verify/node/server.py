"""A node on the network: cheroot does the HTTP, and this file says which thread serves whom."""

import ipaddress
import logging
import os
import queue
import socket
import ssl
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cheroot import server as http
from cheroot.ssl.builtin import BuiltinSSLAdapter
from cheroot.workers.threadpool import ThreadPool

from backends.node.address import Address
from backends.protocol import StrewfsError
from verify.node.access import Role, Tokens
from verify.node.lobby import Lobby, turn_away
from verify.node.requests import MAX_AUDITS, MAX_RESERVED, MAX_SWEEPS, MAX_TRANSFERS, RequestHandler
from verify.node.routes import Node

log = logging.getLogger(__name__)

# Of those that are idle, and again of those that have yet to show a token.
MAX_CONNECTIONS = 256
MAX_HEADER_BYTES = 8192
IDLE_TIMEOUT_S = 30

# With some to spare for refusals.
_WORKERS = MAX_TRANSFERS + MAX_RESERVED + MAX_SWEEPS + MAX_AUDITS + 6
_QUEUED = 128
_STOP_WAIT_S = 10


@dataclass(frozen=True, slots=True)
class Listener:
    host: str
    port: int
    tls_cert: str = ""
    tls_key: str = ""
    allow_plaintext: bool = False

    def resolve(self) -> str:
        """The address to bind, if tokens would not cross a network in the clear there."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise StrewfsError(f"cannot listen on {self.host}: {error}") from None
        host = str(found[0][4][0])
        if not (self.tls_cert or self.allow_plaintext or ipaddress.ip_address(host).is_loopback):
            raise StrewfsError(
                f"{self.host} is not loopback, so tokens and data would travel in the clear; "
                "give --tls-cert and --tls-key (strewfs node --make-cert HOST makes both), "
                "or --no-tls on a network that you trust"
            )
        return host


class Server:
    """Serves from the moment it is made, until `stop`."""

    def __init__(self, node: Node, tokens: Tokens, listener: Listener) -> None:
        self._node = node
        self._http = _Http((listener.resolve(), listener.port), node, tokens)
        if listener.tls_cert:
            self._http.ssl_adapter = _tls(listener)
        # With this set cheroot would adopt a socket that the rule on TLS has not seen.
        os.environ.pop("LISTEN_PID", None)
        try:
            self._http.prepare()
        except OSError as error:
            raise StrewfsError(
                f"cannot listen on {listener.host}:{listener.port} ({error}); choose another"
            ) from None
        self.address = Address(listener.host, int(self._http.bind_addr[1]), bool(listener.tls_cert))
        self._thread = threading.Thread(target=self._http.serve, name="accept")
        self._thread.start()

    def stop(self) -> None:
        self._node.stop()
        self._http.stop()
        self._thread.join()


class _Connection(http.HTTPConnection):
    # Who made its last request.
    role: Role | None = None


class _Gateway(http.Gateway):
    """In place of WSGI, which would copy each body several times."""

    def respond(self) -> None:
        self.req.conn.role = self.req.server.handler.serve(self.req)


class _Http(http.HTTPServer):
    """The workers are for connections that have shown the full token. Others go to the lobby."""

    ConnectionClass = _Connection
    keep_alive_conn_limit = MAX_CONNECTIONS
    max_request_header_size = MAX_HEADER_BYTES
    request_queue_size = 4 * MAX_CONNECTIONS
    timeout = IDLE_TIMEOUT_S
    shutdown_timeout = _STOP_WAIT_S
    expiration_interval = 0.2
    nodelay = True

    def __init__(self, address: tuple[str, int], node: Node, tokens: Tokens) -> None:
        super().__init__(address, _Gateway, server_name="strewfs")
        self._lobby = Lobby(self.keep_alive_conn_limit)
        self._own_threads: set[threading.Thread] = set()
        self.handler = RequestHandler(node, tokens, self._lobby)
        self.requests = ThreadPool(
            self, _WORKERS, _WORKERS, accepted_queue_size=_QUEUED, accepted_queue_timeout=0
        )

    def serve(self) -> None:
        threading.Thread(target=self._lobby.keep_time, name="lobby", daemon=True).start()
        super().serve()

    def stop(self) -> None:
        deadline = time.monotonic() + _STOP_WAIT_S
        super().stop()
        self._lobby.close()
        for thread in self._own_threads.copy():
            thread.join(max(0, deadline - time.monotonic()))

    def process_conn(self, conn: Any) -> None:
        try:
            if conn.role is Role.OWNER:
                self.requests.put(conn)
            else:
                self._lobby.enter(conn.socket, conn.remote_addr)
                threading.Thread(target=self._serve_alone, args=(conn,), daemon=True).start()
        except (queue.Full, RuntimeError):  # The latter where there are no more threads.
            self._lobby.leave(conn.socket)
            turn_away(conn.socket)
            with suppress(OSError):
                conn.close()

    def _serve_alone(self, conn: Any) -> None:
        self._own_threads.add(thread := threading.current_thread())
        is_open = False
        with suppress(OSError):
            is_open = conn.communicate()
        self._lobby.leave(conn.socket)
        with suppress(OSError):
            if is_open:
                self.put_conn(conn)
            else:
                conn.close()
        self._own_threads.discard(thread)

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        # Below ERROR these are broken connections, which anyone can cause.
        log.log(level if level >= logging.ERROR else logging.DEBUG, "%s", msg, exc_info=traceback)


class _Tls(BuiltinSSLAdapter):
    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        # The handshake is left to the connection's thread: here, one
        # silent client would hold up all others.
        return self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False), {}


def _tls(listener: Listener) -> _Tls:
    try:
        return _Tls(listener.tls_cert, listener.tls_key)
    except OSError as error:
        raise StrewfsError(
            f"cannot use {listener.tls_cert} and {listener.tls_key} for TLS ({error.strerror}); "
            "give a certificate and its key in PEM form, or make them with: "
            "strewfs node --make-cert HOST"
        ) from None
