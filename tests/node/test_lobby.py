"""Clients without a token, however slow and however many, keep out nobody who has one."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from backends.node import NodeBackend, connections, link, wire
from backends.node.address import parse_address
from tests.node.stripes import label, make
from tests.support.memory import MemoryBackend
from tests.support.nodes import node_threads
from verify.node import lobby, requests, server
from verify.node.certificate import make_certificate

# What a client sends before it falls silent.
BEGINNINGS = {
    "nothing": b"",
    "half a header": b"GET /v1/space HTTP/1.1\r\nAuthoriza",
    "half a vote": b"POST /v1/votes HTTP/1.1\r\nContent-Length: 999\r\n\r\nx",
    "a second request": b"GET /v1/space HTTP/1.1\r\n\r\nGET /v1/sp",
    "half a handshake": b"\x16\x03\x01\x02\x00\x01",
}


def connect(nodes, beginning=b"", source="127.0.0.1"):
    address = ("127.0.0.1", parse_address(nodes.addresses[0]).port)
    connection = socket.create_connection(address, 20, (source, 0))
    connection.sendall(beginning)
    return connection


@pytest.mark.parametrize("kind", BEGINNINGS)
def test_owner_is_served_beside_more_slow_clients_than_there_is_room_for(
    tmp_path, monkeypatch, kind
):
    monkeypatch.setattr(server._Http, "keep_alive_conn_limit", server._WORKERS + 6)
    monkeypatch.setattr(link, "_BUSY_PAUSES_S", ())
    # Nobody's time runs out, so the owner cannot get in by waiting.
    for limit in "PATIENCE_S", "CROWDED_PATIENCE_S":
        monkeypatch.setattr(lobby, limit, 600)
    monkeypatch.setattr(server._Http, "timeout", 600)
    tls, option = {}, ""
    if "handshake" in kind:
        tls = {"tls_cert": str(tmp_path / "crt"), "tls_key": str(tmp_path / "key")}
        make_certificate(["127.0.0.1"], *tls.values())
        option = f"&ca={tls['tls_cert']}"
    with node_threads(tmp_path, [MemoryBackend()], **tls) as nodes, ExitStack() as stack:
        early, late = (
            stack.enter_context(closing(NodeBackend(nodes.urls[0] + option))) for _ in range(2)
        )
        early.put("leases/one", [b"x"])
        for _ in range(server._WORKERS + 30):
            stack.enter_context(connect(nodes, BEGINNINGS[kind]))
        for owner in late, early:
            assert owner.get("leases/one", 0, 1).data == b"x"


def test_flood_from_one_address_does_not_push_out_a_slow_client_at_another(tmp_path, monkeypatch):
    monkeypatch.setattr(server._Http, "keep_alive_conn_limit", 4)
    with node_threads(tmp_path, [MemoryBackend()]) as nodes, ExitStack() as stack:
        slow = stack.enter_context(connect(nodes, b"GET /v1/space HTTP/1.1\r\n"))
        flood = [stack.enter_context(connect(nodes, source="127.0.0.2")) for _ in range(20)]
        assert b" 503 " in flood[-4].recv(100)
        slow.sendall(f"Authorization: Bearer {nodes.token_file.read_text()}\r\n\r\n".encode())
        assert b" 200 " in slow.recv(100)


def test_client_that_shows_no_token_in_time_is_dismissed(tmp_path, monkeypatch):
    monkeypatch.setattr(lobby, "PATIENCE_S", 0.1)
    with node_threads(tmp_path, [MemoryBackend()]) as nodes, connect(nodes, b"GET /") as slow:
        assert b" 503 " in slow.recv(100)


def test_lease_is_renewed_while_uploads_take_every_place(tmp_path, monkeypatch):
    monkeypatch.setattr(requests, "MAX_TRANSFERS", 2)
    monkeypatch.setattr(connections, "_KEPT_CONNECTIONS", 1)
    monkeypatch.setattr(link, "_BUSY_PAUSES_S", ())
    inside, release = threading.Semaphore(0), threading.Event()

    class Slow(MemoryBackend):
        def put(self, name, parts, **options):
            if name.startswith("stripes/"):
                inside.release()
                release.wait(30)
            super().put(name, parts, **options)

    with (
        node_threads(tmp_path, label([Slow()])) as nodes,
        closing(nodes.backends()[0]) as backend,
        ThreadPoolExecutor() as pool,
    ):
        for number in range(2):
            pool.submit(make(number).put, backend, 0)
            assert inside.acquire(timeout=20)
        try:
            with pytest.raises(wire.Busy):
                make(2).put(backend, 0)
            backend.put("leases/one", [b"renewed"])
            assert [entry.name for entry in backend.list("leases/")] == ["leases/one"]
        finally:
            release.set()
