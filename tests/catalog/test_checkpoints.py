"""Two checkpoints: each the state that it names, each enough, and each costing what changed."""

import random

import pytest

from dispersal.catalog.database import CatalogFailed
from dispersal.catalog.storage import Kind
from dispersal.commits.checkpoint import StoredCheckpoint
from dispersal.commits.checkpoint_index import ChunkIndex
from dispersal.commits.checkpoint_writer import CheckpointWriter
from tests.catalog.catalogs import (
    add_noise,
    assert_noise,
    bytes_read,
    checkpoint,
    remove,
    stripes_of,
)
from tests.support.volumes import Cluster, random_bytes, read_file, write_file


def with_two_checkpoints():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        add_noise(volume, 4)
        for content in (b"first", b"second", b"third"):
            write_file(volume, "file", content)
            checkpoint(volume)
            volume.writer.cleaner.tidy()
            volume.writer.cleaner.reaper.reap(0)
        write_file(volume, "file", b"newest")
        return cluster, [stripes_of(volume, each) for each in volume.catalog.checkpoint.kept]


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("part", [slice(0, 1), slice(1, 2), slice(None)])
def test_losing_one_checkpoint_loses_nothing(which, part):
    cluster, stripes = with_two_checkpoints()
    for stripe in stripes[which][part]:
        remove(cluster, stripe)
    with cluster.open(write=True) as volume:
        assert (volume.admission.closed, read_file(volume, "file")) == ("", b"newest")
        assert_noise(volume, 4)


def test_a_checkpoint_on_top_of_one_with_a_lost_node_is_written_whole():
    cluster, stripes = with_two_checkpoints()
    remove(cluster, stripes[1][-1])
    with cluster.open(write=True) as volume:
        checkpoint(volume)
        for stripe in stripes_of(volume, volume.catalog.checkpoint.earlier):
            remove(cluster, stripe)
    with cluster.open() as volume:
        assert_noise(volume, 4)


def test_an_image_of_another_commit_is_never_published():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        stale = volume.catalog.database.freeze()
        write_file(volume, "file", b"data")
        volume.sync()
        committer, before = volume.writer.committer, cluster.stored_bytes()
        with pytest.raises(CatalogFailed, match="not the state of commit"):
            committer.write_checkpoint(stale, committer.acknowledged, lambda stripe: True)
        assert (volume.catalog.checkpoint, cluster.stored_bytes()) == (None, before)


def test_a_checkpoint_of_the_wrong_state_is_passed_over(monkeypatch):
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        stale = volume.catalog.database.freeze()
        write_file(volume, "file", b"data")
        checkpoint(volume)
        monkeypatch.setattr(CheckpointWriter, "_require_state_of", lambda *_: None)
        committer = volume.writer.committer
        committer._checkpoints.write(stale, committer.acknowledged, lambda s: True, both=False)
    with cluster.open() as volume:
        assert (volume.head_status.doubt, read_file(volume, "file")) == ("", b"data")


@pytest.mark.parametrize("fault", [lambda changes: b"", lambda changes: changes[:-3] + b"T\xff"])
def test_a_bad_commit_costs_only_what_came_after_the_last_good_one(monkeypatch, fault):
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"good")
        checkpoint(volume)
        write_file(volume, "file", b"bad")
        real = volume.catalog.database.end_journal
        with monkeypatch.context() as patch:
            patch.setattr(volume.catalog.database, "end_journal", lambda: fault(real()))
            volume.sync()
    with cluster.open(write=True) as volume:
        assert "--accept-loss" in volume.admission.closed
        assert read_file(volume, "file") == b"good"
    with cluster.open(write=True, accept_loss=True) as volume:
        write_file(volume, "more", b"more")
    with cluster.open() as volume:
        assert [read_file(volume, name) for name in ("file", "more")] == [b"good", b"more"]


def test_a_checkpoint_reads_only_what_changed():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        add_noise(volume, 100)
        checkpoint(volume)
        write_file(volume, "noise7", b"changed")
        before = bytes_read(cluster)
        checkpoint(volume)
        assert bytes_read(cluster) - before < 60_000


def test_under_churn_both_checkpoints_stay_exact_apart_and_compact():
    cluster, source = Cluster(), random.Random(0)
    with cluster.open(write=True) as volume:
        catalog, index = volume.catalog, ChunkIndex(volume.reader)
        add_noise(volume, 12)
        for turn in range(30):
            for number in source.sample(range(12), source.choice([0, 1, 1, 5])):
                ino = write_file(volume, f"noise{number}", b"")
                noise = random_bytes(source.choice([10, 60_000]), turn * 12 + number)
                catalog.edits.set_xattr(ino, b"user.noise", noise)
            checkpoint(volume, shrink=turn % 7 == 6)
            used = []
            for kept in catalog.checkpoint.kept:
                stored = StoredCheckpoint.open(volume.reader, kept)
                chunks = [chunk for _, part in stored.walk() for chunk in part.values()]
                assert len(stored.frames(chunks)) == len(chunks)
                used.append({keyed.stripe.id for keyed in stored.manifest.stripes})
                for stripe_id in used[-1]:
                    inside = {(c.offset, c.stored) for c in chunks if c.stripe_id == stripe_id}
                    indexed = index.chunks_in(catalog.checkpoint, stripe_id)
                    assert inside <= {(c.offset, c.stored) for c in indexed}
                    live_bytes = catalog.storage.stripe(stripe_id).live_bytes
                    assert live_bytes == sum(stored for _, stored in inside)
            assert not used[0] & used[1] and max(map(len, used)) <= 10
            rows = [row for row in catalog.storage.of_kind(Kind.CHECKPOINT) if row.live_bytes]
            sizes = sum(row.keyed.stripe.payload_bytes * 4 for row in rows)
            assert sizes < 1.5 * sum(row.live_bytes for row in rows) + 140_000
        expected = catalog.database.rows("SELECT * FROM xattr")
    with cluster.open() as volume:
        assert volume.catalog.database.rows("SELECT * FROM xattr") == expected
        assert volume.catalog.database.value("PRAGMA integrity_check") == "ok"
