"""A loopback relay that delays each HTTP request and counts PUTs.

It has a process of its own and splices the bytes in the kernel, so that it costs bulk data little.
A request begins with the first bytes that a client sends after the server has spoken.
"""

import fcntl
import multiprocessing
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_HOST = "127.0.0.1"
_PIPE_BYTES = 1 << 20


class Relay:
    def __init__(self, upstream_port: int, delay_s: float) -> None:
        self._upstream_port = upstream_port
        self._delay_s = delay_s
        self.puts = multiprocessing.Value("q")

    def __enter__(self) -> "Relay":
        with socket.create_server((_HOST, 0), backlog=512) as listener:
            self.endpoint = f"http://{_HOST}:{listener.getsockname()[1]}"
            context = multiprocessing.get_context("fork")
            self._process = context.Process(target=self._accept, args=(listener,), daemon=True)
            self._process.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._process.kill()
        self._process.join()

    def _accept(self, listener: socket.socket) -> None:
        os.setsid()
        while True:
            threading.Thread(target=self._serve, args=(listener.accept()[0],)).start()

    def _serve(self, client: socket.socket) -> None:
        answered = threading.Event()
        answered.set()

        def from_client(head: bytes) -> None:
            if answered.is_set():
                answered.clear()
                with self.puts.get_lock():
                    self.puts.value += head == b"PUT "
                time.sleep(self._delay_s)

        with client, socket.create_connection((_HOST, self._upstream_port)) as server:
            back = threading.Thread(target=_pump, args=(server, client, lambda _: answered.set()))
            back.start()
            _pump(client, server, from_client)
            back.join()


def _pump(source: socket.socket, sink: socket.socket, notice: Callable[[bytes], None]) -> None:
    out, into = os.pipe()
    fcntl.fcntl(into, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while head := source.recv(4, socket.MSG_PEEK):
            notice(head)
            left = os.splice(source.fileno(), into, _PIPE_BYTES)
            while left:
                left -= os.splice(out, sink.fileno(), left)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
    os.close(out)
    os.close(into)
