"""Pools, and changing the backends or the code of a volume."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from backends.protocol import StrewfsError
from dispersal.base.layout import Layout
from dispersal.base.progress import no_progress
from dispersal.base.world import Threads
from dispersal.commits.admission import Refused
from dispersal.members.label import identify
from dispersal.members.roster import TooFewBackends
from dispersal.upkeep import cleaner
from tests.support import changes
from tests.support.volumes import Cluster, ListedInMemory, random_bytes, read_file, write_file

MIB = 1 << 20
FILES = {f"file{number}": random_bytes(100_000 + number, number) for number in range(4)}


class Killed(BaseException):
    pass


def filled(*layout, **options):
    cluster = Cluster(*layout, **options)
    with cluster.open(write=True) as volume:
        for path, data in FILES.items():
            write_file(volume, path, data)
            volume.sync()
    return cluster


def assert_survives(cluster, count, files=FILES):
    for lost in itertools.combinations(cluster.file.backends, count):
        for url, place in cluster.places.items():
            place.offline = url in lost
        with cluster.open() as volume:
            assert not volume.head_status.doubt
            assert all(read_file(volume, path) == data for path, data in files.items())
    for place in cluster.places.values():
        place.offline = False


def kill_when_moving(after):
    calls = itertools.count()

    def progress(phase, done, total):
        if phase == "moving data" and next(calls) == after:
            raise Killed

    return progress


def test_a_pool_of_unequal_backends_fills_by_free_space_and_survives_any_two(monkeypatch):
    monkeypatch.setattr("dispersal.stripes.write._FRAGMENT_BYTES", 1 << 16)
    monkeypatch.setattr("dispersal.commits.committer.INLINE_BYTES", 0)
    cluster, files = Cluster(Layout("keyless", 2, 2), 6), {}
    for backend, size in zip(cluster.backends, [4, 4, 2, 2, 2, 2], strict=True):
        backend.capacity_bytes = size * MIB
    with cluster.open(write=True) as volume, pytest.raises(Refused, match="full"):
        for number in range(100):
            write_file(volume, f"file{number}", data := random_bytes(2 << 16, number))
            files[f"file{number}"] = data
            volume.sync()
            volume.writer.measure_room()
    assert all(each.space().free_bytes < each.capacity_bytes / 4 for each in cluster.backends)
    assert_survives(cluster, 2, files)


@pytest.mark.parametrize("size", [2 * MIB, 36 * MIB])
def test_a_pool_writes_on_when_two_backends_of_a_stripe_fail_unnoticed(size):
    cluster, data = Cluster(Layout("keyless", 3, 2), 8, runner=Threads), random_bytes(size)
    with cluster.open(write=True) as volume:
        cluster.backends[2].offline = cluster.backends[3].offline = True
        write_file(volume, "file", data)
    cluster.backends[5].offline = True
    with cluster.open() as volume:
        assert read_file(volume, "file") == data


def test_four_plus_two_becomes_six_plus_three_under_load_and_then_any_three_may_go():
    cluster, files = filled(runner=Threads), dict(FILES)

    def grow():
        for number in (6, 7, 8):
            changes.add_backend(volume, f"memory://{number}", cluster.listed)
        changes.reshape(volume, 6, 3, no_progress)

    with cluster.open(write=True, cache_bytes=0) as volume, ThreadPoolExecutor(1) as pool:
        growing, turn = pool.submit(grow), 0
        while not growing.done():
            turn += 1
            files["busy"] = random_bytes(30_000, -turn)
            write_file(volume, "busy", files["busy"])
            volume.sync()
            assert all(read_file(volume, path) == data for path, data in files.items())
        growing.result()
    assert_survives(cluster, 3, files)
    for place in list(cluster.places.values())[:4]:
        place.offline = True
    with pytest.raises(TooFewBackends, match="6 of the 9"):
        cluster.open()


def test_a_killed_reshape_is_finished_by_running_it_again(monkeypatch):
    monkeypatch.setattr(cleaner, "_ROUND_BYTES", 1)
    cluster = filled()
    volume = cluster.open(write=True)
    with pytest.raises(Killed):
        changes.reshape(volume, 3, 3, kill_when_moving(after=2))
    volume.abandon()
    assert_survives(cluster, 2)
    with cluster.open(write=True, take_over=True) as volume:
        changes.reshape(volume, 3, 3, no_progress)
    assert_survives(cluster, 3)


@pytest.mark.parametrize("dead", [False, True])
def test_a_killed_removal_is_finished_by_running_it_again(dead):
    cluster = filled(Layout("keyless", 4, 2), 7)
    leaving = cluster.backends[2]
    leaving.objects["photos/mine.jpg"] = b"foreign"
    leaving.offline = dead
    volume = cluster.open(write=True)
    with pytest.raises(Killed):
        member = volume.backend_set.by_slot[2]
        changes.remove_backend(volume, member, cluster.listed, kill_when_moving(after=1))
    volume.abandon()
    with cluster.open(write=True, take_over=True) as volume:
        changes.remove_backend(volume, volume.backend_set.by_slot[2], cluster.listed, no_progress)
    assert leaving.url not in cluster.file.backends
    assert dead or list(leaving.objects) == ["photos/mine.jpg"]
    assert_survives(cluster, 2)


@pytest.mark.parametrize("second_try", ["memory://6", "memory://other"])
def test_after_a_killed_addition_the_same_or_another_place_can_be_added(second_try):
    def die():
        raise Killed

    cluster = filled()
    with cluster.open(write=True) as volume, pytest.raises(Killed):
        changes.add_backend(volume, "memory://6", ListedInMemory(cluster, die))
    with cluster.open(write=True) as volume:
        changes.add_backend(volume, second_try, cluster.listed)
        assert volume.backend_set.members[6].url == second_try == cluster.file.backends[-1]
        assert len(volume.backend_set.members) == 7 and not volume.configuration.changes
    assert_survives(cluster, 2)


def test_a_label_that_missed_a_change_catches_up_before_its_backend_takes_a_commit():
    cluster = filled()
    with cluster.open(write=True) as volume:
        late = cluster.backends[0]
        late.offline = True
        changes.add_backend(volume, "memory://6", cluster.listed)
        late.offline = False
        volume.backend_set.probe()
        assert volume.backend_set.by_slot[0].label_fault == "label is out of date"
        volume.writer.revive()
        assert len(volume.backend_set.writable()) == 7
        assert identify(late).label.configuration == volume.configuration


def test_changes_that_would_not_work_are_refused_and_change_nothing():
    cluster = filled()
    cluster.places["memory://taken"] = Cluster().backends[0]
    with cluster.open(write=True) as volume:
        before = volume.configuration
        with pytest.raises(StrewfsError, match="needs 6 backends"):
            changes.remove_backend(
                volume, volume.backend_set.by_slot[0], cluster.listed, no_progress
            )
        with pytest.raises(StrewfsError, match="needs 9 backends"):
            changes.reshape(volume, 6, 3, no_progress)
        with pytest.raises(StrewfsError, match="already a backend"):
            changes.add_backend(volume, "memory://1", cluster.listed)
        with pytest.raises(StrewfsError, match="another volume"):
            changes.add_backend(volume, "memory://taken", cluster.listed)
        assert volume.configuration == before


@pytest.mark.parametrize(("k", "m"), [(2, 4), (5, 1)])
def test_a_reshape_tells_how_much_it_has_to_move_whatever_the_new_layout(k, m):
    size, totals = 3 << 20, []

    def progress(phase, done, total):
        if phase == "moving data":
            totals.append(total)

    with Cluster().open(write=True) as volume:
        write_file(volume, "file", random_bytes(size))
        volume.sync()
        changes.reshape(volume, k, m, progress)
    assert totals[0] == pytest.approx(size, rel=0.05)


def test_a_new_passphrase_neither_waits_for_a_reshape_nor_is_undone_by_it():
    cluster, new = Cluster(Layout("key", 3, 1)), b"a new passphrase"
    with cluster.open(write=True) as volume, ThreadPoolExecutor(1) as other:
        write_file(volume, "f", random_bytes(3 << 20))
        volume.sync()
        waiting = [partial(changes.change_passphrase, volume, new)]

        def change_meanwhile(task, done, total):
            if waiting:
                other.submit(waiting.pop()).result(timeout=30)

        changes.reshape(volume, 2, 2, change_meanwhile)
    with cluster.open(passphrase=lambda: new) as volume:
        assert not waiting and volume.configuration.layout == Layout("key", 2, 2)
