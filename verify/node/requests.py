"""From one HTTP request to a route's call and back: token, size, load, and errors as statuses."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

from backends.node import wire
from backends.node.patience import Patience
from backends.protocol import LABEL_PREFIX, BackendError, is_object_name
from dispersal.fragments.fragment import parse_name
from verify.node.access import Role, Tokens
from verify.node.lobby import Lobby
from verify.node.routes import OBJECT_PATH, ROUTES, Call, Node, Result, Route

log = logging.getLogger(__name__)

# Requests served at once. Each kind has its own bound, so none can starve another.
MAX_TRANSFERS = 40
# For leases, labels and listings, while slow fragments take up all the above.
MAX_RESERVED = 8
MAX_SWEEPS = 8
MAX_AUDITS = 2
# How long a request with a token, or its answer, may stand still. Our client gives up sooner.
STALL_S = 90.0


class RequestHandler:
    """Checks token, size and load before a byte of the body is read."""

    def __init__(self, node: Node, tokens: Tokens, lobby: Lobby) -> None:
        self._node, self._tokens, self._lobby = node, tokens, lobby
        self._transfers = threading.Semaphore(MAX_TRANSFERS)
        self._reserved = threading.Semaphore(MAX_RESERVED)
        self._sweeps = threading.Semaphore(MAX_SWEEPS)
        self._audits = threading.Semaphore(MAX_AUDITS)

    def serve(self, request: Any) -> Role | None:
        """Who has shown themselves to be at the other end, if anyone."""
        proven: Role | None = None
        try:
            route, name = _route(request)
            # A peer's proof is in its body, so it stays in the lobby while that is read.
            if route is not None and Role.PEER in route.roles:
                role = Role.PEER
            else:
                proven = role = self._tokens.role_of(request.inheaders.get(b"Authorization", b""))
                self._lobby.leave(request.conn.socket)
                request.conn.socket.settimeout(STALL_S)
            route = _admit(request, route, role)
            with self._place(route, role, name):
                result = route.handle(self._node, _call(request, role, name))
                proven = role
                _reply(request, 200, wire.DONE, result)
        except BackendError as error:
            request.close_connection |= proven is None
            _refuse(request, error, may_log=proven is not None)
        return proven

    @contextmanager
    def _place(self, route: Route, role: Role, name: str) -> Iterator[None]:
        if role is Role.PEER:
            yield  # The lobby bounds these.
            return
        if role is Role.AUDITOR:
            lanes = [self._audits]
        elif route.is_sweep:
            lanes = [self._sweeps]
        else:
            lanes = [self._transfers] if parse_name(name) else [self._transfers, self._reserved]
        lane = next((each for each in lanes if each.acquire(blocking=False)), None)
        if lane is None:
            raise wire.Busy("is serving too many such requests; try again later")
        try:
            yield
        finally:
            lane.release()


def _route(request: Any) -> tuple[Route | None, str]:
    """And the object's name, if the path has one."""
    path, name = request.path.decode("latin-1"), ""
    if path.startswith(OBJECT_PATH):
        path, name = OBJECT_PATH, path.removeprefix(OBJECT_PATH)
    return ROUTES.get((request.method.decode("latin-1"), path)), name


def _admit(request: Any, route: Route | None, role: Role) -> Route:
    if route is None:
        raise wire.Refused("has no such route; check that both sides run the same version")
    if role not in route.roles:
        raise wire.Forbidden("the audit token cannot read, write or delete; use the full token")
    if request.chunked_read or request.rfile.remaining < 0:
        raise wire.Refused("a request must state its length")
    if request.rfile.remaining > route.max_body_bytes:
        raise wire.TooLarge(f"this route takes at most {route.max_body_bytes} bytes")
    return route


def _call(request: Any, role: Role, name: str) -> Call:
    query, began_at = dict(parse_qsl(request.qs.decode("latin-1"))), time.monotonic()
    body = _body(request)
    arrival_s = time.monotonic() - began_at
    return Call(role, name, query, body, _proof(request), _label(request), arrival_s)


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


def _refuse(request: Any, error: BackendError, may_log: bool) -> None:
    outcome, status = next(
        (outcome, status)
        for outcome, (kind, status) in wire.ERRORS.items()
        if isinstance(error, kind)
    )
    if may_log and outcome in ("refused", "full", "unreadable", "failed"):
        log.warning("%s", error)
    causes = [cause for cause, kind in wire.CAUSES.items() if isinstance(error, kind)]
    headers = {wire.CAUSE_HEADER: causes[0]} if causes else {}
    _reply(request, status, outcome, Result(str(error).encode(errors="replace")[:1000], headers))


def _reply(request: Any, status: int, outcome: str, result: Result) -> None:
    # Keeping the connection would mean reading a body that we have refused.
    if request.chunked_read or request.rfile.remaining:
        request.close_connection = True
    headers = {
        **result.headers,
        wire.OUTCOME_HEADER: outcome,
        wire.LABEL_HEADER: "checked",
        "Content-Length": str(len(result.body)),
    }
    request.status = f"{status} {HTTPStatus(status).phrase}".encode()
    request.outheaders += [(key.encode(), value.encode()) for key, value in headers.items()]
    request.ensure_headers_sent()
    if len(result.body):
        sock = request.conn.socket
        Patience(sock).send_all(result.body, STALL_S)
        sock.settimeout(STALL_S)
