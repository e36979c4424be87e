import os
import random
import threading
from dataclasses import replace

import msgspec
import pytest

from dispersal.algebra import signature
from dispersal.base.layout import Layout
from dispersal.fragments.fragment import CELL_BYTES, HEADER_BYTES
from tests.node import cheats
from tests.node.asking import challenge
from tests.node.stripes import KEYLESS, flipped, make
from verify import batch_requests
from verify.challenge import asking
from verify.challenge.answering import Measure
from verify.challenge.messages import Answer, Stride
from verify.fragments.checker import CHUNK_BYTES
from verify.fragments.fault import Fault

WRONG_ANSWER = Fault.WRONG_ANSWER.problem
KEY = Layout("key", 4, 2)
LAYOUTS = [KEYLESS, Layout("none", 3, 3), KEY, Layout("perfect", 1, 3, 2)]


@pytest.fixture(params=["nodes", "plain"])
def backends(request, rig):
    return rig.backends if request.param == "nodes" else dict(enumerate(rig.stores))


def fill(rig, count=24, **options):
    return [make(number, **options).plant(rig.stores) for number in range(count)]


def found(made, backends, stride=None):
    suspicions = challenge([each.coder for each in made], backends, os.urandom, stride)
    return {(each.stripe_id, each.indices, each.problem) for each in suspicions}


def blamed(made, slot, problem):
    return made.stripe.id, frozenset({made.on(slot)[0]}), problem


def forge(rig, made, slot, offset=5):
    """A wrong payload under a table and checksums that fit it."""
    index, name = made.on(slot)
    rig.stores[slot].objects[name] = made.fragment(index, flipped(made.payloads[index], offset))


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.secrecy)
def test_forged_payload_is_traced_to_its_stripe_and_backend(rig, backends, layout):
    made = [*fill(rig, layout=layout), make(30, 16, layout, commit=True).plant(rig.stores)]
    assert found(made, backends) == set()
    for stripe, slot in (made[13], 0), (made[19], 3), (made[-1], 5):
        forge(rig, stripe, slot)
    wrong = [(made[13], 0), (made[19], 3), (made[-1], 5)]
    assert found(made, backends) == {blamed(*each, WRONG_ANSWER) for each in wrong}


def test_flipped_bit_is_found_in_any_part_of_a_fragment(rig, backends):
    made = fill(rig, 3, payload_bytes=CELL_BYTES + 32, placement=(2, 0, 1, 5, 4, 3))
    stripe, (index, name) = made[1].stripe, made[1].on(4)
    parts = {
        Fault.HEADER: [0, 9, 40, HEADER_BYTES - 20, HEADER_BYTES - 1],
        Fault.TABLE: [HEADER_BYTES, HEADER_BYTES + 20, stripe.payload_offset - 1],
        Fault.CELL: [stripe.payload_offset, stripe.payload_offset + CELL_BYTES, -1],
    }
    for fault, offsets in parts.items():
        for offset in offsets:
            rig.stores[4].objects[name] = flipped(made[1].fragment(index), offset)
            assert found(made, backends) == {blamed(made[1], 4, fault.problem)}, offset


def test_missing_swapped_short_long_and_unreadable_fragments_are_each_named(rig, backends):
    made, store = fill(rig, 36), rig.stores[2]
    name = [each.on(2)[1] for each in made]
    del store.objects[name[0]]
    store.objects[name[6]] = store.objects[name[12]]
    store.objects[name[7]] = store.objects[name[7]][:-16]
    store.objects[name[8]] += b"\0"
    store.unreadable.add(name[9])
    # It hides in the same fold as the missing one.
    forge(rig, made[18], 2)
    faults = {0: "MISSING", 6: "MISPLACED", 7: "LENGTH", 8: "LENGTH", 9: "UNREADABLE"}
    expected = {blamed(made[at], 2, Fault[fault].problem) for at, fault in faults.items()}
    assert found(made, backends) == expected | {blamed(made[18], 2, WRONG_ANSWER)}


def test_self_consistent_but_wrong_key_share_or_header_is_caught(rig, backends):
    made = fill(rig)
    resalted = msgspec.structs.replace(made[9].stripe, salt=bytes(16))
    for each, change in (made[8], {"share": bytes(32)}), (made[9], {"stripe": resalted}):
        index, name = each.on(1)
        header = replace(each.coder.header(index), **change)
        rig.stores[1].objects[name] = each.fragment(index, header=header)
    assert found(made, backends) == {blamed(made[n], 1, Fault.WRONG_HEADER.problem) for n in (8, 9)}


@pytest.mark.parametrize("layout", [KEYLESS, KEY], ids=["keyless", "key"])
def test_payload_of_several_chunks_is_covered_to_its_last_byte(rig, layout):
    made = [make(0, CHUNK_BYTES + 3 * CELL_BYTES, layout).plant(rig.stores)]
    assert found(made, rig.backends) == set()
    forge(rig, made[0], 5, offset=-1)
    assert found(made, rig.backends) == {blamed(made[0], 5, WRONG_ANSWER)}


def test_all_fragments_may_lie_on_one_backend(rig, backends):
    made = fill(rig, 5, layout=KEY, placement=(0,) * 6)
    rig.stores[0].objects[made[3].stripe.name(4)] = made[3].fragment(4, made[3].payloads[5])
    expected = (made[3].stripe.id, frozenset({4}), WRONG_ANSWER)
    assert found(made, {0: backends[0]}) == {expected}


def test_one_spare_fragment_detects_but_blames_nobody(rig):
    made = fill(rig)
    forge(rig, made[7], 2)
    del rig.backends[0]
    assert found(made, rig.backends) == {(made[7].stripe.id, None, Fault.INCOHERENT.problem)}


def test_thousands_of_stripes_take_one_request_and_halving_finds_one(rig):
    made = fill(rig, 2000, payload_bytes=16, layout=Layout("none", 1, 2), placement=(0, 1, 2))
    traffic = rig.backends[0].traffic
    assert found(made, rig.backends) == set()
    assert traffic.requests == 1 and traffic.bytes_read < 40
    forge(rig, made[1234], 1)
    assert found(made, rig.backends) == {blamed(made[1234], 1, WRONG_ANSWER)}
    assert traffic.requests <= 1 + 12 and traffic.bytes_read < 1000


def test_challenge_past_the_batch_limit_is_sent_in_several_requests(rig, monkeypatch):
    monkeypatch.setattr(asking, "MAX_CHALLENGED", 5)
    made = fill(rig, 12, layout=KEY)
    forge(rig, made[11], 0)
    assert found(made, rig.backends) == {blamed(made[11], 0, WRONG_ANSWER)}
    assert rig.backends[0].traffic.requests == 3


@pytest.mark.parametrize("layout", [KEYLESS, KEY], ids=["keyless", "key"])
@pytest.mark.parametrize("cheat", [cheats.replaying, cheats.signatures_only, cheats.folded])
def test_cheating_node_is_named_for_every_stripe(rig, monkeypatch, cheat, layout):
    made = fill(rig, 8, payload_bytes=4 * CELL_BYTES, layout=layout)
    cheats.install(monkeypatch, rig.stores[3], cheat(rig.stores[3]))
    assert found(made, rig.backends) == {blamed(each, 3, WRONG_ANSWER) for each in made}


def test_node_that_dropped_one_cell_in_a_hundred_is_named(rig, monkeypatch):
    made = fill(rig, 25, payload_bytes=4 * CELL_BYTES)
    cheats.install(monkeypatch, rig.stores[3], cheats.honest(rig.stores[3]))
    assert found(made, rig.backends) == set()
    cheats.install(monkeypatch, rig.stores[3], cheats.one_cell_short(rig.stores[3]))
    assert found(made, rig.backends) == {blamed(made[-1], 3, WRONG_ANSWER)}


@pytest.mark.parametrize(("layout", "caught"), [(KEYLESS, False), (KEY, True)])
def test_all_nodes_colluding_on_a_public_codeword_pass_only_without_a_key(rig, layout, caught):
    made = make(0, layout=layout)
    made.payloads = layout.code().encode([os.urandom(16384) for _ in range(4)])
    assert bool(found([made.plant(rig.stores)], rig.backends)) == caught


@pytest.mark.parametrize("answer", [Answer(b"short", []), Answer(bytes(24), [(0, 9, Fault.CELL)])])
def test_senseless_answer_counts_as_none(rig, monkeypatch, answer):
    made = fill(rig, 1)
    cheats.install(monkeypatch, rig.stores[3], lambda question: answer)
    (suspicion,) = challenge([made[0].coder], rig.backends, os.urandom)
    assert suspicion.indices == {3} and not suspicion.answered


def test_hung_backend_is_given_up_on_and_the_rest_are_still_compared(rig, monkeypatch):
    made, release = fill(rig, 1), threading.Event()
    forge(rig, made[0], 1)
    monkeypatch.setattr(batch_requests, "READ_STALL_S", 1.0)
    rig.stores[0].get = lambda *args, **options: release.wait()
    suspicions = challenge([made[0].coder], dict(enumerate(rig.stores)), os.urandom)
    release.set()
    assert [(s.indices, s.answered) for s in suspicions] == [({0}, False), (None, True)]


def test_no_backend_answering_clears_nothing(rig):
    made = fill(rig, 2)
    for store in rig.stores:
        store.offline = True
    suspicions = challenge([each.coder for each in made], rig.backends, os.urandom)
    assert len(suspicions) == 12 and not any(each.answered for each in suspicions)


@pytest.mark.parametrize("layout", [KEYLESS, KEY], ids=["keyless", "key"])
def test_strided_signature_covers_its_symbols_and_no_others(rig, layout):
    made = fill(rig, 12, layout=layout)
    forge(rig, made[7], 0, offset=2 * (3 + 7 * 100))
    expected = {blamed(made[7], 0, WRONG_ANSWER)}
    assert found(made, rig.backends, Stride(3, 300, 7)) == expected
    assert found(made, rig.backends, Stride(4, 300, 7)) == set()


def test_strided_signature_does_not_depend_on_the_chunks():
    draw = random.Random(1)
    data = draw.randbytes(40_000)
    chunks = [data[at : at + 4096] for at in range(0, len(data), 4096)]
    for _ in range(50):
        step = draw.choice([1, 2, 17, 78, 3900])
        stride = Stride(draw.randrange(2 * step), draw.choice([256, 5000, 1_000_000]), step)
        whole = signature.strided(data, stride.offset, stride.count, stride.stride)
        assert Measure(bytes(16), stride).of(chunks) == [whole]
