"""Repair heals all that can be healed, and touches nothing else."""

import dataclasses
import random
from itertools import combinations

import pytest
from msgspec.structs import replace

from backends.protocol import Unreadable
from dispersal.admin import snapshots
from dispersal.algebra.linear import Code
from dispersal.base import envelope
from dispersal.base.layout import Layout
from dispersal.catalog.storage import Kind
from dispersal.files.pages import Lost
from dispersal.fragments.fragment import CELL_BYTES, HEADER_BYTES, pack_front, parse_header
from tests.support.volumes import LAYOUTS, random_bytes, read_file, write_file
from tests.verify.harm import assert_readable, check, contents, filled, named, restore, targets
from verify.check import verify
from verify.ledger import read_ledger, recall_damage
from verify.repair.stripe_repairer import Miscomputed


def many_files(layout=LAYOUTS["keyless"][0], **options):
    """One stripe of five rows, with files that lie across cells and columns."""
    cluster = filled(layout, files={}, **options)
    cluster.files = {f"/f{n:02}": random_bytes(40_000 + 16 * n, n) for n in range(30)}
    with cluster.open(write=True) as volume:
        for path, data in cluster.files.items():
            write_file(volume, path, data)
    return cluster


def unreadable_files(cluster):
    failed = []
    with cluster.open() as volume:
        for path, data in cluster.files.items():
            try:
                assert read_file(volume, path) == data
            except Lost:
                failed.append(path)
    return tuple(failed)


def test_after_repair_any_other_two_backends_can_be_lost():
    cluster = filled()
    for backend in cluster.backends[:2]:
        backend.objects = {n: d for n, d in backend.objects.items() if n.startswith("labels/")}
    assert check(cluster, "signatures", repair=True).exit_code == 1
    assert check(cluster).exit_code == 0
    for pair in combinations(cluster.backends[2:], 2):
        for backend in cluster.backends:
            backend.offline = backend in pair
        assert_readable(cluster)


@pytest.mark.parametrize("mode", ["keyless", "key", "perfect"])
@pytest.mark.parametrize("harm", ["rot", "lie"])
def test_damage_on_every_backend_is_healed_row_by_row(mode, harm):
    cluster = filled(*LAYOUTS[mode])
    sound, target = contents(cluster), targets(cluster)[0]
    for index in range(6):
        getattr(target, harm)(index, row=index // 2, skip=index)
    report = check(cluster, "challenge", repair=True)
    assert (report.exit_code, len(report.damaged)) == (1, 6)
    assert contents(cluster) == sound


def test_cells_outlive_damaged_headers_and_bad_sectors():
    cluster = filled()
    sound, target = contents(cluster), targets(cluster)[0]
    for index in range(3):
        target.flip(index, 30)
    target.set(3, bytes(target.stripe.payload_offset) + target.payload(3))
    for row, index in enumerate((4, 5, 0)):
        bad = target.stripe.payload_offset + row * CELL_BYTES + 7
        backend, name, held = target.backend(index), target.stripe.name(index), target.get(index)

        def get(wanted, offset, length, *, fresh=False, at=(backend, name, held, bad)):
            backend, name, held, bad = at
            if wanted == name and backend.objects[name] is held and 0 <= bad - offset < length:
                raise Unreadable("bad sector")
            return type(backend).get(backend, wanted, offset, length)

        backend.get = get
    assert check(cluster, repair=True).exit_code == 1
    assert contents(cluster) == sound


@pytest.mark.parametrize("mode", ["keyless", "perfect"])
def test_random_damage_is_healed_or_exactly_the_unreadable_files_are_named(mode, long):
    cluster = many_files(LAYOUTS[mode][0])
    sound, target = contents(cluster), targets(cluster)[0]
    outcomes = set()
    for seed in range(300 if long else 20):
        restore(cluster, sound)
        draw = random.Random(seed)
        for index in draw.sample(range(6), draw.randint(2, 5)):
            row, skip = draw.randrange(2), draw.randrange(CELL_BYTES)
            harm = draw.choice([target.rot, target.rot, target.lie, None])
            harm(index, row, skip) if harm else target.remove(index)
        before, failing = contents(cluster), unreadable_files(cluster)
        assert check(cluster).files_lost == failing, seed
        report = check(cluster, repair=True)
        assert report.files_lost == failing == unreadable_files(cluster), seed
        assert (report.exit_code == 1) == (contents(cluster) == sound), seed
        assert_no_cell_got_worse(target, sound, before)
        outcomes.add((report.exit_code, bool(failing)))
    assert outcomes >= {(1, False), (4, True)}


def assert_no_cell_got_worse(target, sound, before):
    """Each cell is as it was, or as it was written."""
    start = target.stripe.payload_offset
    for index in range(6):
        url, name = target.where(index)
        versions = [saved[url].get(name, b"") for saved in (sound, before)]
        now = target.backend(index).objects.get(name, b"")
        for at in range(start, target.stripe.fragment_bytes, CELL_BYTES):
            assert now[at : at + CELL_BYTES] in [each[at : at + CELL_BYTES] for each in versions]


def test_beyond_repair_nothing_changes_and_a_backup_still_helps():
    cluster = many_files()
    sound, target = contents(cluster), targets(cluster)[0]
    kept = target.get(0)
    target.remove(0, 1, 4)
    before = contents(cluster)
    report = check(cluster, "signatures", repair=True)
    assert report.exit_code == 4
    assert report.files_lost == unreadable_files(cluster)
    assert 0 < len(report.files_lost) < 30 == len(report.files_lost + report.files_at_risk)
    assert contents(cluster) == before
    target.set(0, kept)
    assert check(cluster, "signatures", repair=True).exit_code == 1
    assert contents(cluster) == sound


def test_a_liar_among_only_k_survivors_is_not_spread():
    cluster = filled()
    target = targets(cluster)[0]
    target.remove(0, 5)
    target.lie(4)
    before = contents(cluster)
    report = check(cluster, "signatures", repair=True)
    assert (report.exit_code, report.files_lost) == (4, ("/big",))
    assert contents(cluster) == before


def test_a_dispute_that_no_digest_can_settle_replaces_nothing():
    cluster = filled(Layout("none", 2, 1), files={"/big": random_bytes(1100_001)})
    target = targets(cluster)[0]
    target.lie(1, skip=target.stripe.payload_bytes - 1)  # In the padding.
    before = contents(cluster)
    report = check(cluster, "signatures", repair=True)
    (finding,) = report.damaged
    assert (finding.backend, finding.repaired) == ("", False)
    assert "nothing says which" in finding.problem
    assert (report.files_at_risk, report.files_lost) == (("/big",), ())
    assert contents(cluster) == before


def test_a_stray_fragment_is_kept_while_its_own_stripe_may_need_it():
    cluster = filled(files={"/a": random_bytes(1200_000, 1), "/b": random_bytes(1100_000, 2)})
    hopeless, other = targets(cluster)
    other.set(0, hopeless.get(0))
    hopeless.remove(0, 1, 2)
    before = contents(cluster)
    assert check(cluster, "signatures", repair=True).files_lost == ("/a",)
    assert contents(cluster) == before


def test_a_fragment_of_a_later_version_is_never_replaced():
    cluster = filled()
    target = targets(cluster)[0]
    header = bytearray(target.get(1)[: HEADER_BYTES - 8])
    header[8] += 1
    target.set(1, header + envelope.checksum(header) + target.get(1)[HEADER_BYTES:])
    before = contents(cluster)
    (finding,) = check(cluster, repair=True).unrepaired
    assert "later strewfs" in finding.problem
    assert contents(cluster) == before


def test_a_miscomputed_fragment_is_not_published(monkeypatch):
    cluster = filled()
    targets(cluster)[0].remove(2)
    before, rebuild = contents(cluster), Code.rebuild

    def faulty(code, shares, wanted):
        return [bytes(len(s)) if i == 2 else s for i, s in enumerate(rebuild(code, shares, wanted))]

    monkeypatch.setattr(Code, "rebuild", faulty)
    with pytest.raises(Miscomputed):
        check(cluster, repair=True)
    assert contents(cluster) == before


@pytest.mark.parametrize("fault", ["read-only", "forgetful"])
def test_a_backend_that_does_not_keep_the_fragment_is_not_called_repaired(fault):
    cluster = filled()
    target = targets(cluster)[0]
    target.remove(1, 2)
    if fault == "read-only":
        target.backend(1).read_only = True
    else:
        target.backend(1).put = lambda *arguments, **options: None
    report = check(cluster, "signatures", repair=True)
    assert [finding.repaired for finding in report.damaged] == [False, True]
    assert "not repaired" in report.damaged[0].problem
    assert (report.exit_code, report.files_at_risk) == (4, ("/big",))


def test_the_most_endangered_stripe_is_repaired_first():
    cluster = filled(files={f"/{n}": random_bytes(1100_000, n) for n in range(3)})
    stripes, order = sorted(targets(cluster), key=lambda each: each.stripe.id), []
    for target in stripes:
        target.remove(0)
    stripes[1].remove(1)
    for backend in cluster.backends:
        backend.put = lambda name, *a, put=backend.put, **k: (
            order.append(name),
            put(name, *a, **k),
        )
    check(cluster, "signatures", repair=True)
    assert sorted(order[:2]) == [stripes[1].stripe.name(0), stripes[1].stripe.name(1)]


@pytest.mark.parametrize("mode", ["perfect", "binary"])
def test_perfect_shares_are_rebuilt_without_forming_the_data(mode, monkeypatch):
    cluster = filled(*LAYOUTS[mode])
    sound, target = contents(cluster), targets(cluster)[0]
    for harm in (lambda: target.remove(0), lambda: [target.rot(i, row=i) for i in range(5)]):
        harm()
        with cluster.open() as volume, monkeypatch.context() as patch:
            patch.setattr(Code, "decode", lambda *arguments: pytest.fail("the data was formed"))
            patch.setattr(volume, "refresh", lambda: False)  # Commits are decoded, of course.
            assert verify(volume, "challenge", repair=True).exit_code == 1
        assert contents(cluster) == sound


def test_checkpoints_are_healed_like_data():
    cluster = filled()
    with cluster.open(write=True) as volume:
        volume.writer.cleaner.collect()
    sound, found = contents(cluster), targets(cluster, Kind.CHECKPOINT)
    assert len(found) >= 2
    for target in found:
        target.recode([4, 5])
    report = check(cluster, "signatures", repair=True)
    assert named(report) == {target.where(index) for target in found for index in (4, 5)}
    assert contents(cluster) == sound


def test_a_checkpoint_is_not_repaired_without_its_digests(tmp_path):
    cluster = filled(state=tmp_path)
    with cluster.open(write=True) as volume:
        volume.writer.cleaner.collect()
    found = targets(cluster, Kind.CHECKPOINT)
    for manifest in (each for each in found if each.stripe.record_bytes):
        manifest.remove(0, 1, 2)
    next(each for each in found if not each.stripe.record_bytes).recode([4, 5])
    before, report = contents(cluster), check(cluster, repair=True)
    assert any("part of the catalog" in finding.problem for finding in report.unrepaired)
    assert contents(cluster) == before


def test_lost_files_are_named_in_snapshots_and_as_text():
    name, data = b"/new\nline \x1b[31m \xff", random_bytes(1100_000)
    cluster = filled(files={name: data})
    target = targets(cluster)[0]
    with cluster.open(write=True) as volume:
        snapshots.create(volume, b"monday")
        write_file(volume, "/copy", data)
        write_file(volume, name, b"other")
    target.remove(0, 1, 2)
    lost = check(cluster, "signatures").files_lost
    assert lost == (r"/.snapshots/monday/new\x0aline \x1b[31m \xff", "/copy")


def test_rot_that_was_found_once_is_repaired_at_any_level(tmp_path):
    cluster = filled(state=tmp_path)
    sound = contents(cluster)
    targets(cluster)[0].rot(5)
    assert check(cluster, "full").exit_code == 4
    assert read_ledger(tmp_path).as_json()["damaged_fragments"] == 1
    assert check(cluster, "signatures").exit_code == 4
    assert check(cluster, "signatures", repair=True).exit_code == 1
    assert read_ledger(tmp_path).as_json()["damaged_fragments"] == 0
    assert contents(cluster) == sound


def test_restoring_a_lost_file_really_writes_it_again(tmp_path):
    cluster = filled(state=tmp_path)
    target = targets(cluster)[0]
    for index in range(3):
        target.rot(index)
    assert check(cluster).files_lost == ("/big",)
    with cluster.open(write=True) as volume:
        recall_damage(volume)
        write_file(volume, "/big", cluster.files["/big"])
        volume.writer.cleaner.collect()
    assert_readable(cluster)
    assert check(cluster).exit_code == 0
    assert read_ledger(tmp_path).damage_records == {}


def test_a_fragment_from_a_copy_that_went_its_own_way_is_replaced_after_a_failed_read():
    cluster = filled()
    target = targets(cluster)[0]
    right, header = target.get(0), parse_header(target.get(0))
    other = dataclasses.replace(header, stripe=replace(header.stripe, salt=bytes(16)))
    payload = bytes(target.stripe.payload_bytes)
    target.set(0, pack_front(other, payload) + payload)
    with cluster.open() as volume:
        volume.damage.note(target.stripe, [0], lost=True)
        assert not verify(volume, "full", repair=True).unrepaired
    assert target.get(0) == right


def test_a_bad_header_is_not_mended_with_a_payload_that_fails_its_digests():
    cluster = filled(Layout("none", 2, 1))
    target = targets(cluster)[0]
    target.remove(1)
    target.lie(0)
    header, payload = parse_header(target.get(0)), target.payload(0)
    header = dataclasses.replace(header, share=b"x" * len(header.share))
    target.set(0, pack_front(header, payload) + payload)
    before = contents(cluster)
    assert check(cluster, repair=True).unrepaired and contents(cluster) == before
