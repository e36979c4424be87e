"""A commit that finds no room gives way to the one that deletes its data."""

import pytest

from dispersal.catalog import consistency
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from dispersal.files.dirty import Dirty
from dispersal.files.purging import purge
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

_TABLES = ("inode", "entry", "extent", "page", "stripe", "placement", "meta", "term")


def rows_of(volume):
    return {table: volume.catalog.database.rows(f"SELECT * FROM {table}") for table in _TABLES}


@pytest.mark.parametrize("size", [800_000, 3 << 20], ids=["inside the commit", "in a stripe"])
def test_deleting_what_did_not_fit_lets_the_other_changes_land(size):
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        write_file(volume, "directory/empty", b"")
        write_file(volume, "large", random_bytes(size))
        for backend in cluster.backends:
            backend.capacity_bytes = sum(map(len, backend.objects.values())) + 100_000
        with pytest.raises(Refused):
            volume.sync()
        volume.tree.remove(ROOT, b"large", directory=False)
        for ino in volume.catalog.edits.orphans():
            volume.tree.release(ino)
        list(purge(volume.catalog, Dirty(), volume.sync, 0, volume.world))
        volume.sync()
        written = rows_of(volume)
        with cluster.open() as replayed:
            assert rows_of(replayed) == written
            assert [read_file(replayed, n) for n in ("directory/empty", "large")] == [b"", None]
            assert not list(consistency.problems(replayed.catalog.database))
