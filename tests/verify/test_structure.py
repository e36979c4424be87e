"""Labels, the catalog, leftovers, backends that are away, and checking beside a writer."""

import threading

import msgspec
import pytest

from dispersal.admin import snapshots
from dispersal.base.progress import Cancelled
from dispersal.base.world import Threads
from dispersal.catalog.storage import Kind
from dispersal.catalog.view import ROOT
from dispersal.fragments.fragment import fragment_name
from tests.support.volumes import LAYOUTS, random_bytes, write_file
from tests.verify.harm import check, contents, filled, flipped, named, targets
from verify import batch_requests
from verify.check import verify
from verify.report import LEVELS


@pytest.mark.parametrize("harm", ["missing", "rotten"])
def test_a_label_is_healed(harm):
    cluster = filled()
    sound, backend = contents(cluster), cluster.backends[2]
    (name,) = (name for name in backend.objects if name.startswith("labels/"))
    old = backend.objects.pop(name)
    if harm == "rotten":
        backend.objects[name] = flipped(old, 30)
    report = check(cluster, "signatures")
    assert (report.exit_code, named(report)) == (4, {(backend.url, "label")})
    assert check(cluster, "signatures", repair=True).exit_code == 1
    assert contents(cluster) == sound


@pytest.mark.parametrize("level", LEVELS)
def test_an_empty_place_is_one_finding_and_is_never_written_to(level):
    cluster = filled()
    cluster.backends[1].objects.clear()
    report = check(cluster, level, repair=True)
    assert (report.exit_code, named(report)) == (4, {("memory://1", "*")})
    assert report.files_at_risk == ("/big", "/dir/small")
    assert report.coverage < 0.84
    assert not cluster.backends[1].objects


@pytest.mark.parametrize("level", ["sample", "full"])
def test_a_backend_that_hangs_is_given_up_on(level, monkeypatch):
    monkeypatch.setattr(batch_requests, "READ_STALL_S", 1.0)
    cluster, released = filled(runner=Threads), threading.Event()
    with cluster.open() as volume:
        cluster.backends[3].get = lambda *arguments, **options: released.wait()
        try:
            report = verify(volume, level)
        finally:
            released.set()
    assert ("memory://3", "*") in named(report)
    assert "no answer" in report.damaged[0].problem


def test_orphans_and_foreign_files_are_notes():
    cluster = filled()
    cluster.backends[0].objects[fragment_name(0x7777, 0, False)] = b"left by a crash"
    cluster.backends[1].objects["stripes/notes.txt"] = b"someone's"
    before, report = contents(cluster), check(cluster, repair=True)
    assert report.exit_code == 0
    assert ["orphans (1" in report.notes[0], "not strewfs's (1" in report.notes[1]] == [True] * 2
    assert contents(cluster) == before


def lived_in():
    cluster = filled(page_bytes=4096)
    with cluster.open(write=True) as volume:
        ino = write_file(volume, "/dir/deep/twin", cluster.files["/dir/small"])
        volume.tree.link(ino, ROOT, b"hard")
        snapshots.create(volume, b"old")
        write_file(volume, "/big", b"changed", offset=5)
        volume.sync()
        write_file(volume, "/big", b"short")
    return cluster


@pytest.mark.parametrize(
    ("sql", "complaint"),
    [
        ("SELECT 1", None),
        ("UPDATE page SET refs = refs + 1 WHERE id = 3", "count of references"),
        ("UPDATE page SET refs = refs + 1 - 2 * (id = 4) WHERE id IN (3, 4)", "of references"),
        ("DELETE FROM page WHERE id = 3", "count of references"),
        ("UPDATE page SET stripe = 5 WHERE id = 3", "hold pages are unknown"),
        ("UPDATE stripe SET live_bytes = live_bytes + 1 WHERE kind = 0", "live bytes"),
        ("UPDATE inode SET pages = 7 WHERE size = 5", "count of pages"),
        ("INSERT INTO extent VALUES (9999, 0, 1, 1)", "belong to no file"),
        ("UPDATE entry SET ino = 9999 WHERE name = CAST('big' AS BLOB)", "named and do not exist"),
        ("UPDATE entry SET parent = ino WHERE name = CAST('big' AS BLOB)", "not directories"),
        ("INSERT INTO xattr VALUES (9999, 'a', 'b', 1)", "attributes and do not exist"),
        ("DELETE FROM entry WHERE name = CAST('hard' AS BLOB)", "count of links"),
        ("UPDATE inode SET nlink = 9 WHERE ino = 1", "subdirectories"),
        ("DELETE FROM stripe WHERE id = (SELECT max(id) FROM stripe WHERE kind = 1)", "newest"),
    ],
)
def test_a_catalog_that_contradicts_itself_is_damage(sql, complaint):
    with lived_in().open() as volume:
        volume.catalog.database.rows(sql)
        report = verify(volume, "signatures")
    problems = [found.problem for found in report.damaged if found.object == "catalog"]
    assert any(complaint in problem for problem in problems) if complaint else not report.damaged


def test_a_lost_newest_commit_is_damage():
    cluster = filled()
    max(targets(cluster, Kind.COMMIT), key=lambda target: target.stripe.id).remove(0, 1, 2)
    report = check(cluster, repair=True)
    assert report.exit_code == 4
    assert "--accept-loss" in report.damaged[0].problem


def test_a_commit_that_a_crash_cut_short_is_a_note():
    cluster = filled()
    volume = cluster.open(write=True)
    write_file(volume, "/last", b"words")
    volume.sync()
    volume.abandon()
    sound = contents(cluster)
    max(targets(cluster, Kind.COMMIT), key=lambda target: target.stripe.id).remove(3)
    report = check(cluster)
    assert (report.exit_code, len(report.notes)) == (0, 1)
    assert check(cluster, repair=True).exit_code == 0
    assert contents(cluster) == sound


@pytest.mark.parametrize("level", LEVELS)
def test_stripes_that_cleaning_frees_meanwhile_raise_no_alarm(level):
    cluster = filled()
    with cluster.open() as stale, cluster.open(write=True) as writer:
        write_file(writer, "/big", random_bytes(1100_000, 9))
        writer.writer.cleaner.collect()
        before = contents(cluster)
        report = verify(stale, level, repair=True)
        assert (report.exit_code, report.files_at_risk, report.files_lost) == (0, (), ())
        assert contents(cluster) == before


def test_a_writers_unsent_stripes_raise_no_alarm():
    cluster = filled()
    with cluster.open(write=True) as volume:
        for backend in cluster.backends:
            backend.read_only = True
        write_file(volume, "/waiting", random_bytes(500_000, 5))
        volume.writer.stager.stage_all()
        with volume.catalog.lock:
            volume.writer.packer.seal()
        assert verify(volume, "full").exit_code == 0
        for backend in cluster.backends:
            backend.read_only = False


def test_commits_on_a_removed_backend_are_no_damage():
    cluster = filled(*LAYOUTS["pool"], files={"/small": b"inline"})
    with cluster.open(write=True) as volume:
        volume.reconfigure(
            lambda present: msgspec.structs.replace(present, seats=present.seats[1:])
        )
    report = check(cluster)
    assert (report.exit_code, report.coverage) == (0, 1)


def test_a_cancelled_repair_is_finished_by_the_next():
    cluster = filled(files={f"/{n}": random_bytes(2000, n) for n in range(12)})
    sound = contents(cluster)
    for target in targets(cluster, Kind.COMMIT):
        target.remove(5)

    def cancel(task, done, total):
        if task == "repairing":
            raise Cancelled

    with pytest.raises(Cancelled):
        check(cluster, repair=True, progress=cancel)
    assert check(cluster, repair=True).exit_code == 1
    assert contents(cluster) == sound
