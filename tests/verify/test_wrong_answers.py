"""A byte is covered only by a fresh, right answer, and a wrong one is never forgiven."""

import functools

import msgspec
import pytest

from dispersal.base.layout import Layout
from dispersal.fragments.fragment import CELL_BYTES
from tests.node import cheats
from tests.support.volumes import LAYOUTS, random_bytes
from tests.verify.harm import check, filled, flipped, named, targets
from tests.verify.test_over_nodes import behind_nodes
from verify.challenge.messages import Answer
from verify.fragments.fault import Fault
from verify.ledger import read_ledger
from verify.node import routes
from verify.passes import sampling

THREE = Layout("keyless", 2, 1)


def cheat_on(monkeypatch, store, reply):
    """`reply` is given the question, and a call that makes the honest answer."""
    honest = routes.answer

    def answer(backend, question, *rest):
        truth = functools.partial(honest, backend, question, *rest)
        return reply(question, truth) if backend.url == store.url else truth()

    monkeypatch.setattr(routes, "answer", answer)


def all_missing(question, truth):
    groups = question.names()
    faults = [(g, at, Fault.MISSING) for g, names in enumerate(groups) for at in range(len(names))]
    return Answer(bytes(24 * len(groups)), faults, question.is_seeded)


def wrong_once():
    asked = []

    def reply(question, truth):
        asked.append(question)
        right = truth()
        wrong = msgspec.structs.replace(right, values=flipped(right.values, 3))
        return right if len(asked) > 1 else wrong

    return reply


def counts(state):
    return {slot: each.wrong_answers for slot, each in read_ledger(state).backends.items()}


@pytest.mark.parametrize("level", ["challenge", "sample"])
def test_a_node_without_its_payloads_does_not_pass_by_saying_missing(level, tmp_path, monkeypatch):
    cluster = filled(state=tmp_path)
    target = targets(cluster)[0]
    index = target.stripe.placement.index(2)
    front = target.get(index)[: target.stripe.payload_offset]
    target.set(index, front + bytes(target.stripe.payload_bytes))
    cheat_on(monkeypatch, cluster.backends[2], all_missing)
    monkeypatch.setattr(sampling.Sample, "rows", lambda self, stripe: range(stripe.cell_count))
    with behind_nodes(cluster, tmp_path) as nodes:
        report = check(cluster, level)
    assert report.exit_code == 4 and report.coverage == pytest.approx(5 / 6)
    assert {url.partition("?")[0] for url, _ in named(report)} == {nodes.addresses[2]}
    assert Fault.CELL.problem in {found.problem for found in report.damaged}
    assert counts(tmp_path).keys() == {2}
    assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is None


def test_beside_a_writer_a_node_that_keeps_saying_missing_is_still_named(tmp_path, monkeypatch):
    cluster = filled(state=tmp_path)
    cheat_on(monkeypatch, cluster.backends[2], all_missing)
    with behind_nodes(cluster, tmp_path), cluster.open(write=True):
        assert check(cluster, "challenge").exit_code == 4
    assert counts(tmp_path).keys() == {2}


@pytest.mark.parametrize(
    "layout", [THREE, Layout("key", 2, 1), LAYOUTS["keyless"][0]], ids=["one-spare", "key", "two"]
)
def test_one_wrong_answer_counts_against_its_node_though_all_later_ones_are_right(
    layout, tmp_path, monkeypatch
):
    """With one fragment to spare, the answers alone cannot say who was wrong."""
    files = {f"/{n}": random_bytes(2000, n) for n in range(8)}
    cluster = filled(layout, files=files, state=tmp_path)
    cheat_on(monkeypatch, cluster.backends[1], wrong_once())
    with behind_nodes(cluster, tmp_path) as nodes:
        report = check(cluster, "challenge", repair=True)
        (finding,) = report.damaged
        assert finding.backend.startswith(nodes.addresses[1]) and finding.is_wrong_answer
        assert (report.exit_code, report.files_lost) == (4, ()) and report.coverage < 1
        assert check(cluster, "challenge").exit_code == 0
    assert counts(tmp_path) == {1: 1}
    assert read_ledger(tmp_path).damage_records == {}


@pytest.mark.parametrize("level", ["signatures", "sample", "challenge", "full"])
def test_a_store_that_hands_out_a_guess_once_is_counted(level, tmp_path):
    cluster = filled(Layout("key", 2, 1), state=tmp_path)
    target = targets(cluster)[0]
    backend, name, sound = target.backend(2), target.stripe.name(2), target.get(2)
    target.lie(2)
    get = backend.get

    def get_then_mend(wanted, offset, length, **options):
        piece = get(wanted, offset, length, **options)
        if wanted == name and (level != "challenge" or offset + length >= len(sound)):
            backend.objects[name] = sound
        return piece

    backend.get = get_then_mend
    assert check(cluster, level).exit_code == 4 or level == "sample"
    assert counts(tmp_path) == {target.stripe.placement[2]: 1}


def test_sampled_cells_are_checked_on_their_nodes_and_not_downloaded(tmp_path, monkeypatch):
    cluster, strides = filled(files={"/big": random_bytes(6 << 20)}), []
    target = targets(cluster)[0]
    monkeypatch.setattr(sampling.Sample, "rows", lambda self, s: [3, 4, 9] * (s.cell_count > 9))
    cheat_on(monkeypatch, target.backend(0), lambda q, truth: strides.append(q.stride) or truth())
    with behind_nodes(cluster, tmp_path):
        before = target.backend(0).traffic.bytes_read
        report = check(cluster, "sample")
        assert report.exit_code == 0 and report.bytes_read < CELL_BYTES
        assert 0.1 < report.coverage < 0.13
        assert [each.rows for each in strides] == [range(3, 5), range(9, 10)]
        assert 3 * CELL_BYTES < target.backend(0).traffic.bytes_read - before < 4 * CELL_BYTES
        target.rot(1, row=5)
        assert check(cluster, "sample").exit_code == 0
        target.rot(2, row=9)
        assert len(check(cluster, "sample").damaged) == 2


@pytest.mark.parametrize("mode", ["keyless", "key"])
def test_a_crafted_collision_in_a_sampled_row_does_not_pass_on_nodes(mode, tmp_path, monkeypatch):
    cluster = filled(*LAYOUTS[mode])
    target = targets(cluster)[0]
    monkeypatch.setattr(sampling.Sample, "rows", lambda self, stripe: [0])
    with behind_nodes(cluster, tmp_path):
        assert check(cluster, "sample").exit_code == 0
        target.collide(5)
        assert check(cluster, "signatures").exit_code == 0
        assert {name for _, name in named(check(cluster, "sample"))} == {target.stripe.name(5)}


def test_a_node_that_kept_only_its_tables_fails_a_sample(tmp_path, monkeypatch):
    cluster = filled()
    reply = cheats.signatures_only(cluster.backends[3])
    cheat_on(monkeypatch, cluster.backends[3], lambda question, truth: reply(question))
    monkeypatch.setattr(sampling.Sample, "rows", lambda self, stripe: [0])
    with behind_nodes(cluster, tmp_path) as nodes:
        report = check(cluster, "sample")
    assert {url.partition("?")[0] for url, _ in named(report)} == {nodes.addresses[3]}


def test_cells_are_downloaded_from_a_node_that_does_not_know_seeded_strides(tmp_path, monkeypatch):
    cluster, honest = filled(), routes.answer

    def answer(backend, question, *rest):
        return honest(backend, msgspec.structs.replace(question, is_seeded=False), *rest)

    monkeypatch.setattr(routes, "answer", answer)
    monkeypatch.setattr(sampling.Sample, "rows", lambda self, stripe: [0])
    with behind_nodes(cluster, tmp_path):
        report = check(cluster, "sample")
    assert report.exit_code == 0 and report.bytes_read > 6 * CELL_BYTES
    assert "too old" in report.notes[0]
