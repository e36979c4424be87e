"""Read-only openings that keep up with a writer."""

import pytest

from dispersal.assembly.opening import RolledBack
from dispersal.base.progress import no_progress
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from tests.support import changes
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

DATA = random_bytes(2 << 20)


@pytest.fixture(params=["in memory", "on disk"])
def cluster(request, tmp_path):
    return Cluster(state=tmp_path if request.param == "on disk" else None)


def test_a_follower_sees_each_commit_and_writes_nothing(cluster):
    with cluster.open(write=True) as writer, cluster.open() as follower:
        assert not follower.has_news() and not follower.refresh()
        for content in (b"one", b"two"):
            write_file(writer, "file", content)
            writer.sync()
            puts = sum(backend.traffic.puts for backend in cluster.backends)
            assert follower.has_news() and follower.refresh()
            assert read_file(follower, "file") == content
            assert puts == sum(backend.traffic.puts for backend in cluster.backends)


def test_a_follower_that_slept_through_cleaning_and_a_reshape_starts_from_the_checkpoint(cluster):
    with cluster.open(write=True) as writer, cluster.open() as follower:
        heard = follower.follower.subscribe()
        for k in (3, 2):
            write_file(writer, "file", DATA[k:])
            writer.state.has_other_users = bool
            changes.reshape(writer, k, 3, no_progress)
            assert follower.refresh()
            assert (follower.configuration.layout.k, read_file(follower, "file")) == (k, DATA[k:])
        write_file(writer, "file", b"small")
        writer.sync()
        assert follower.refresh() and read_file(follower, "file") == b"small"
        assert [heard.get() is None for _ in range(heard.qsize())] == [True, True, False]


def test_a_follower_finds_pages_that_cleaning_has_moved_and_raises_no_alarm(cluster):
    with cluster.open(write=True) as writer:
        write_file(writer, "kept", DATA)
        write_file(writer, "gone", DATA[::-1])
        writer.sync()
        with cluster.open() as follower:
            writer.tree.remove(ROOT, b"gone", directory=False)
            writer.writer.cleaner.collect()
            assert read_file(follower, "kept") == DATA
            assert not follower.damage.stripes()


def test_a_follower_leaves_a_commit_that_the_next_writer_dropped(cluster):
    first = cluster.open(write=True)
    write_file(first, "file", b"kept")
    first.sync()
    write_file(first, "file", b"never acknowledged")
    cluster.backends[0].read_only = cluster.backends[1].read_only = True
    with pytest.raises(Refused):
        first.close()
    cluster.backends[0].read_only = cluster.backends[1].read_only = False
    with cluster.open() as follower:
        assert read_file(follower, "file") == b"never acknowledged"
        cluster.backends[2].offline = True
        cluster.open(write=True).close()
        assert follower.refresh() and read_file(follower, "file") == b"kept"
    with cluster.open() as later:
        assert not later.head_status.doubt


def test_a_host_that_has_followed_commits_refuses_to_go_back(tmp_path):
    cluster = Cluster(*LAYOUTS["key"], state=tmp_path)
    copies = [dict(backend.objects) for backend in cluster.backends]
    elsewhere = {"state_directory": lambda volume: None}
    with cluster.open() as follower, cluster.open(write=True, **elsewhere) as writer:
        write_file(writer, "file", b"data")
        writer.sync()
        follower.refresh()
    for backend, objects in zip(cluster.backends, copies, strict=True):
        backend.objects = objects
    with pytest.raises(RolledBack):
        cluster.open()
