import dataclasses
import datetime
import errno
import ipaddress
import shutil
import socket
import threading
from contextlib import closing, contextmanager, suppress

import pytest
import urllib3
from cheroot.server import HTTPRequest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from backends.directory import DirectoryBackend
from backends.directory.reading import FileReader
from backends.node import NodeBackend, wire
from backends.node.address import parse_address
from backends.protocol import Absent, Denied, Full, StrewfsError, Unreachable, Unreadable
from tests.backends.conformance import (
    LABEL,
    NAME,
    BindingConformance,
    Conformance,
    labelled,
    names,
    noise,
    read,
)
from tests.support.memory import MemoryBackend
from tests.support.nodes import free_ports, node_threads
from verify.node import requests


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    base = tmp_path_factory.mktemp("node")
    with node_threads(base, [DirectoryBackend(base / "root")]) as nodes:
        yield nodes, base / "root"


@pytest.fixture
def nodes(served):
    return served[0]


@pytest.fixture
def backend(served):
    nodes, root = served
    shutil.rmtree(root, ignore_errors=True)
    with closing(NodeBackend(nodes.urls[0])) as backend:
        yield labelled(backend)


class TestNode(Conformance, BindingConformance):
    pass


@contextmanager
def scripted(*replies):
    """A server that gives each connection one of `replies`, and hangs up."""

    def serve():
        for reply in replies:
            with suppress(OSError), listener.accept()[0] as connection:
                connection.recv(65536)
                connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"node://127.0.0.1:{listener.getsockname()[1]}"


def reply(status, headers, body=b"", length=None):
    head = f"HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}"
    return f"{head}Content-Length: {length or len(body)}\r\n\r\n".encode() + body


def test_errors_of_the_store_keep_their_kind(tmp_path):
    store = MemoryBackend(capacity_bytes=100)
    with node_threads(tmp_path, [store]) as nodes, closing(nodes.backends()[0]) as backend:
        backend.put(NAME, [b"data"])
        with pytest.raises(Full):
            backend.put("commits/1", [bytes(200)])
        store.unreadable.add(NAME)
        with pytest.raises(Unreadable):
            read(backend, NAME)
        store.offline = True
        with pytest.raises(Unreachable):
            read(backend, "never/there")


@pytest.mark.parametrize(
    "answer",
    [
        reply(404, ""),
        reply(200, "", b"data"),
        reply(200, "Strewfs: absent\r\n"),
        reply(200, "Strewfs: ok\r\nStrewfs-Size: 9\r\n", b"data"),
        reply(200, "Strewfs: ok\r\nStrewfs-Size: 9\r\n", b"data", length=9),
        reply(200, "Strewfs: ok\r\nStrewfs-Size: 9\r\n", length=1 << 40),
        reply(302, "Location: /elsewhere\r\n"),
        b"not http",
    ],
)
def test_answer_that_is_not_a_nodes_whole_answer_is_unreachable(nodes, answer):
    with scripted(answer, answer) as url, pytest.raises(Unreachable):
        NodeBackend(url, nodes.token_file).get(NAME, 0, 9)


def test_dropped_connection_and_busy_node_are_tried_again(nodes):
    replies = b"", reply(503, "Strewfs: busy\r\n"), reply(404, "Strewfs: absent\r\n", b"no\x1b[2J")
    with scripted(*replies) as url, pytest.raises(Absent) as caught:
        NodeBackend(url, nodes.token_file).get(NAME, 0, 9)
    assert "\x1b" not in str(caught.value)


def test_stopped_node_is_unreachable(nodes):
    backend = NodeBackend(f"node://127.0.0.1:{free_ports(1)[0]}", nodes.token_file)
    with pytest.raises(Unreachable, match="Connection refused"):
        backend.list("labels/")


def test_missing_or_wrong_token_is_unreachable_on_use(backend, nodes, tmp_path, monkeypatch):
    with pytest.raises(Unreachable, match="needs a token"):
        NodeBackend(nodes.addresses[0]).space()
    monkeypatch.setenv("STREWFS_NODE_TOKEN_FILE", str(tmp_path / "token"))
    client = NodeBackend(nodes.addresses[0])
    with pytest.raises(Unreachable, match="cannot read the token file"):
        client.space()
    (tmp_path / "token").write_text("x" * 32)
    with pytest.raises(Unreachable):
        client.put(NAME, [bytes(4 << 20)])
    with pytest.raises(Unreachable, match="token is wrong"):
        client.space()
    shutil.copy(nodes.token_file, tmp_path / "token")
    assert names(client, "labels/")


def test_proxy_in_the_environment_is_ignored(backend, nodes, monkeypatch):
    for variable in "http_proxy", "HTTP_PROXY", "all_proxy":
        monkeypatch.setenv(variable, f"http://127.0.0.1:{free_ports(1)[0]}")
    monkeypatch.setenv("no_proxy", "")
    assert names(nodes.backends()[0], "labels/")


def test_requests_share_one_connection_without_nagle(backend):
    with pytest.raises(Absent):
        read(backend, NAME)
    backend.put(NAME, [noise(300_000)])
    read(backend, NAME)
    pool = backend._link._pool
    assert pool.num_connections == 1
    assert pool.pool.queue[-1].sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_long_listing_comes_in_pages(backend, monkeypatch):
    monkeypatch.setattr(wire, "MAX_LISTED", 2)
    stored = [f"commits/{number}" for number in range(5)]
    for name in stored:
        backend.put(name, [b"x"])
    assert names(backend, "commits/") == stored


@pytest.mark.parametrize(
    "rest", ["h", "h:0", "h:x", ":1", "u:p@h:1", "h:1/p", "h:1?token=p", "h:1?ca=f", "h:1?costly=1"]
)
def test_misspelt_url_is_refused_at_once(rest):
    with pytest.raises(StrewfsError):
        NodeBackend(f"node://{rest}")


def test_url_can_mark_a_node_costly():
    assert NodeBackend("node://[::1]:1?costly=true").costly


def test_tls_node_is_trusted_only_through_its_authority(tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=node"), datetime.timedelta(1)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(loopback, False).sign(key, hashes.SHA256())
    pem, private = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (tmp_path / "crt").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key").write_bytes(key.private_bytes(pem, private, serialization.NoEncryption()))
    files = {"tls_cert": str(tmp_path / "crt"), "tls_key": str(tmp_path / "key")}
    with node_threads(tmp_path, [MemoryBackend()], **files) as nodes:
        url, data = nodes.urls[0], noise(3 << 20)
        # A client that never shakes hands must hold up nobody.
        with (
            socket.create_connection(("127.0.0.1", parse_address(url).port)),
            closing(NodeBackend(f"{url}&ca={tmp_path / 'crt'}")) as backend,
        ):
            backend.put(NAME, [data])
            assert read(backend, NAME) == data
        for untrusting in url, url.replace("nodes://", "node://"):
            with pytest.raises(Unreachable):
                read(NodeBackend(untrusting), NAME)


class TestNodeThatKnowsNothingOfBinding(BindingConformance):
    """As the first release, which ignores the label's header and a listing's limit."""

    @pytest.fixture(autouse=True)
    def old_node(self, monkeypatch):
        call, send = requests._call, HTTPRequest.send_headers

        def unbound(*arguments):
            new = call(*arguments)
            query = {key: value for key, value in new.query.items() if key != "limit"}
            return dataclasses.replace(new, label_prefix="", query=query)

        def send_without_sign(request):
            sign = wire.LABEL_HEADER.encode()
            request.outheaders = [pair for pair in request.outheaders if pair[0] != sign]
            send(request)

        monkeypatch.setattr(requests, "_call", unbound)
        monkeypatch.setattr(HTTPRequest, "send_headers", send_without_sign)


def test_binding_costs_no_request(backend):
    bound, before = backend.bound_to(LABEL), backend.traffic.requests
    bound.put(NAME, [b"data"])
    bound.list("stripes/")
    bound.delete(NAME)
    assert backend.traffic.requests == before + 3


def test_new_kinds_of_error_reach_old_clients_as_unreachable(backend, nodes):
    headers = {
        "Authorization": f"Bearer {nodes.token_file.read_text()}",
        wire.LABEL_HEADER: "labels/other",
    }
    with urllib3.HTTPConnectionPool("127.0.0.1", parse_address(nodes.urls[0]).port) as pool:
        answer = pool.request("DELETE", f"/v1/objects/{NAME}", headers=headers)
    assert (answer.status, answer.headers[wire.OUTCOME_HEADER]) == (502, "unreachable")


def test_wrong_token_and_the_nodes_own_lack_of_permission_are_denied(backend, nodes, monkeypatch):
    with closing(nodes.auditors()[0]) as auditor, pytest.raises(Denied):
        auditor.list("labels/")
    with pytest.raises(Denied):
        NodeBackend(nodes.addresses[0]).space()

    def refuse(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(FileReader, "read", refuse)
    with pytest.raises(Denied, match="Permission denied"):
        read(backend, LABEL)


def test_nodes_on_one_host_fail_together():
    hosts = "127.0.0.1:1", "localhost:2", "[::1]:3", "192.0.2.7:1", "192.0.2.7:2", "192.0.2.8:1"
    assert [NodeBackend(f"node://{host}").failure_domain() for host in hosts] == [
        *["this host"] * 3,
        *["host 192.0.2.7"] * 2,
        "host 192.0.2.8",
    ]


def test_url_takes_a_budget_for_checks():
    NodeBackend("node://h:1?budget=5%&budget-requests=1000")
    with pytest.raises(StrewfsError, match="such as 20GiB"):
        NodeBackend("node://h:1?budget=lots")
