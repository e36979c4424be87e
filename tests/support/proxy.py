"""An HTTP proxy on loopback that injects faults between a client and one server.

with FaultProxy(server.port, seed=1, failure_rate=0.1) as proxy:
    url = server.new_bucket(endpoint=proxy.endpoint)
"""

import http.client
import random
import socket
import struct
import threading
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HOST = "127.0.0.1"


class Fault(Enum):
    RESET = auto()  # before the server sees the request
    LOST_REPLY = auto()  # the server acts, and the client is reset
    SHORT_BODY = auto()  # half the body, then the connection closes
    TRIMMED_BODY = auto()  # half the body, under a Content-Length that agrees
    STALL = auto()  # silence for `stall_s`, then a reset
    CORRUPT_UPLOAD = auto()  # one bit of the request's body flips


@dataclass(frozen=True)
class Reply:
    """An answer that the proxy gives by itself."""

    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)

    def __str__(self):
        return f"Reply.{self.status}"


def s3_error(status, code, message="", extra=""):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message>{extra}</Error>"
    return Reply(status, f'<?xml version="1.0" encoding="UTF-8"?>\n{body}'.encode())


ERROR_500 = s3_error(500, "InternalError")
SLOW_DOWN = s3_error(503, "SlowDown")
# All but stalls, each of which costs the client a time-out.
QUICK_FAULTS = (
    ERROR_500,
    SLOW_DOWN,
    Fault.RESET,
    Fault.LOST_REPLY,
    Fault.SHORT_BODY,
    Fault.TRIMMED_BODY,
)


class FaultProxy:
    """Every public attribute may be changed while it runs.

    A request meets the first of: what `rule(request)` returns, the next item of `script`, or
    with chance `failure_rate` one of `faults`. Each is a Fault, a Reply, or None for no fault.
    A request has `command`, `path` and `headers`. The seed fixes the sequence of faults; which
    request meets which depends on their order of arrival.
    """

    def __init__(
        self, port, *, seed=0, failure_rate=0.0, faults=QUICK_FAULTS, delay_s=0.0, tls=None
    ):
        self.upstream_port = port
        self.failure_rate = failure_rate
        self.faults = faults
        self.delay_s = delay_s
        self.stall_s = 600.0
        # For each upload. Zero is no limit.
        self.upload_bytes_per_s = 0
        self.rule = None
        self.script = deque()
        # Act as a store that overwrites whatever the header says. The header is signed and
        # cannot be taken out, so the proxy calls this with the path, to delete the object first.
        self.ignore_if_none_match = None
        self.requests = Counter()
        self.injected_count = 0
        self.most_delayed_at_once = 0
        self._delayed_count = 0
        self._random = random.Random(seed)
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._connections = set()
        self._tls = tls

    def __enter__(self):
        self._server = _Server((HOST, 0), _Handler)
        self._server.proxy = self
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_address[1]
        self.endpoint = f"{'https' if self._tls else 'http'}://{HOST}:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()
        for connection in self._connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def reseed(self, seed):
        self._random.seed(seed)

    def _delay(self):
        with self._lock:
            self._delayed_count += 1
            self.most_delayed_at_once = max(self.most_delayed_at_once, self._delayed_count)
        self._closing.wait(self.delay_s)
        with self._lock:
            self._delayed_count -= 1

    def _choose(self, request):
        with self._lock:
            self.requests[request.command] += 1
            fault = self.rule(request) if self.rule else None
            if fault is None and self.script:
                fault = self.script.popleft()
            elif fault is None and self._random.random() < self.failure_rate:
                fault = self._random.choice(self.faults)
            self.injected_count += fault is not None
            return fault


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.proxy = self.server.proxy
        self.upstream = http.client.HTTPConnection(HOST, self.proxy.upstream_port, timeout=60)
        self.proxy._connections.add(self.connection)
        try:
            with suppress(OSError, http.client.HTTPException):
                super().handle()
        finally:
            self.proxy._connections.discard(self.connection)
            self.upstream.close()

    def log_message(self, *arguments):
        pass

    def serve(self):
        length = int(self.headers.get("Content-Length", 0))
        body = self.receive(length)
        if len(body) < length:
            return self.reset()
        fault = self.proxy._choose(self)
        if self.proxy.delay_s:
            self.proxy._delay()
        if fault is Fault.STALL:
            self.proxy._closing.wait(self.proxy.stall_s)
        if fault in (Fault.STALL, Fault.RESET):
            return self.reset()
        if fault is Fault.CORRUPT_UPLOAD and body:
            body = bytes([body[0] ^ 1]) + body[1:]
        reply = fault if isinstance(fault, Reply) else self.forward(body)
        if fault in (Fault.SHORT_BODY, Fault.TRIMMED_BODY) and not reply.body:
            fault = Fault.LOST_REPLY
        if fault is Fault.LOST_REPLY:
            return self.reset()
        self.answer(reply, fault)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def receive(self, length):
        if not (rate := self.proxy.upload_bytes_per_s):
            return self.rfile.read(length)
        body = bytearray()
        while block := self.rfile.read(min(length - len(body), 16 << 10)):
            body += block
            self.proxy._closing.wait(len(block) / rate)
        return bytes(body)

    def forward(self, body):
        if self.proxy.ignore_if_none_match and self.headers.get("If-None-Match") == "*":
            self.proxy.ignore_if_none_match(self.path)
        self.upstream.putrequest(self.command, self.path, skip_host=True, skip_accept_encoding=True)
        for name, value in self.headers.items():
            self.upstream.putheader(name, value)
        self.upstream.endheaders(body)
        response = self.upstream.getresponse()
        headers = {name.title(): value for name, value in response.getheaders()}
        headers.pop("Transfer-Encoding", None)
        return Reply(response.status, response.read(), headers)

    def answer(self, reply, fault):
        body, headers = reply.body, dict(reply.headers)
        if fault in (Fault.SHORT_BODY, Fault.TRIMMED_BODY):
            body = body[: len(body) // 2]
        if self.command == "HEAD":
            body = b""
            headers.setdefault("Content-Length", 0)
        else:
            headers["Content-Length"] = len(reply.body if fault is Fault.SHORT_BODY else body)
        self.send_response_only(reply.status)
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
        if fault is Fault.SHORT_BODY:
            self.close_connection = True

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.connection.close()
        self.close_connection = True
