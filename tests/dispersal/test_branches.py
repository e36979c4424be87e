"""Disks of two branches are told apart when they meet, and neither is changed for the other."""

import contextlib

import pytest

from dispersal.base import configuration
from dispersal.base.layout import Layout
from dispersal.configuring.branches import Split
from tests.support.changes import add_backend, replace_backend
from tests.support.volumes import Cluster, read_file, write_file
from verify.check import verify


def write(cluster, *texts, is_killed=False):
    volume = cluster.open(write=True, take_over=True)
    for text in texts:
        write_file(volume, "f", text)
        volume.sync()
    volume.abandon() if is_killed else volume.close()


def contents(cluster):
    return [dict(backend.objects) for backend in cluster.backends]


def put_back(cluster, saved):
    for backend, objects in zip(cluster.backends, saved, strict=True):
        backend.objects = dict(objects)


def branch_off(cluster, saved, openings):
    """What becomes of `saved` at the very same places. The disks are left as they were."""
    original = contents(cluster)
    put_back(cluster, saved)
    for _ in range(openings):
        write(cluster, b"practice")
    branch = contents(cluster)
    put_back(cluster, original)
    return branch


def assert_never_merged(cluster, foreign):
    """Backend 0 gives way to `foreign`."""
    cluster.backends[0].objects, others = dict(foreign), contents(cluster)[1:]
    with contextlib.suppress(Split):
        with cluster.open(write=True, take_over=True) as volume:
            assert read_file(volume, "f") == b"true"
            assert "another branch" in volume.backend_set.describe_faults()
            volume.writer.collect()
        with cluster.open() as volume:
            verify(volume, "full", repair=True)
        assert cluster.backends[0].objects == foreign
        return "set aside"
    assert contents(cluster) == [foreign, *others]
    return "refused"


SHAPES = pytest.mark.parametrize(
    ("layout", "outcome"),
    [(Layout("keyless", 1, 1), "refused"), (Layout("keyless", 2, 2), "set aside")],
)


@SHAPES
@pytest.mark.parametrize(("ours", "theirs"), [(1, 1), (1, 7), (7, 1)])
def test_however_far_each_has_gone(layout, outcome, ours, theirs, monkeypatch):
    monkeypatch.setattr(configuration, "MAX_ANCESTORS", 4)
    cluster = Cluster(layout)
    branch = branch_off(cluster, contents(cluster), theirs)
    for _ in range(ours):
        write(cluster, b"true")
    assert assert_never_merged(cluster, branch[0]) == outcome


@SHAPES
@pytest.mark.parametrize("is_killed", [False, True])
def test_where_the_copy_was_taken_under_a_writer_that_went_on(layout, outcome, is_killed):
    cluster = Cluster(layout)
    volume = cluster.open(write=True)
    saved = contents(cluster)
    for text in (b"nearly", b"true"):
        write_file(volume, "f", text)
        volume.sync()
    volume.abandon() if is_killed else volume.close()
    assert assert_never_merged(cluster, branch_off(cluster, saved, 1)[0]) == outcome


@SHAPES
@pytest.mark.parametrize("has_replaced", [False, True])
def test_where_only_the_copy_has_been_used_since_and_lay_elsewhere(layout, outcome, has_replaced):
    cluster = Cluster(layout)
    write(cluster, b"true")
    urls = cluster.file.backends
    for url in urls:
        cluster.place(f"{url}-copy").objects = dict(cluster.places[url].objects)
    cluster.save([f"{url}-copy" for url in urls])
    write(cluster, b"practice")
    with cluster.open(write=True) as volume:
        for member in volume.backend_set.members[1:] if has_replaced else ():
            replace_backend(volume, member, f"{member.url}-new", cluster.listed)
    cluster.save(urls)
    assert assert_never_merged(cluster, cluster.places[f"{urls[0]}-copy"].objects) == outcome


@pytest.mark.parametrize("openings", [1, 2])
def test_a_disk_that_is_swapped_under_a_writer_counts_for_no_commit(openings):
    cluster = Cluster(Layout("keyless", 2, 2))
    branch = branch_off(cluster, contents(cluster), openings)
    with cluster.open(write=True) as volume:
        cluster.backends[0].objects = dict(branch[0])
        write_file(volume, "f", b"true")
        volume.sync()
        volume.writer.collect()
        assert "another branch" in volume.backend_set.describe_faults()
    assert branch[0].items() <= cluster.backends[0].objects.items()


def test_a_replacement_forced_on_stale_disks_does_not_outvote_one_that_has_later_files():
    cluster = Cluster(Layout("keyless", 2, 3))
    for index, backend in enumerate(cluster.backends):
        backend.offline = index >= 3
    write(cluster, b"later")
    for index, backend in enumerate(cluster.backends):
        backend.offline = index < 3
    with cluster.open() as volume:
        old = volume.backend_set.by_slot[0]
        assert "keep them" in replace_backend(volume, old, "memory://new", cluster.listed)[0]
    cluster.backends[1].offline = False
    with pytest.raises(Split):
        cluster.open()


def test_a_disk_that_was_only_away_or_put_back_is_no_branch():
    cluster = Cluster(Layout("keyless", 1, 2))
    backup = contents(cluster)[0]
    write(cluster, b"one", b"two", is_killed=True)
    cluster.backends[1].offline = True
    write(cluster, b"true")
    cluster.backends[1].offline, cluster.backends[0].objects = False, backup
    with cluster.open(write=True) as volume:
        assert read_file(volume, "f") == b"true" and len(volume.backend_set.writable()) == 3


def test_a_cached_listing_does_not_hide_the_label_of_a_later_writer(monkeypatch):
    cluster = Cluster()
    for backend in cluster.backends:
        cached = {"labels/": backend.list("labels/")}
        backend.stale = lambda prefix, *rest, true=backend.list, c=cached: (
            c.get(prefix) or true(prefix, *rest)
        )
    write(cluster, b"true")
    for backend in cluster.backends:
        monkeypatch.setattr(backend, "list", backend.stale)
    with cluster.open() as volume:
        assert read_file(volume, "f") == b"true" and not volume.backend_set.describe_faults()


def test_a_head_whose_configuration_is_lost_is_in_doubt():
    cluster = Cluster(Layout("keyless", 2, 1))
    old = contents(cluster)
    with cluster.open(write=True) as volume:
        add_backend(volume, "memory://3", cluster.listed)
    cluster.places["memory://3"].offline = True
    for backend, objects in zip(cluster.backends, old, strict=True):
        kept = {name: data for name, data in backend.objects.items() if name[:2] != "la"}
        backend.objects = kept | {name: data for name, data in objects.items() if name[:2] == "la"}
    with cluster.open(write=True) as volume:
        assert volume.writer is None and "labels cannot be read" in volume.head_status.doubt
