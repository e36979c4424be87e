"""A node on the network: cheroot does the HTTP, and this file the limits and the refusals."""

import ipaddress
import logging
import os
import queue
import socket
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

from cheroot import server as http
from cheroot.ssl.builtin import BuiltinSSLAdapter
from cheroot.workers.threadpool import ThreadPool

from backends.node import wire
from backends.node.address import Address
from backends.protocol import LABEL_PREFIX, BackendError, StrewfsError, is_object_name
from verify.node.access import Role, Tokens
from verify.node.routes import OBJECT_PATH, ROUTES, Call, Node, Result, Route

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
MAX_HEADER_BYTES = 8192
IDLE_TIMEOUT_S = 30
# Requests served at once. Each kind has its own bound, so none can starve another.
MAX_TRANSFERS = 40
MAX_SWEEPS = 8
MAX_AUDITS = 2

# The rest are for votes, which waiting puts depend on, and for refusals.
_WORKERS = 64
_QUEUED = 128
_STOP_WAIT_S = 10
_SEND_BYTES = 1 << 20
_BUSY_TEXT = b"has too many connections; try again later"
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\n%s: busy\r\nConnection: close\r\n"
    b"Content-Length: %d\r\n\r\n%s" % (wire.OUTCOME_HEADER.encode(), len(_BUSY_TEXT), _BUSY_TEXT)
)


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
                "give --tls-cert and --tls-key, or --no-tls on a network that you trust"
            )
        return host


class Server:
    """Serves from the moment it is made, until `stop`."""

    def __init__(self, node: Node, tokens: Tokens, listener: Listener) -> None:
        self._node = node
        self._http = _Http((listener.resolve(), listener.port), _Desk(node, tokens))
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


class _Desk:
    """Checks token, size and load before a byte of the body is read."""

    def __init__(self, node: Node, tokens: Tokens) -> None:
        self._node, self._tokens = node, tokens
        self._transfers = threading.Semaphore(MAX_TRANSFERS)
        self._sweeps = threading.Semaphore(MAX_SWEEPS)
        self._audits = threading.Semaphore(MAX_AUDITS)
        self._votes = threading.Semaphore(_WORKERS)

    def serve(self, request: Any) -> None:
        try:
            route, name, role = self._admit(request)
            lane = self._lane(route, role)
            if not lane.acquire(blocking=False):
                raise wire.Busy("is serving too many such requests; try again later")
            try:
                call = Call(
                    role, name, _query(request), _body(request), _proof(request), _label(request)
                )
                _reply(request, 200, wire.DONE, route.handle(self._node, call))
            finally:
                lane.release()
        except BackendError as error:
            outcome, status = next(
                (outcome, status)
                for outcome, (kind, status) in wire.ERRORS.items()
                if isinstance(error, kind)
            )
            if outcome in ("refused", "full", "unreadable", "failed"):
                log.warning("%s", error)
            causes = [cause for cause, kind in wire.CAUSES.items() if isinstance(error, kind)]
            headers = {wire.CAUSE_HEADER: causes[0]} if causes else {}
            text = str(error).encode(errors="replace")[:1000]
            _reply(request, status, outcome, Result(text, headers))

    def _admit(self, request: Any) -> tuple[Route, str, Role]:
        path, name = request.path.decode("latin-1"), ""
        if path.startswith(OBJECT_PATH):
            path, name = OBJECT_PATH, path.removeprefix(OBJECT_PATH)
        route = ROUTES.get((request.method.decode("latin-1"), path))
        if route is not None and Role.PEER in route.roles:
            role = Role.PEER
        else:
            role = self._tokens.role_of(request.inheaders.get(b"Authorization", b""))
        if route is None:
            raise wire.Refused("has no such route; check that both sides run the same version")
        if role not in route.roles:
            raise wire.Forbidden("the audit token cannot read, write or delete; use the full token")
        if request.chunked_read or request.rfile.remaining < 0:
            raise wire.Refused("a request must state its length")
        if request.rfile.remaining > route.max_body_bytes:
            raise wire.TooLarge(f"this route takes at most {route.max_body_bytes} bytes")
        return route, name, role

    def _lane(self, route: Route, role: Role) -> threading.Semaphore:
        if role is Role.OWNER:
            return self._sweeps if route.is_sweep else self._transfers
        return self._audits if role is Role.AUDITOR else self._votes


class _Gateway(http.Gateway):
    """In place of WSGI, which would copy each body several times."""

    def respond(self) -> None:
        self.req.server.desk.serve(self.req)


class _Connection(http.HTTPConnection):
    is_new = True


class _Http(http.HTTPServer):
    ConnectionClass = _Connection
    keep_alive_conn_limit = MAX_CONNECTIONS
    max_request_header_size = MAX_HEADER_BYTES
    request_queue_size = _QUEUED
    timeout = IDLE_TIMEOUT_S
    shutdown_timeout = _STOP_WAIT_S
    expiration_interval = 0.2
    nodelay = True

    def __init__(self, address: tuple[str, int], desk: _Desk) -> None:
        super().__init__(address, _Gateway, server_name="strewfs")
        self.desk = desk
        self.requests = ThreadPool(
            self, _WORKERS, _WORKERS, accepted_queue_size=_QUEUED, accepted_queue_timeout=0
        )

    def process_conn(self, conn: Any) -> None:
        is_new, conn.is_new = conn.is_new, False
        with suppress(queue.Full):
            if not is_new:
                self.requests.put(conn)
                return
            if self.can_add_keepalive_connection:
                # It gets a worker once it has something to say.
                self.put_conn(conn)
                return
        with suppress(OSError):
            conn.socket.setblocking(False)
            conn.socket.send(_BUSY)
        with suppress(OSError):
            conn.close()

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        # Below ERROR these are broken connections, which anyone can cause.
        log.log(level if level >= logging.ERROR else logging.DEBUG, "%s", msg, exc_info=traceback)


class _Tls(BuiltinSSLAdapter):
    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        # The handshake is left to a worker: here one silent client would hold up all others.
        return self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False), {}


def _tls(listener: Listener) -> _Tls:
    try:
        return _Tls(listener.tls_cert, listener.tls_key)
    except OSError as error:
        raise StrewfsError(
            f"cannot use {listener.tls_cert} and {listener.tls_key} for TLS ({error.strerror}); "
            "give a certificate and its key in PEM form"
        ) from None


def _query(request: Any) -> dict[str, str]:
    return dict(parse_qsl(request.qs.decode("latin-1")))


def _proof(request: Any) -> bytes:
    try:
        return bytes.fromhex(request.inheaders.get(wire.PROOF_HEADER.encode(), b"").decode())
    except ValueError:
        raise wire.Refused(f"{wire.PROOF_HEADER} must be in hex") from None


def _label(request: Any) -> str:
    prefix: str = request.inheaders.get(wire.LABEL_HEADER.encode(), b"").decode("latin-1")
    if prefix and not (prefix.startswith(LABEL_PREFIX) and is_object_name(prefix)):
        raise wire.Refused(f"{wire.LABEL_HEADER} must be the start of a label's name")
    return prefix


def _body(request: Any) -> memoryview:
    body = memoryview(bytearray(request.rfile.remaining))
    while left := request.rfile.remaining:
        count = request.conn.rfile.readinto(body[-left:])
        if not count:
            raise wire.Refused("the request ended before its stated length")
        request.rfile.remaining -= count
    return body


def _reply(request: Any, status: int, outcome: str, result: Result) -> None:
    body = memoryview(result.body)
    # Keeping the connection would mean reading a body that we have refused.
    if request.chunked_read or request.rfile.remaining:
        request.close_connection = True
    headers = {**result.headers, wire.OUTCOME_HEADER: outcome, "Content-Length": str(len(body))}
    headers[wire.LABEL_HEADER] = "checked"
    request.status = f"{status} {HTTPStatus(status).phrase}".encode()
    request.outheaders += [(key.encode(), value.encode()) for key, value in headers.items()]
    request.ensure_headers_sent()
    # The time-out applies to each call, and should not cut off a slow link.
    for start in range(0, len(body), _SEND_BYTES):
        request.conn.socket.sendall(body[start : start + _SEND_BYTES])
