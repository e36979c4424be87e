import os
import shutil
import socket
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest

from backends.node import NodeBackend
from backends.node.address import parse_address
from dispersal.base.layout import Layout
from tests.node.asking import challenge
from tests.node.stripes import flipped, label, make
from tests.support.nodes import node_processes


@contextmanager
def metered(address, counts):
    """A relay for one connection, which notes all bytes in both directions."""

    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                counts.append(len(data))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def relay():
        target = ("127.0.0.1", parse_address(address).port)
        with listener.accept()[0] as near, socket.create_connection(target) as far:
            threading.Thread(target=pump, args=(near, far), daemon=True).start()
            pump(far, near)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, daemon=True).start()
        yield f"node://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with node_processes(tmp_path_factory.mktemp("processes")) as nodes:
        label(nodes.backends())
        yield nodes


@pytest.mark.parametrize("secrecy", ["keyless", "key"])
def test_stripes_of_two_gib_cost_under_64_kib_and_one_flipped_bit_is_found(nodes, secrecy, long):
    """Traffic follows the number of stripes, not their size, which is real only with --long."""
    coders = []
    for number in range(256):
        made = make(number, 2 << 20 if long else 64, Layout(secrecy, 4, 2))
        coders.append(made.coder)
        for index, slot in enumerate(made.stripe.placement):
            path = nodes.roots[slot] / made.stripe.name(index)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(made.fragment(index))

    def run():
        counts, backends = [], {}
        with ExitStack() as stack:
            for slot, address in enumerate(nodes.addresses):
                url = stack.enter_context(metered(address, counts))
                backends[slot] = stack.enter_context(closing(NodeBackend(url, nodes.token_file)))
            suspicions = challenge(coders, backends, os.urandom)
        assert 0 < sum(counts) < 64 << 10
        return [(each.stripe_id, each.indices) for each in suspicions]

    assert run() == []
    stripe = coders[101].stripe
    path = nodes.roots[stripe.placement[4]] / stripe.name(4)
    path.write_bytes(flipped(path.read_bytes(), -7))
    assert run() == [(stripe.id, {4})]
    for root in nodes.roots:
        shutil.rmtree(root / "stripes")


def test_node_tells_systemd_it_is_ready_and_stops_cleanly(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        with node_processes(tmp_path, 1) as nodes:
            assert b"READY=1" in manager.recv(100)
            (backend,) = label(nodes.backends())
            nodes.processes[0].terminate()
            assert nodes.processes[0].wait(30) == 0
            backend.close()
