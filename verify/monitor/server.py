"""One read-only HTTP server for the metrics and the health page."""

import contextlib
import logging
import socket
import threading
from collections.abc import Iterable, Iterator
from socketserver import TCPServer, ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from backends.protocol import StrewfsError
from verify.monitor.metrics import metrics_of
from verify.monitor.monitor import Monitor
from verify.monitor.page import render

log = logging.getLogger(__name__)

# The descriptors and threads are a mount's, which needs them for its backends.
MAX_CONNECTIONS = 32
_SILENCE_S = 10
_PAGE_HEADERS = [
    ("Content-Type", "text/html; charset=utf-8"),
    ("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
]


@contextlib.contextmanager
def serving(monitor: Monitor, host: str, port: int) -> Iterator[int]:
    """Yields the port, which for 0 is any free one."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        server = _Server(family, address)
    except (OSError, UnicodeError) as error:
        raise StrewfsError(
            f"cannot serve metrics on {host}:{port}: {error}; choose another address"
        ) from None
    with server:
        server.set_app(_Application(monitor))
        threading.Thread(target=server.serve_forever, name="monitor", daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


class _Application(Collector):
    """The page is at `/`. Any other path gives the metrics, and so does `/` for Prometheus."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        registry = CollectorRegistry()
        registry.register(self)
        self._metrics = make_wsgi_app(registry)

    def collect(self) -> Iterable[Metric]:
        return metrics_of(self._monitor.overview())

    def __call__(self, request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        method = request["REQUEST_METHOD"]
        if method not in ("GET", "HEAD"):
            start("405 Method Not Allowed", [("Allow", "GET, HEAD")])
            return []
        try:
            body = self._answer({**request, "REQUEST_METHOD": "GET"}, start)
        except StrewfsError as error:
            start("503 Service Unavailable", [("Content-Type", "text/plain; charset=utf-8")])
            log.warning("the volume's health cannot be told: %s", error)
            body = [b"The volume's health cannot be told. Run strewfs status.\n"]
        return body if method == "GET" else []

    def _answer(self, request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        accepted = request.get("HTTP_ACCEPT", "")
        is_scraper = "html" not in accepted and ("metrics" in accepted or "text/plain" in accepted)
        if request["PATH_INFO"] != "/" or is_scraper:
            return list(self._metrics(request, start))
        page = render(self._monitor.overview()).encode(errors="replace")
        start("200 OK", [*_PAGE_HEADERS])
        return [page]


class _Handler(WSGIRequestHandler):
    timeout = _SILENCE_S

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, family: socket.AddressFamily, address: Any) -> None:
        self.address_family = family
        self._room = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__(address, _Handler)

    def server_bind(self) -> None:
        # The inherited one asks DNS for our name, and a mount would wait for that.
        TCPServer.server_bind(self)
        self.server_name, self.server_port = "strewfs", self.socket.getsockname()[1]
        self.setup_environ()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request for the metrics broke off", exc_info=True)
