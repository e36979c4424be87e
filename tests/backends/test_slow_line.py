"""A transfer to or from a node lasts as long as it moves, and no longer."""

import socket
import threading
import time
from contextlib import closing, contextmanager, suppress

import pytest

from backends.node import NodeBackend, connections, patience
from backends.node.address import parse_address
from backends.node.link import Request
from backends.protocol import Unreachable
from tests.backends.conformance import NAME, noise
from tests.support.memory import MemoryBackend
from tests.support.nodes import node_threads
from verify.node import requests
from verify.node.certificate import make_certificate

STALL_S = 0.5
STEP_BYTES = 16 << 10
# Takes three times STALL_S on the slow line, and fits into the sender's queue at once.
DATA = noise(75 * STEP_BYTES)


@pytest.fixture(autouse=True)
def short_tempers(monkeypatch):
    monkeypatch.setattr(patience, "_LOOK_S", 0.02)
    monkeypatch.setattr(connections, "STALL_S", STALL_S)
    monkeypatch.setattr(requests, "STALL_S", STALL_S)
    monkeypatch.setattr(Request.__init__, "__defaults__", ((), 1 << 18, STALL_S))


@contextmanager
def listening(serve):
    """`serve` gets the one connection, which has little room in the kernel."""

    def accept():
        with suppress(OSError), listener.accept()[0] as connection:
            serve(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, STEP_BYTES)
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]


@pytest.mark.parametrize("tls", [False, True])
def test_slow_transfers_outlast_the_time_out_and_are_waited_for(tmp_path, tls):
    files, option, marks = {}, "", []
    if tls:
        files = {"tls_cert": str(tmp_path / "crt"), "tls_key": str(tmp_path / "key")}
        make_certificate(["127.0.0.1"], *files.values())
        option = f"&ca={files['tls_cert']}"

    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(STEP_BYTES):
                sink.sendall(data)
                marks.append(backend.traffic.transfers)
                time.sleep(0.02)

    def relay(near):
        with socket.create_connection(("127.0.0.1", node_port)) as far:
            threading.Thread(target=pump, args=(far, near), daemon=True).start()
            pump(near, far)

    with node_threads(tmp_path, [MemoryBackend()], **files) as nodes, listening(relay) as port:
        node_port = parse_address(nodes.urls[0]).port
        url = nodes.urls[0].replace(f":{node_port}", f":{port}") + option
        with closing(NodeBackend(url)) as backend:
            backend.put(NAME, [DATA])
            assert (max(marks), backend.traffic.transfers) == (1, 0)
            time.sleep(0.05)
            marks.clear()
            assert backend.get(NAME, 0, len(DATA)).data == DATA
            assert (max(marks), backend.traffic.transfers) == (1, 0)


@pytest.mark.parametrize("behaviour", ["takes nothing", "trickles its answer"])
def test_transfer_that_stands_still_ends_and_is_not_waited_for(tmp_path, monkeypatch, behaviour):
    # As in real life, buffers have filled by the first look.
    monkeypatch.setattr(patience, "_LOOK_S", STALL_S)
    (tmp_path / "token").write_text("t" * 16)
    marks, ended = [], threading.Event()

    def serve(connection):
        while not ended.wait(0.01):
            marks.append(backend.traffic.transfers)
            if "trickles" in behaviour:
                connection.sendall(b"H")

    with listening(serve) as port:
        backend = NodeBackend(f"node://127.0.0.1:{port}", str(tmp_path / "token"))
        with pytest.raises(Unreachable, match="nothing has moved"):
            backend.put(NAME, [DATA * 8 if "nothing" in behaviour else b"x"])
        ended.set()
    assert set(marks) == {0}
    assert (backend.traffic.transfers, backend.traffic.requests) == (0, 1)
