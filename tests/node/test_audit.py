import json
import os

import pytest
from click.testing import CliRunner

from backends.node import NodeBackend, Refused
from backends.protocol import StrewfsError, Unreadable
from dispersal.base.layout import Layout
from dispersal.fragments.fragment import CELL_BYTES
from strewfs._cli.node import audit as audit_command
from tests.node import cheats
from tests.node.stripes import TERM, flipped, make
from tests.support.nodes import free_ports
from verify.challenge import audit as auditing
from verify.challenge.messages import Answer, Group, Question, Stride
from verify.fragments.fault import Fault
from verify.node import budget


def fill(rig, count=8, **options):
    """Stripes, and the commit that follows them."""
    made = [make(number, **options) for number in range(count)]
    return [each.plant(rig.stores) for each in [*made, make(count, commit=True, **options)]]


def audit(rig, pause=lambda: None):
    return auditing.audit(rig.auditors, os.urandom, pause)


def named(rig, report):
    slots = {node.url: slot for slot, node in enumerate(rig.auditors)}
    return {(slots.get(each.backend), each.object) for each in report.damaged}


def reasons(report):
    return {each.reason for each in report.uncovered}


def ask(node, numbers=(0,), stride=None):
    groups = [Group(0, False, [TERM + number]) for number in numbers]
    return node.compute("challenge", Question.of(os.urandom(16), False, stride, groups), Answer, 30)


@pytest.mark.parametrize("layout", [Layout("keyless", 4, 2), Layout("perfect", 2, 2, 2)], ids=str)
def test_sound_nodes_are_covered_in_full(rig, layout):
    made = fill(rig, layout=layout)
    report = audit(rig, pause=pytest.fail)
    assert (report.coverage, report.damaged, report.uncovered) == (1, (), ())
    assert report.stored_bytes == sum(each.stripe.stored_bytes for each in made)


@pytest.mark.parametrize(
    "cheat", [cheats.replaying, cheats.signatures_only, cheats.folded, cheats.one_cell_short]
)
def test_cheat_is_named_and_no_other_node(rig, monkeypatch, cheat):
    fill(rig, payload_bytes=3 * CELL_BYTES)
    cheats.install(monkeypatch, rig.stores[4], cheat(rig.stores[4]))
    assert {slot for slot, _ in named(rig, audit(rig))} == {4}


def test_dropped_and_rotten_fragments_are_named(rig):
    made = fill(rig)
    dropped, rotten, headless = made[2].on(1)[1], made[3].on(5)[1], made[4].on(0)[1]
    del rig.stores[1].objects[dropped]
    rig.stores[5].objects[rotten] = flipped(rig.stores[5].objects[rotten], -1)
    rig.stores[0].objects[headless] = b"junk"
    assert named(rig, audit(rig)) == {(1, dropped), (5, rotten), (0, headless)}


def test_node_that_lists_what_it_has_dropped_is_named(rig, monkeypatch):
    name = fill(rig, 0)[0].on(2)[1]
    cheats.install(monkeypatch, rig.stores[2], lambda _: Answer(bytes(24), [(0, 0, Fault.MISSING)]))
    assert named(rig, audit(rig)) == {(2, name)}


def test_wiped_relabelled_and_silent_nodes_are_named(rig):
    fill(rig, layout=Layout("none", 2, 4))
    rig.stores[0].objects.clear()
    name = next(name for name in rig.stores[1].objects if name.startswith("labels/"))
    rig.stores[1].objects = {name.replace("-0001-", "-0063-"): b""}
    rig.auditors[2] = NodeBackend(
        f"node://127.0.0.1:{free_ports(1)[0]}", rig.nodes.audit_token_file
    )
    report = audit(rig)
    assert named(rig, report) == {(0, ""), (1, ""), (2, "")}
    assert report.coverage == 0.5


def test_leftovers_of_a_crashed_writer_raise_no_alarm(rig):
    fill(rig)
    make(9).plant(rig.stores, range(5))
    make(10).plant(rig.stores, range(2))
    make(11).plant(rig.stores)
    make(1 << 32, commit=True).plant(rig.stores)
    report = audit(rig)
    assert report.damaged == () and report.coverage < 1
    assert reasons(report) == {auditing.UNSETTLED, auditing.UNVOUCHED}


def test_straggling_write_raises_no_alarm(rig):
    late = fill(rig)[3]
    del rig.stores[2].objects[late.on(2)[1]]
    assert audit(rig, pause=lambda: late.plant(rig.stores)).damaged == ()


def test_cleaning_one_node_after_another_raises_no_alarm(rig):
    made = fill(rig)
    doomed = [(slot, each.on(slot)[1]) for slot in range(6) for each in made[:6]]

    def clean(count=1):
        for slot, name in doomed[:count]:
            rig.stores[slot].delete(name)
        del doomed[:count]

    clean(6)
    assert audit(rig, pause=clean).damaged == ()


def test_one_node_cannot_frame_others_with_a_stripe_of_its_own_making(rig):
    fill(rig)
    make(-1, layout=Layout("none", 1, 5), placement=tuple(range(6))).plant(rig.stores, [0])
    make(-2, layout=Layout("key", 4, 2), placement=(0, 0, 0, 0, 1, 2)).plant(rig.stores, range(4))
    assert audit(rig).damaged == ()


def test_volume_with_a_key_cannot_be_audited(rig):
    fill(rig, layout=Layout("key", 4, 2))
    with pytest.raises(StrewfsError, match="cannot be audited by a third party"):
        audit(rig)


def test_auditor_is_told_no_key_share(rig):
    made = fill(rig, 1)[0]
    told = repr(rig.auditors[0].compute("describe", "", object, 30))
    assert repr(made.stripe.salt)[2:-1] in told
    assert repr(made.coder.header(0).share)[2:-1] not in told


def test_tiny_fragments_are_reported_as_not_covered(rig):
    fill(rig, 2)
    make(3, 16, commit=True).plant(rig.stores)
    report = audit(rig)
    assert report.damaged == () and 0.99 < report.coverage < 1
    assert reasons(report) == {auditing.TOO_SMALL}


def test_answers_stop_at_a_sixteenth_of_a_fragment_even_across_restarts(rig):
    make(0, 1024).plant(rig.stores)
    withheld = [(0, 0, Fault.WITHHELD)]
    for _ in range(4):
        assert ask(rig.auditors[0]).faults == []
        rig.restart(0)
    assert ask(rig.auditors[0]).faults == withheld
    assert ask(rig.auditors[0]).values[:16] == bytes(16)
    assert ask(rig.backends[0]).faults == []


@pytest.mark.parametrize("layout", [Layout("none", 4, 2), Layout("none", 1, 5)], ids=str)
def test_all_answers_together_reveal_the_share_that_the_manual_states(rig, layout):
    """A sixteenth of each fragment, which is (k+m)/16k of the data."""
    stripe, told_bytes = make(0, 1024, layout).plant(rig.stores).stripe, 0
    for index, slot in enumerate(stripe.placement):
        question = Question.of(os.urandom(16), False, None, [Group(index, False, [stripe.id])])
        while not rig.auditors[slot].compute("challenge", question, Answer, 30).faults:
            told_bytes += 16
    assert told_bytes / (1024 * layout.k) == layout.width / (16 * layout.k)


def test_each_mention_of_a_fragment_is_charged(rig):
    make(0, 1024).plant(rig.stores)
    assert len(ask(rig.auditors[0], [0] * 5).faults) == 5


def test_damaged_ledger_gives_no_new_budget(rig):
    make(0).plant(rig.stores)
    rig.stores[0].objects[budget.LEDGER] = b"junk"
    with pytest.raises(Unreadable):
        ask(rig.auditors[0])


def test_ledger_forgets_deleted_fragments_only(rig, monkeypatch):
    monkeypatch.setattr(budget, "_PRUNE_FROM_ENTRIES", 3)
    rig.restart(0)
    names = [make(number).plant(rig.stores).stripe.name(0) for number in (0, 6, 12)]
    ask(rig.auditors[0], [0, 6])
    rig.stores[0].delete(names[0])
    ask(rig.auditors[0], [12])
    ledger = rig.stores[0].objects[budget.LEDGER]
    assert [name.encode() in ledger for name in names] == [False, True, True]


def test_signature_of_a_few_symbols_is_refused(rig):
    make(0).plant(rig.stores)
    with pytest.raises(Refused, match="spell out"):
        ask(rig.auditors[0], stride=Stride(0, 8, 1))
    for mostly_past_the_end in Stride(8184, 1000, 1), Stride(0, 1000, 4096):
        assert ask(rig.auditors[0], stride=mostly_past_the_end).faults == [(0, 0, Fault.WITHHELD)]
    assert ask(rig.auditors[0], stride=Stride(0, 256, 3)).faults == []


def test_node_that_alone_pleads_an_empty_budget_is_named(rig, monkeypatch):
    name = fill(rig, 0)[0].on(2)[1]
    plea = Answer(bytes(24), [(0, 0, Fault.WITHHELD)])
    cheats.install(monkeypatch, rig.stores[2], lambda _: plea)
    assert named(rig, audit(rig)) == {(2, name)}


def test_mismatch_is_reported_even_if_the_budget_ends_before_it_is_narrowed(rig):
    made = fill(rig, 4, payload_bytes=256, placement=tuple(range(6)))[1]
    rig.stores[3].objects[made.stripe.name(3)] = made.fragment(3, flipped(made.payloads[3], 0))
    found = named(rig, audit(rig))
    assert (3, made.stripe.name(3)) in found and {slot for slot, _ in found} == {3}


def test_command_prints_the_contracted_keys_and_exits_like_fsck(rig):
    name = fill(rig)[0].on(1)[1]
    arguments = ["--settle", "0", "--token-file", rig.nodes.audit_token_file, *rig.nodes.addresses]
    clean = CliRunner().invoke(audit_command, arguments)
    assert clean.exit_code == 0 and "100%" in clean.stdout
    del rig.stores[1].objects[name]
    result = CliRunner().invoke(audit_command, ["--json", *arguments])
    report = json.loads(result.stdout)
    assert result.exit_code == 4 and report["level"] == "challenge"
    assert {"stored_bytes", "bytes_read", "coverage", "files_at_risk", "files_lost"} < report.keys()
    backend = rig.nodes.addresses[1]
    assert report["damaged"] == [
        {"backend": backend, "object": name, "problem": "is missing", "repaired": False}
    ]
