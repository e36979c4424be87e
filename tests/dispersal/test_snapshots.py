"""Snapshots against a model that copies everything."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.catalog.view import ROOT, VERSIONED
from tests.simulation.oracles.model import EMPTY, PAGE, Model, check_counts, state_of
from tests.simulation.world.volumes import small_volumes
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

STEPS = st.sampled_from(["change"] * 3 + ["snapshot"] * 2 + ["attribute", "clean", "remount"])


@given(st.lists(STEPS, min_size=15, max_size=30), st.randoms(use_true_random=True))
def test_snapshots_keep_their_state_and_give_everything_back_once_deleted(steps, random):
    cluster, model = Cluster(page_bytes=PAGE), Model(EMPTY, random)
    attributes = {None: None}
    with small_volumes():
        volume = cluster.open(write=True)
        for step in steps:
            if step == "attribute":
                attributes[None] = random.randbytes(4)
                volume.catalog.edits.set_xattr(ROOT, b"user.a", attributes[None])
            elif step == "clean":
                volume.writer.cleaner.collect()
            elif step == "remount":
                volume.close()
                volume = cluster.open(write=True)
            else:
                getattr(model, step)(volume)
            names = [None, *model.now.snapshots]
            attributes = {name: attributes.get(name, attributes[None]) for name in names}
            assert state_of(volume) == model.now
            assert {name: volume.view(name).xattr(ROOT, b"user.a") for name in names} == attributes
        for name in model.now.snapshots:
            snapshots.delete(volume, name)
        volume.writer.cleaner.collect()
        check_counts(volume)
        assert state_of(volume).files == model.now.files
        for table in VERSIONED:
            assert not volume.catalog.database.rows(f"SELECT * FROM old_{table}")
        volume.close()


def test_a_snapshot_costs_only_what_changes_after_it():
    cluster, data = Cluster(), random_bytes(10 << 20)
    with cluster.open(write=True) as volume:
        for number in range(500):
            write_file(volume, f"small{number}", b"%d" % number)
        write_file(volume, "file", data)
        volume.sync()
        before = cluster.stored_bytes()
        snapshots.create(volume, b"then")
        assert cluster.stored_bytes() - before < 4096
        write_file(volume, "file", b"changed", offset=5 << 20)
        volume.sync()
        assert cluster.stored_bytes() - before < 2 * 65536
        volume.tree.remove(ROOT, b"file", directory=False)
        volume.writer.cleaner.collect()
        assert read_file(volume, "file", b"then") == data
        snapshots.delete(volume, b"then")
        volume.writer.cleaner.collect()
    assert cluster.stored_bytes() < 1 << 20


@pytest.mark.parametrize("name", [b"", b"..", b"a/b", b"a,b", b"x" * 256, b"taken"])
def test_a_bad_or_taken_name_is_refused(name):
    with Cluster().open(write=True) as volume:
        snapshots.create(volume, b"taken")
        with pytest.raises(StrewfsError, match="name"):
            snapshots.create(volume, name)
        with pytest.raises(StrewfsError, match="no snapshot"):
            snapshots.delete(volume, b"other")
