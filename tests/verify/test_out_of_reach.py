"""Fragments that cannot be seen for reasons that are no damage, and backends that hang."""

import threading

import pytest

from backends.protocol import Denied
from backends.stores import Archived
from dispersal.base.world import Threads
from dispersal.catalog.storage import Kind
from tests.support.volumes import random_bytes, write_file
from tests.verify.harm import check, contents, filled, named, targets
from verify import batch_requests
from verify.check import lost_files, verify
from verify.ledger import read_ledger
from verify.passes import tally
from verify.report import ALL_LEVELS


def refuse(target, indices, error):
    for index in indices:
        backend, name = target.backend(index), target.stripe.name(index)

        def get(wanted, *arguments, get=backend.get, name=name, **options):
            if wanted == name:
                raise error
            return get(wanted, *arguments, **options)

        backend.get = get


@pytest.mark.parametrize("level", ALL_LEVELS)
@pytest.mark.parametrize("count", [1, 6])
def test_permission_denied_is_neither_damage_nor_loss(level, count, tmp_path):
    cluster = filled(state=tmp_path)
    sound, target = contents(cluster), targets(cluster)[0]
    refuse(target, range(count), Denied("permission denied"))
    report = check(cluster, level, repair=True)
    assert (report.damaged, report.files_lost, report.files_at_risk) == ((), (), ())
    assert (report.exit_code, len(report.denied)) == (8, count) and report.coverage < 1
    assert contents(cluster) == sound
    facts = read_ledger(tmp_path).as_json()
    assert (facts["damaged_stripes"], facts["oldest_unchecked_s"]) == (0, None)


def test_damage_beside_denied_fragments_is_reported_and_not_called_a_loss(tmp_path):
    cluster = filled(state=tmp_path)
    target = targets(cluster)[0]
    refuse(target, [0, 1], Denied("permission denied"))
    target.remove(2)
    report = check(cluster, repair=True)
    assert (report.exit_code, named(report), report.files_lost) == (4, {target.where(2)}, ())
    assert read_ledger(tmp_path).as_json()["lost_stripes"] == 0


def test_a_backend_that_refuses_us_altogether_is_not_called_offline():
    cluster = filled()
    cluster.backends[3].denied = True
    report = check(cluster)
    assert (report.exit_code, report.damaged) == (8, ())
    assert [found.backend for found in report.denied] == ["memory://3"]


@pytest.mark.parametrize("level", ALL_LEVELS)
def test_archived_fragments_are_named_and_not_written_again(level):
    cluster = filled()
    refuse(targets(cluster)[0], range(3), Archived("is in cold storage"))
    puts = sum(backend.traffic.puts for backend in cluster.backends)
    report = check(cluster, level, repair=True)
    assert report.exit_code == 0 and sum("archived" in note for note in report.notes) == 3
    assert sum(backend.traffic.puts for backend in cluster.backends) == puts


@pytest.mark.parametrize(("call", "level"), [("put", "sample"), ("get", "challenge")])
def test_a_backend_that_hangs_holds_up_no_repair_of_the_others(call, level, monkeypatch):
    monkeypatch.setattr(batch_requests, "READ_STALL_S", 2.0)
    monkeypatch.setattr(batch_requests, "WRITE_STALL_S", 2.0)
    cluster, released = filled(runner=Threads), threading.Event()
    target = targets(cluster)[0]
    sound = target.get(1)
    target.remove(0, 1)
    with cluster.open() as volume:
        setattr(target.backend(0), call, lambda *arguments, **options: released.wait())
        try:
            report = verify(volume, level, repair=True)
        finally:
            released.set()
    assert (target.backend(0).url, "*") in named(report) and target.get(1) == sound


def test_lost_files_are_found_from_listings_and_from_backends_that_are_away():
    cluster = filled(files={f"/{n}": random_bytes(1100_000, n) for n in range(3)})
    gone, thin, _ = sorted(targets(cluster), key=lambda target: target.stripe.id)
    gone.remove(0, 1, 2)
    thin.remove(0, 1)
    with cluster.open() as volume:
        assert lost_files(volume) == ("/0",)
    thin.backend(2).offline = True
    with cluster.open() as volume:
        assert lost_files(volume) == ("/0", "/1")


def two_checkpoints():
    cluster = filled()
    for number in range(2):
        with cluster.open(write=True) as volume:
            write_file(volume, f"/after{number}", b"words")
            volume.writer.cleaner.collect()
    with cluster.open() as volume:
        ids = [each.manifest.stripe.id for each in volume.catalog.checkpoint.kept]
    found = {target.stripe.id: target for target in targets(cluster, Kind.CHECKPOINT)}
    return cluster, *(found[each] for each in ids)


def test_the_earlier_checkpoint_is_checked_and_repaired_too():
    cluster, _, earlier = two_checkpoints()
    sound = contents(cluster)
    earlier.recode([4, 5])
    report = check(cluster, "signatures", repair=True)
    assert (report.exit_code, named(report)) == (1, {earlier.where(4), earlier.where(5)})
    assert contents(cluster) == sound


def test_verify_falls_back_on_the_earlier_checkpoint_and_lists_what_is_lost():
    cluster, newest, _ = two_checkpoints()
    targets(cluster)[0].remove(0, 1, 2)
    newest.remove(0, 1, 2)
    report = check(cluster)
    assert (report.exit_code, report.files_lost) == (4, ("/big",))
    assert any("part of the catalog" in found.problem for found in report.damaged)


def test_findings_past_the_limit_are_counted(monkeypatch):
    monkeypatch.setattr(tally, "MAX_FINDINGS", 2)
    cluster = filled(files={f"/{n}": random_bytes(2000, n) for n in range(6)})
    found = targets(cluster, Kind.COMMIT)
    for target in found:
        target.remove(target.stripe.placement.index(5))
    report = check(cluster, "signatures")
    assert report.exit_code == 4 and len(report.damaged) == 3
    assert f"{len(found) - 2} more" in report.damaged[-1].problem
