"""AVID-FP under seeded schedules: any order, repeats, an equivocating writer and lying nodes."""

import random
from functools import cache

import pytest

from dispersal.base.layout import Layout
from dispersal.fragments.crosscheck import is_consistent
from tests.node.stripes import flipped, make
from verify.node import avid, retrieve
from verify.node.avid import Agreement, Cluster, Echo, Vote
from verify.node.receipts import Holding, Receipt

# Nodes, faulty nodes and k. The last has more nodes than k + 2f.
SHAPES = [(4, 1, 2), (6, 1, 4), (7, 2, 3), (8, 1, 2)]


@cache
def versions(n, k):
    """Two stripes under one id, and a third that is not a codeword."""
    made = [make(0, 32, Layout("none", k, n - k), seed=seed) for seed in range(3)]
    made[2].payloads[-1] = flipped(made[2].payloads[-1], 0)
    return [[(Holding(m.stripe, i, m.proof), m.payloads[i]) for i in range(n)] for m in made]


def simulate(shape, seed, honest_writer):
    """Runs until no message is left. Returns the correct nodes, and what readers retrieved."""
    (n, f, k), draw = shape, random.Random(seed)
    stripes = versions(n, k)
    liars = draw.sample(range(n), f)
    nodes = {me: Agreement(Cluster(n, f), me) for me in range(n) if me not in liars}
    digests = [stripe[0][0].echo.digest for stripe in stripes]
    held, events = {}, []
    favourite, loyalty = draw.randrange(3), draw.choice([0, 0.5, 0.9, 1])
    for me in nodes:
        if honest_writer:
            events.append((me, None, stripes[0][me]))
        for _ in range(0 if honest_writer else draw.choice([0, 1, 1, 1, 1, 1, 2, 2])):
            stripe = stripes[favourite if draw.random() < loyalty else draw.randrange(3)]
            events.append((me, None, stripe[me if draw.random() < 0.9 else 0]))
        for liar in liars * draw.randrange(3):
            said = [digests[favourite], draw.choice(digests)]
            echo = Echo(draw.choice(said), draw.choice([liar, liar, draw.randrange(n)]))
            events.append((me, liar, Vote(echo, draw.choice([None, *said]))))
    while events:
        event = events.pop(draw.randrange(len(events)))
        if draw.random() < 0.05:
            events.append(event)
        me, sender, message = event
        before = nodes[me].vote
        if sender is not None:
            nodes[me].heard(sender, message)
        elif me not in held:
            holding, payload = message
            if is_consistent(holding.stripe, holding.index, payload, holding.proof):
                held[me] = message
                nodes[me].stored(holding.echo)
        if nodes[me].vote != before:
            events += [(other, me, nodes[me].vote) for other in nodes if other != me]
    return nodes, [read(nodes, held, liars, stripes, draw) for _ in range(3)]


def read(nodes, held, liars, stripes, draw):
    testimonies = []
    for me, node in nodes.items():
        holding, payload = held.get(me, (None, b""))
        testimonies.append((me, retrieve.Testimony(Receipt(holding, node.agreed), payload)))
    story = draw.choice(stripes)
    for liar in liars:
        holding, payload = draw.choice(story)
        receipt = Receipt(holding, holding.echo.digest)
        testimonies.append((liar, retrieve.Testimony(receipt, draw.choice([payload, bytes(32)]))))
    draw.shuffle(testimonies)
    so_far = (dict(testimonies[: count + 1]) for count in range(len(testimonies)))
    return next(filter(None, (retrieve.conclude(some, len(liars)) for some in so_far)), None)


def check_against_a_lying_writer(shape, seeds):
    accepted = 0
    for seed in seeds:
        nodes, results = simulate(shape, seed, honest_writer=False)
        outcomes = {node.agreed for node in nodes.values()}
        assert len(outcomes) == 1, seed
        # Who is seen to dissent depends on who was asked.
        read_back = [each and (each.stripe, each.columns) for each in results]
        assert read_back == read_back[:1] * 3, seed
        assert (results[0] is None) == (outcomes == {None}), seed
        accepted += outcomes != {None}
    return accepted


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_correct_writers_stripe_is_accepted_and_read_back_despite_liars(shape, long):
    n, _, k = shape
    written = versions(n, k)[0]
    for seed in range(2000 if long else 40):
        nodes, results = simulate(shape, seed, honest_writer=True)
        assert {node.agreed for node in nodes.values()} == {written[0][0].echo.digest}, seed
        assert [each.columns for each in results] == [[p for _, p in written[:k]]] * 3, seed


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_all_or_none_accept_and_all_readers_agree_whatever_the_writer_does(shape, long):
    seeds = range(20_000 if long else 250)
    assert 0 < check_against_a_lying_writer(shape, seeds) < len(seeds)


def test_these_schedules_break_a_protocol_with_smaller_quorums(monkeypatch):
    reaching = avid._reaching
    monkeypatch.setattr(avid, "_reaching", lambda digests, quorum: reaching(digests, quorum - 1))
    with pytest.raises(AssertionError):
        check_against_a_lying_writer(SHAPES[0], range(250))


def test_copies_of_one_fragment_are_no_quorum():
    node = Agreement(Cluster(4, 1), 0)
    for sender in range(4):
        node.heard(sender, Vote(Echo(b"d" * 32, 0)))
    assert node.vote.ready is None
