from concurrent.futures import ThreadPoolExecutor

import pytest

from backends.node import Refused, wire
from backends.protocol import BackendError, Exists, StrewfsError
from dispersal.base.layout import Layout
from tests.node.asking import retrieve
from tests.node.stripes import label, make
from tests.support.memory import MemoryBackend
from tests.support.nodes import free_ports, node_processes
from verify.node import agreements as trackers
from verify.node.agreements import Agreements
from verify.node.avid import Cluster, Echo, Vote
from verify.node.peers import Peers, Topic, make_key, read_key
from verify.node.receipts import Holding

LAYOUT = Layout("keyless", 2, 2)
DIGEST = b"d" * 32


@pytest.fixture
def peers(tmp_path):
    """Four nodes' views of one another. Nothing listens on their ports."""
    files = [tmp_path / f"key{number}" for number in range(4)]
    pairs = zip(free_ports(4), files, strict=True)
    urls = [f"node://127.0.0.1:{port}?key={make_key(file)}" for port, file in pairs]
    return [Peers(read_key(file), urls) for file in files]


@pytest.fixture
def start(peers, monkeypatch):
    """Starts node 0, which is number 1 to each of the others, always on the same store."""
    monkeypatch.setattr(trackers, "AGREEMENT_WAIT_S", 0.01)
    monkeypatch.setattr(trackers, "_INQUIRY_WAIT_S", 0.01)
    store, started = MemoryBackend(), []

    def start():
        started.append(Agreements(store, peers[0], Cluster(4, 1)))
        return started[-1]

    yield start
    for agreements in started:
        agreements.close()


def holding(made):
    return Holding(made.stripe, 0, made.proof)


def topic(made):
    return Topic(made.stripe.id, made.stripe.is_commit)


def test_one_node_cannot_speak_for_another(peers, start):
    agreements, votes = start(), [(Topic(1, False), Vote(ready=DIGEST))]
    own, others = peers[1].seal(1, votes), peers[2].seal(1, [])
    under_another_name = others[:32] + own[32:]
    meant_for_another = peers[2].seal(2, votes)
    reflected = peers[0].seal(1, votes)
    for message in under_another_name, meant_for_another, reflected, own[:-1] + b"e", b"":
        with pytest.raises(wire.Unauthorised):
            agreements.exchange(message)
    for _ in range(3):
        agreements.exchange(own)
    assert agreements.receipt(Topic(1, False)).agreed is None
    agreements.exchange(peers[2].seal(1, votes))
    assert agreements.receipt(Topic(1, False)).agreed == DIGEST


def test_peers_need_keys_of_their_own(tmp_path):
    make_key(tmp_path / "key")
    key, shared = read_key(tmp_path / "key"), "?key=" + "11" * 32
    for urls in ["node://127.0.0.1:1"], [f"node://127.0.0.1:{port}{shared}" for port in (1, 2)]:
        with pytest.raises(StrewfsError, match="key"):
            Peers(key, urls)


def test_flood_from_one_peer_is_bounded_and_spares_other_stripes(peers, start, monkeypatch):
    monkeypatch.setattr(trackers, "MAX_TOPICS", 20)
    agreements, real = start(), [(Topic(1, False), Vote(ready=DIGEST))]
    agreements.exchange(peers[1].seal(1, real))
    agreements.exchange(
        peers[3].seal(1, [(Topic(n, True), Vote(Echo(DIGEST, 0))) for n in range(500)])
    )
    assert len(agreements._cases) == 21
    agreements.exchange(peers[2].seal(1, real))
    assert agreements.receipt(Topic(1, False)).agreed == DIGEST


def test_put_without_agreement_fails_and_a_restart_allows_no_second_echo(start):
    first, second = (holding(make(0, 32, LAYOUT, seed=seed)) for seed in (1, 2))
    with pytest.raises(BackendError, match="too few peers"):
        start().disperse(first, lambda: None, replace=False)
    for replace in False, True:
        with pytest.raises(Exists):
            start().disperse(second, pytest.fail, replace)


@pytest.mark.parametrize(
    "layout", [Layout("key", 2, 2), Layout("none", 3, 1), Layout("none", 1, 3)]
)
def test_stripe_that_the_peers_could_not_vouch_for_is_refused(start, layout):
    with pytest.raises(Refused):
        start().disperse(holding(make(0, 32, layout)), pytest.fail, replace=False)


def test_real_processes_agree_with_one_killed_and_it_catches_up(tmp_path):
    with node_processes(tmp_path, 4, peers=True) as nodes, ThreadPoolExecutor(4) as pool:
        backends = label(nodes.backends())

        def send(made, to):
            return [pool.submit(made.put, backends[slot], slot) for slot in to]

        # The writer tells node 3 another story.
        told, lie = (make(0, 4096, LAYOUT, seed=seed) for seed in (1, 2))
        *agreed, misled = send(told, range(3)) + send(lie, [3])
        assert [put.result() for put in agreed] == [None] * 3
        assert isinstance(misled.exception(), Exists)
        assert retrieve(backends, topic(told), 1).columns == told.payloads[:2]
        told.put(backends[3], 3, replace=True)
        with pytest.raises(Exists):
            lie.put(backends[0], 0, replace=True)

        nodes.kill(0)
        made = make(4, 4096, LAYOUT)
        assert [put.result() for put in send(made, [1, 2, 3])] == [None] * 3
        assert retrieve(backends, topic(made), 1).columns == made.payloads[:2]

        # Repair sends one fragment, to a node that missed it all, among peers that restarted.
        for number in 1, 2, 0:
            nodes.restart(number)
        nodes.kill(3)
        made.put(backends[0], 0)
        assert retrieve(backends[:2], topic(made), 1).columns == made.payloads[:2]

        backends[0].delete(made.stripe.name(0))
        assert len(list(nodes.roots[0].glob("agreed/*/*"))) == 1
