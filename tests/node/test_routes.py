import http.client
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from backends.node import Candidates, Refused, wire
from backends.node.address import parse_address
from backends.protocol import StrewfsError
from dispersal.algebra.signature import signature
from dispersal.base.layout import Layout
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import CELL_BYTES, HEADER_BYTES
from tests.node.stripes import TERM, flipped, label, make
from tests.support.memory import MemoryBackend
from tests.support.nodes import node_threads
from verify.challenge.messages import MAX_CHALLENGED, Answer, Group, Question
from verify.node import lobby, routes, server
from verify.node.access import Tokens

OPEN_TO_AUDITORS = {"/v1/challenge", "/v1/describe"}


def request(nodes, method, target, token=None, body=b"", **headers):
    address = parse_address(nodes.addresses[0])
    if token is not None:
        headers["Authorization"] = f"Bearer {token}"
    with closing(http.client.HTTPConnection(address.host, address.port, timeout=20)) as connection:
        connection.request(
            method, target, body, {k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        return response.status, response.read()


@pytest.mark.parametrize(("method", "path"), routes.ROUTES)
def test_route_refuses_without_the_token(rig, method, path):
    store, token = rig.stores[0], rig.nodes.token_file.read_text()
    store.put("leases/one", [b"secret"])
    before = store.traffic.requests
    target = path + "leases/one?length=9" if path == routes.OBJECT_PATH else path
    for wrong in None, "", token[:-1], token + "0", token.upper():
        assert request(rig.nodes, method, target, wrong, b"x")[0] == 401
    if path not in OPEN_TO_AUDITORS:
        status, _ = request(rig.nodes, method, target, rig.nodes.audit_token_file.read_text(), b"x")
        assert status == (401 if path == "/v1/votes" else 403)
    assert store.traffic.requests == before


def test_audit_token_cannot_ask_about_key_shares(rig):
    with pytest.raises(wire.Forbidden):
        rig.auditors[0].compute("challenge", Question(bytes(16), True, None, []), Answer, 30)


def test_audit_token_must_differ_from_the_full_one():
    with pytest.raises(StrewfsError):
        Tokens("t" * 16, "t" * 16)


@pytest.mark.parametrize(
    "name", ["../x", "a/../../x", "a/%2e%2e/x", "/etc/x", "a/b%00", "audit/spent", "agreed/000/x"]
)
def test_name_outside_the_volume_never_reaches_the_backend(rig, name):
    token, before = rig.nodes.token_file.read_text(), rig.stores[0].traffic.requests
    for method in "GET", "PUT", "DELETE":
        assert request(rig.nodes, method, routes.OBJECT_PATH + name, token)[0] == 400
    assert rig.stores[0].traffic.requests == before


def test_listing_with_a_limit_passes_over_the_nodes_own_objects(rig):
    for name in "agreed/000/1", "agreed/000/2", "audit/spent", "commits/1", "commits/2":
        rig.stores[0].put(name, [b"x"])
    assert [entry.name for entry in rig.backends[0].list("", limit=1)] == ["commits/1"]


def test_malformed_requests_are_refused_in_words(rig):
    token = rig.nodes.token_file.read_text()
    for method, target, body, headers in [
        ("GET", "/v1/objects/a/b?offset=-1", b"", {}),
        ("GET", "/v1/objects?prefix=../", b"", {}),
        ("GET", "/v2/other", b"", {}),
        ("PUT", "/v1/objects/a/b", b"", {"Strewfs_Proof": "zz"}),
        ("PUT", "/v1/objects/a/b", b"", {"Strewfs_Label": "labels/../a"}),
        ("GET", "/v1/objects?limit=-1", b"", {}),
        ("PUT", "/v1/objects/a/b", b"", {"Content_Length": "-5"}),
        ("PUT", "/v1/objects/a/b", b"", {"Transfer_Encoding": "chunked"}),
        *(
            ("POST", f"/v1/{route}", body, {})
            for route in ("challenge", "describe", "search", "receipt")
            for body in (b"", b"\x91" * 5000, b"\xa1\xff")
        ),
    ]:
        status, text = request(rig.nodes, method, target, token, body, **headers)
        assert status == 400 and text, (target, body[:4], headers)


def test_oversized_requests_are_refused_before_their_body_is_sent(rig):
    token = rig.nodes.token_file.read_text()
    for method, target, limit in [
        ("PUT", "/v1/objects/a/b", wire.MAX_OBJECT_BYTES),
        ("POST", "/v1/challenge", wire.MAX_REQUEST_BYTES),
        ("POST", "/v1/votes", wire.MAX_REQUEST_BYTES),
    ]:
        assert request(rig.nodes, method, target, token, Content_Length=str(limit + 1))[0] == 413
    assert request(rig.nodes, "GET", "/v1/space", token, Padding="x" * 9000)[0] == 413


def test_too_long_a_batch_is_refused(rig):
    groups = [Group(0, False, range(TERM, TERM + MAX_CHALLENGED + 1))]
    with pytest.raises(wire.TooLarge):
        rig.backends[0].compute("challenge", Question.of(bytes(16), True, None, groups), Answer, 30)


def test_put_that_breaks_off_stores_nothing(rig):
    address, token = parse_address(rig.nodes.addresses[0]), rig.nodes.token_file.read_text()
    head = f"PUT /v1/objects/a/b HTTP/1.1\r\nAuthorization: Bearer {token}\r\nContent-Length: 9\r\n"
    with socket.create_connection((address.host, address.port), 20) as connection:
        connection.sendall(head.encode() + b"\r\nhalf")
        connection.shutdown(socket.SHUT_WR)
        assert b" 400 " in connection.recv(100)
    assert "a/b" not in rig.stores[0].objects


def test_connections_past_the_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(server._Http, "keep_alive_conn_limit", 3)
    monkeypatch.setattr(lobby, "CROWDED_PATIENCE_S", 0.1)
    with node_threads(tmp_path, [MemoryBackend()]) as nodes, ExitStack() as stack:
        address = ("127.0.0.1", parse_address(nodes.addresses[0]).port)
        held = [stack.enter_context(socket.create_connection(address, 20)) for _ in range(4)]
        assert b" 503 " in held[-1].recv(100)


def test_busy_auditors_are_refused_and_the_owner_is_still_served(rig, monkeypatch):
    inside, release = threading.Semaphore(0), threading.Event()
    monkeypatch.setattr(routes, "describe", lambda *_: (inside.release(), release.wait(30)))
    token = rig.nodes.audit_token_file.read_text()
    describe = (rig.nodes, "POST", "/v1/describe", token, b"\xa0")
    with ThreadPoolExecutor() as pool:
        for _ in range(server.MAX_AUDITS):
            pool.submit(request, *describe)
            assert inside.acquire(timeout=20)
        status = request(*describe)[0]
        rig.backends[0].put("leases/one", [b"x"])
        release.set()
    assert status == 503


def test_tls_is_required_off_loopback():
    with pytest.raises(StrewfsError, match="--tls-cert"):
        server.Listener("0.0.0.0", 1).resolve()
    assert server.Listener("0.0.0.0", 1, allow_plaintext=True).resolve() == "0.0.0.0"
    assert server.Listener("0.0.0.0", 1, "cert", "key").resolve() == "0.0.0.0"


def test_one_inconsistent_fragment_is_refused_by_its_node_alone(rig):
    made = make(0)
    # The writer's memory fails after encoding; all that it then derives fits the bad byte.
    made.payloads[5] = flipped(made.payloads[5], 1000)
    for index in range(5):
        made.put(rig.backends[index], index)
    for replace in False, True:
        with pytest.raises(Refused, match="not consistent"):
            made.put(rig.backends[5], 5, replace=replace)
    assert made.stripe.name(5) not in rig.stores[5].objects


def test_fragment_needs_its_own_stripes_proof(rig):
    made = make(0)
    name, bad = made.stripe.name(1), flipped(made.payloads[1], 0)
    other_description = cross_checksum(make(1).stripe, made.payloads)
    for data, proof in [
        (made.fragment(1), b""),
        (made.fragment(1), made.proof[:-1]),
        (made.fragment(1), other_description),
        (made.fragment(1, bad), made.proof),
    ]:
        with pytest.raises(Refused):
            rig.backends[1].put(name, [data], proof=proof)


@pytest.mark.parametrize("layout", [Layout("key", 4, 2), Layout("perfect", 1, 3, 2)], ids=str)
def test_modes_without_a_proof_still_get_the_fragments_own_checks(rig, layout):
    made = make(0, layout=layout)
    good = made.fragment(0)
    assert made.proof == b""
    spoiled = [flipped(good, at) for at in (20, HEADER_BYTES + 1, -1)]
    for data in [*spoiled, good[:-16], good + b"\0", made.fragment(1), b""]:
        with pytest.raises(Refused):
            rig.backends[0].put(made.stripe.name(0), [data])
    made.put(rig.backends[0], 0)


@pytest.mark.parametrize("pattern_bytes", [1, 7, 40, 3001])
def test_search_finds_every_match_even_across_cells(rig, pattern_bytes):
    made, pattern = make(0, 5 * CELL_BYTES), b"\xff" + os.urandom(pattern_bytes - 1)
    payload = bytearray(5 * CELL_BYTES)
    offsets = [0, CELL_BYTES - 3, 4 * CELL_BYTES - 1, 5 * CELL_BYTES - pattern_bytes]
    for offset in offsets:
        payload[offset : offset + pattern_bytes] = pattern
    rig.stores[0].put(made.stripe.name(0), [made.fragment(0, bytes(payload))])
    found = rig.backends[0].search([made.stripe.name(0)], pattern_bytes, signature(pattern))
    assert found == [Candidates(offsets, True)]


def test_search_says_where_its_answer_is_not_whole(rig):
    zeros, rotten, absent = make(0), make(6), make(12)
    rig.stores[0].put(zeros.stripe.name(0), [zeros.fragment(0, bytes(16384))])
    rig.stores[0].put(rotten.stripe.name(0), [flipped(rotten.fragment(0), -1)])
    names = [each.stripe.name(0) for each in (zeros, rotten, *[absent] * wire.MAX_SEARCHED)]
    first, *rest = rig.backends[0].search(names, 4, signature(bytes(4)))
    assert first == Candidates(list(range(wire.MAX_CANDIDATES)), False)
    assert rest == [Candidates([], False)] * (1 + wire.MAX_SEARCHED)


def test_node_can_stand_in_front_of_another(rig, tmp_path):
    with node_threads(tmp_path, [rig.backends[0]]) as outer:
        made = make(0)
        made.put(label(outer.backends())[0], 0)
    assert rig.stores[0].objects[made.stripe.name(0)] == made.fragment(0)
