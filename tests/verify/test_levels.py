"""What each level catches. The table in docs/checking.md is the one that is tested."""

import functools
from dataclasses import replace
from pathlib import Path

import pytest

from dispersal.catalog.storage import Kind
from dispersal.fragments.fragment import pack_front
from tests.support.volumes import LAYOUTS, random_bytes, write_file
from tests.verify.harm import check, contents, filled, named, restore, targets
from verify.passes import sampling
from verify.report import LEVELS

DOCS = Path(__file__).parents[2] / "docs" / "checking.md"


@functools.cache
def scene():
    cluster = filled()
    early = contents(cluster)
    with cluster.open(write=True) as volume:
        for name, size in (("/later", 1200_000), ("/inline", 300_000)):
            write_file(volume, name, random_bytes(size, size))
            volume.sync()
    return cluster, contents(cluster), early, targets(filled())[0]


def swap(target, index):
    first, second = target.get(index), target.get(index - 1)
    target.set(index, second)
    target.set(index - 1, first)
    return {index, index - 1}


def from_another_stripe(target, index):
    target.set(index, targets(target.cluster, Kind.COMMIT)[-1].get(index))


def from_old_copy(target, index):
    backend = target.backend(index)
    backend.objects = dict(scene()[2][backend.url])


def parity_of_other_data(target, index):
    # On data the one column is of other data than the parity; on parity, the other way round.
    changed = {index} if index >= 4 else {0}
    target.recode(changed)
    return changed


HARMS = {
    "missing fragment": lambda t, i: t.remove(i),
    "empty fragment": lambda t, i: t.set(i, b""),
    "truncated fragment": lambda t, i: t.set(i, t.get(i)[:-1]),
    "lengthened fragment": lambda t, i: t.set(i, t.get(i) + b"\0"),
    "flipped bit in the header": lambda t, i: t.flip(i, 40),
    "flipped bit in the signature table": lambda t, i: t.flip(i, t.stripe.payload_offset - 10),
    "flipped bit in the payload": lambda t, i: t.rot(i),
    "two fragments swapped": swap,
    "fragment of another stripe": from_another_stripe,
    "fragment of another volume": lambda t, i: t.set(i, scene()[3].get(i)),
    "parity computed from other data": parity_of_other_data,
    "payload, checksums and signatures all rewritten": lambda t, i: t.lie(i),
    "payload changed by a crafted signature collision": lambda t, i: t.collide(i),
    "backend restored from an old copy": from_old_copy,
    "read error on the whole fragment": lambda t, i: t.backend(i).unreadable.add(t.stripe.name(i)),
}


@functools.cache
def documented():
    lines = [line.strip("|").split("|") for line in DOCS.read_text().splitlines()]
    rows = [[cell.strip(" `") for cell in line] for line in lines if len(line) == 5]
    assert ["damage", *LEVELS] in rows
    return {row[0]: dict(zip(LEVELS, row[1:], strict=True)) for row in rows if row[0] in HARMS}


@pytest.mark.parametrize("place", ["data", "parity", "commit"])
@pytest.mark.parametrize("harm", HARMS)
def test_each_level_catches_what_the_docs_say(harm, place, monkeypatch):
    cluster, sound, *_ = scene()
    restore(cluster, sound)
    found = targets(cluster, Kind.COMMIT if place == "commit" else Kind.DATA)
    # A commit's parity is not read on opening, which would find the damage for every level.
    target, index = found[0], 1 if place == "data" else 5
    indices = HARMS[harm](target, index) or {index}
    expected = {target.where(each) for each in indices}
    damaged = contents(cluster)
    for level, promise in documented()[harm].items():
        for rows in ([0], []) if level == "sample" else ([],):
            monkeypatch.setattr(sampling.Sample, "rows", lambda self, stripe, rows=rows: rows)
            report = check(cluster, level)
            if promise == "yes" or (promise == "if sampled" and rows):
                assert report.exit_code == 4, level
                assert named(report) == expected or harm.startswith("backend"), level
                assert named(report) >= expected
                assert report.files_at_risk and not report.files_lost
            else:
                assert promise in ("no", "if sampled")
                assert report.exit_code == 0, level
    assert contents(cluster) == damaged
    assert check(cluster, repair=True).exit_code == 1
    assert fragments(contents(cluster)) == fragments(sound)
    assert check(cluster).exit_code == 0


def fragments(saved):
    return {
        (url, name): data
        for url, objects in saved.items()
        for name, data in objects.items()
        if not name.startswith("leases/")
    }


@pytest.mark.parametrize("mode", LAYOUTS)
def test_every_secrecy_mode_is_checked_and_healed(mode):
    cluster = filled(*LAYOUTS[mode])
    sound = contents(cluster)
    for level in LEVELS:
        report = check(cluster, level)
        assert (report.exit_code, report.notes) == (0, ())
        # A sample of so small a volume may draw every row.
        assert level == "sample" or (report.coverage == 1) == (level != "signatures")
    for kind in (Kind.DATA, Kind.COMMIT):
        target = targets(cluster, kind)[0]
        for index in (0, target.stripe.layout.width - 1):
            for level, harm in [
                ("signatures", target.lie),
                ("signatures", target.remove),
                ("challenge", target.rot),
                ("full", target.lie),
            ]:
                harm(index)
                report = check(cluster, level, repair=True)
                assert (report.exit_code, named(report)) == (1, {target.where(index)})
                assert contents(cluster) == sound


def test_a_liar_is_located_from_signatures():
    cluster = filled()
    targets(cluster)[0].lie(2, row=3)
    (finding,) = check(cluster, "signatures").damaged
    assert "located by its signatures" in finding.problem


@pytest.mark.parametrize("second", ["offline", "liar"])
def test_where_signatures_cannot_say_digests_do(second):
    cluster = filled()
    target = targets(cluster)[0]
    target.lie(2)
    if second == "offline":
        target.backend(5).offline = True
    else:
        target.lie(4, skip=900)
    report = check(cluster, "signatures")
    blamed = [found for found in report.damaged if found.object != "*"]
    assert {f.object[-2:] for f in blamed} == ({"02"} if second == "offline" else {"02", "04"})
    assert all("could not say who was wrong" in found.problem for found in blamed)


def test_parity_that_frames_a_sound_fragment_is_what_gets_replaced():
    cluster = filled()
    sound, target = contents(cluster), targets(cluster)[0]
    target.recode([4, 5])
    shares = {index: target.payload(index) for index in range(6)}
    assert target.coder.code.locate(shares) == {0}
    report = check(cluster, "signatures", repair=True)
    assert named(report) == {target.where(4), target.where(5)}
    assert contents(cluster) == sound


def test_only_full_sees_a_stripe_that_is_coherent_and_wrong():
    cluster = filled()
    targets(cluster)[0].recode(range(6))
    assert [check(cluster, level).exit_code for level in LEVELS] == [0, 0, 0, 4]
    assert check(cluster).files_lost == ("/big",)


@pytest.mark.parametrize("kind", [Kind.DATA, Kind.COMMIT])
def test_a_wrong_key_share_is_located_and_healed(kind):
    cluster = filled()
    sound, target = contents(cluster), targets(cluster, kind)[0]
    header = replace(target.coder.header(1), share=bytes(32))
    target.set(1, pack_front(header, target.payload(1)) + target.payload(1))
    report = check(cluster, "signatures", repair=True)
    assert [(f.backend, f.object, f.problem) for f in report.damaged] == [
        (*target.where(1), "has a wrong key share")
    ]
    assert contents(cluster) == sound
