"""Where a pool puts its stripes, and how it finds its work without reading every row."""

from functools import partial

import pytest

from backends.protocol import Full
from dispersal.admin.rebalancing import fair_shares, rebalance
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.catalog.shapes import bytes_by_slot, totals
from dispersal.catalog.storage import Kind
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from dispersal.members import failure_domains
from dispersal.upkeep import survey
from tests.support import changes
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

FILES = {f"file{number}": random_bytes(1 << 17, number) for number in range(24)}


@pytest.fixture(autouse=True)
def small_stripes(monkeypatch):
    monkeypatch.setattr("dispersal.stripes.write._FRAGMENT_BYTES", 1 << 16)
    monkeypatch.setattr("dispersal.commits.committer.INLINE_BYTES", 0)
    monkeypatch.setattr("dispersal.upkeep.compaction.TINY_BYTES", 1 << 12)


def fill(volume):
    for path, data in FILES.items():
        write_file(volume, path, data)
    volume.sync()


def test_a_pool_keeps_a_stripe_off_backends_that_fail_together():
    cluster = Cluster(Layout("keyless", 2, 1), 6)
    for backend, domain in zip(cluster.backends, "aaaabc", strict=True):
        backend.domain = f"disk {domain}"
    with cluster.open(write=True) as volume:
        fill(volume)
        for row in volume.catalog.storage.of_kind(Kind.DATA):
            assert {4, 5} < set(row.keyed.stripe.placement)
        [warning] = failure_domains.fatal_ones(volume.backend_set)
        assert "disk a" in warning and "would lose it" in warning


def test_rebalancing_evens_a_pool_out_across_an_interruption_and_then_moves_nothing():
    def cancel_midway(task, done, total):
        if task == "moving data" and done > total / 3:
            raise Cancelled

    cluster = Cluster(Layout("keyless", 2, 1))
    with cluster.open(write=True) as volume:
        fill(volume)
        for url in ("memory://3", "memory://4"):
            changes.add_backend(volume, url, cluster.listed)
        with pytest.raises(Cancelled):
            rebalance(volume, cancel_midway)
    with cluster.open(write=True) as volume:
        assert rebalance(volume, no_progress) > 0
        held = bytes_by_slot(volume.catalog.storage.shapes())
        assert max(held.values()) < 1.2 * min(held[slot] for slot in range(5))
        assert rebalance(volume, no_progress) == 0
    cluster.backends[0].offline = True
    with cluster.open() as volume:
        assert all(read_file(volume, path) == data for path, data in FILES.items())


def test_no_backend_is_to_hold_more_than_one_fragment_of_each_stripe():
    assert fair_shares({0: 900, 1: 100, 2: 100, 3: 100}, 300, 2) == {0: 150, 1: 50, 2: 50, 3: 50}


def test_the_running_totals_equal_a_count_of_all_rows_for_writer_and_follower():
    cluster = Cluster(Layout("keyless", 2, 1), 4)
    with cluster.open(write=True) as volume, cluster.open() as follower:
        for step in (
            lambda: fill(volume),
            lambda: volume.tree.remove(ROOT, b"file3", directory=False),
            volume.writer.collect,
            lambda: changes.reshape(volume, 2, 2, no_progress),
        ):
            step()
            volume.sync()
            follower.refresh()
            for storage in (volume.catalog.storage, follower.catalog.storage):
                stripes = [row.keyed.stripe for row in storage.stripes()]
                assert storage.shapes() == totals(stripes)
                assert storage.stored_bytes() == sum(stripe.stored_bytes for stripe in stripes)


def test_a_survey_in_small_pages_finds_exactly_what_is_missing_and_left_over(monkeypatch):
    monkeypatch.setattr(survey, "PAGE_ENTRIES", 3)
    cluster = Cluster(Layout("keyless", 2, 1))
    for turn in range(3):
        with cluster.open(write=True) as volume:
            write_file(volume, f"file{turn}", random_bytes(1 << 20, turn))
    objects = cluster.backends[1].objects
    names = sorted(name for name in objects if name.startswith("stripes/"))
    for name in names[::5]:
        del objects[name]
    objects[leftover := names[9][:-7] + "03ff.01"] = b"left over"
    with cluster.open() as volume:
        online = volume.backend_set.online()
        orphans = survey.Survey(volume.catalog, volume.reader, online).everything()
        assert [each.entry.name for each in orphans] == [leftover]
        found = [s.name(i) for s in volume.damage.stripes() for i in volume.damage.of(s.id)]
        assert sorted(found) == names[::5]


def test_a_pool_with_two_full_disks_opens_after_a_crash():
    cluster = Cluster(Layout("keyless", 2, 2), 5)
    crashed = cluster.open(write=True)
    cluster.backends[4].offline = True
    fill(crashed)
    crashed.abandon()
    cluster.backends[4].offline = False
    for backend in cluster.backends[:2]:
        backend.capacity_bytes = sum(map(len, backend.objects.values())) + 700
    with cluster.open(write=True, take_over=True) as volume:
        assert volume.writer is not None and read_file(volume, "file0") == FILES["file0"]


def test_a_checkpoint_that_fails_does_not_stop_a_pool_that_can_commit():
    cluster = Cluster(Layout("keyless", 2, 2), 5)

    def without_stripes(put, name, parts, **options):
        if name.startswith("stripes/"):
            raise Full("over its quota")
        put(name, parts, **options)

    with cluster.open(write=True) as volume:
        for backend in cluster.backends[:2]:
            backend.put = partial(without_stripes, backend.put)
        with pytest.raises(Refused, match="over its quota"):
            for _ in range(5):
                volume.writer.revive()
                volume.writer.rewrite_checkpoints()
        write_file(volume, "after", b"")
