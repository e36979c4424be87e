"""Reclaiming space, and what cleaning must leave alone."""

import errno
import random
from dataclasses import replace

import pytest

from backends.protocol import Unreachable
from dispersal.admin import snapshots
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from dispersal.fragments.fragment import fragment_name
from dispersal.upkeep.reaper import GRACE_S
from tests.support.volumes import Cluster, random_bytes, read_file, write_file
from verify.check import verify

MIB = 1 << 20
OVERHEAD = 6 / 4


class Clock:
    def __init__(self, cluster):
        self.seconds = 0.0
        cluster.world = replace(cluster.world, monotonic=lambda: self.seconds, sleep=self.wait)

    def wait(self, seconds):
        self.seconds += seconds


def remove(volume, name):
    volume.tree.remove(ROOT, name.encode(), directory=False)


def test_deleting_everything_leaves_next_to_nothing(long):
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        for number in range(128 if long else 2):
            write_file(volume, "file", random_bytes(16 * MIB, number), offset=number * 16 * MIB)
        volume.sync()
        remove(volume, "file")
        volume.writer.cleaner.collect()
    assert cluster.stored_bytes() < (4 * MIB if long else MIB / 16)


def test_deleting_every_second_file_frees_their_space(long):
    cluster, sizes = Cluster(), random.Random(0)
    files = {
        f"file{number}": random_bytes(sizes.randrange(1, 100_000), number)
        for number in range(5000 if long else 400)
    }
    with cluster.open(write=True) as volume:
        for name, data in files.items():
            write_file(volume, name, data)
        volume.sync()
        for name in list(files)[::2]:
            remove(volume, name)
            del files[name]
        volume.writer.cleaner.collect()
    assert cluster.stored_bytes() <= 1.15 * OVERHEAD * sum(map(len, files.values()))
    with cluster.open() as volume:
        assert all(read_file(volume, name) == data for name, data in files.items())


def test_many_small_syncs_leave_few_objects(long):
    cluster, count = Cluster(), 20_000 if long else 400
    clock = Clock(cluster)
    with cluster.open(write=True) as volume:
        for number in range(count):
            write_file(volume, f"file{number}", b"%d" % number)
            volume.sync()
            if number % 300 == 299:
                # As a mount does meanwhile.
                clock.wait(GRACE_S)
                volume.writer.cleaner.tidy()
        volume.writer.cleaner.collect()
    # Each of the two kept checkpoints is a stripe of chunks and a manifest.
    assert max(len(backend.objects) for backend in cluster.backends) < (200 if long else 10 + 2 * 2)
    with cluster.open() as volume:
        assert all(read_file(volume, f"file{n}") == b"%d" % n for n in range(count))


def test_under_random_overwrites_the_stored_bytes_level_off(long):
    cluster, source, page = Cluster(), random.Random(0), 65536
    clock, data = Clock(cluster), bytearray(random_bytes((64 if long else 8) * MIB))
    with cluster.open(write=True) as volume, cluster.open(cache_bytes=0) as follower:
        write_file(volume, "file", bytes(data))
        for turn in range(80):
            for _ in range(len(data) // page // 8):
                at = source.randrange(len(data) // page) * page
                data[at : at + page] = piece = source.randbytes(page)
                write_file(volume, "file", piece, offset=at)
            volume.sync()
            if turn % 16 == 0:
                snapshots.create(volume, b"then")
                then = bytes(data)
            elif turn % 16 == 1:
                assert read_file(volume, "file", b"then") == then
                assert not verify(volume, "sample").damaged
                snapshots.delete(volume, b"then")
            follower.refresh()
            for _ in range(2):
                volume.writer.cleaner.tidy()
                clock.wait(GRACE_S)
            assert cluster.stored_bytes() < 2 * OVERHEAD * len(data) or turn < 10
            assert turn % 16 or read_file(follower, "file") == data
        assert not volume.damage.stripes() and not follower.damage.stripes()


def test_background_cleaning_deletes_only_after_the_grace():
    cluster = Cluster()
    clock = Clock(cluster)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", random_bytes(2 * MIB))
        volume.sync()
        remove(volume, "file")
        volume.writer.cleaner.tidy()
        assert cluster.stored_bytes() > 2 * MIB
        clock.wait(GRACE_S)
        volume.writer.cleaner.tidy()
        assert cluster.stored_bytes() < MIB


def test_nothing_is_deleted_while_the_commit_that_frees_it_is_not_durable():
    cluster, data = Cluster(), random_bytes(2 * MIB)
    clock, volume = Clock(cluster), cluster.open(write=True)
    write_file(volume, "file", data)
    volume.sync()
    remove(volume, "file")
    for backend in cluster.backends[:3]:
        backend.capacity_bytes = 0
    cleaner = volume.writer.cleaner
    for clean in (cleaner.tidy, lambda: cleaner.sweep(volume.backend_set.online())) * 2:
        with pytest.raises(Refused):
            clean()
        clock.wait(GRACE_S)
    volume.abandon()
    with cluster.open() as volume:
        assert read_file(volume, "file") == data


def test_an_open_file_keeps_its_pages_until_a_crash_frees_it():
    cluster, data = Cluster(), random_bytes(2 * MIB)
    volume = cluster.open(write=True, cache_bytes=0)
    volume.tree.in_use[ino := write_file(volume, "file", data)] = 1
    remove(volume, "file")
    volume.writer.cleaner.collect()
    assert b"".join(volume.content.stream(volume.view(), ino)) == data
    volume.abandon()
    with cluster.open(write=True, take_over=True) as volume:
        volume.writer.cleaner.collect()
    assert cluster.stored_bytes() < MIB


def test_deletes_owed_to_an_absent_backend_happen_when_it_returns():
    cluster = Cluster()
    away = cluster.backends[3]
    with cluster.open(write=True) as volume:
        write_file(volume, "file", random_bytes(4 * MIB))
        volume.sync()
        away.offline = True
        remove(volume, "file")
        volume.writer.cleaner.collect()
    assert sum(map(len, away.objects.values())) > MIB
    away.offline = False
    with cluster.open(write=True) as volume:
        volume.writer.cleaner.collect()
    assert sum(map(len, away.objects.values())) < MIB / 16


def test_leftovers_of_a_crash_go_and_foreign_files_stay():
    cluster = Cluster()
    foreign = dict.fromkeys(
        ["commits/notes.txt", "stripes/000/0000000100000005.00", "leases/mine", "photos/a.jpg"],
        b"not yours",
    )
    leftover = fragment_name(1 << 32 | 99, 0, is_commit=False)
    cluster.backends[0].objects |= foreign | {leftover: b"half of a stripe"}
    with cluster.open(write=True) as volume:
        volume.writer.cleaner.collect()
    assert foreign.items() <= cluster.backends[0].objects.items()
    assert leftover not in cluster.backends[0].objects


@pytest.mark.parametrize("fails", [True, False])
def test_a_failed_or_empty_listing_deletes_nothing(monkeypatch, fails):
    def blind(prefix, after="", limit=None):
        if fails:
            raise Unreachable("no answer")
        return []

    cluster = Cluster()
    with cluster.open(write=True) as volume:
        write_file(volume, "file", random_bytes(2 * MIB))
        volume.sync()
        before = cluster.stored_bytes()
        with monkeypatch.context() as patch:
            for backend in cluster.backends:
                patch.setattr(backend, "list", blind)
            volume.writer.cleaner.sweep(volume.backend_set.online())
            volume.writer.cleaner.reaper.reap(0)
        assert cluster.stored_bytes() == before
        assert not (fails and volume.damage.stripes())


def test_a_stripe_that_cannot_be_read_just_now_is_kept():
    cluster, data = Cluster(), random_bytes(2 * MIB)
    with cluster.open(write=True) as volume:
        write_file(volume, "kept", data)
        write_file(volume, "gone", data[::-1])
        volume.sync()
        remove(volume, "gone")
        for backend in cluster.backends:
            backend.unreadable = {name for name in backend.objects if name.startswith("stripes/")}
        assert volume.writer.cleaner.collect() == 1
    for backend in cluster.backends:
        backend.unreadable = set()
    with cluster.open() as volume:
        assert read_file(volume, "kept") == data


def test_a_full_volume_refuses_writes_and_can_still_delete_and_clean():
    cluster, accepted = Cluster(), {}
    for backend in cluster.backends:
        backend.capacity_bytes = 24 * MIB
    with cluster.open(write=True) as volume:
        with pytest.raises(Refused) as refusal:
            for number in range(1000):
                write_file(volume, f"file{number}", data := random_bytes(MIB // 2, number))
                accepted[f"file{number}"] = data
        assert refusal.value.errno == errno.ENOSPC
        assert len(accepted) > 150
    with cluster.open(write=True) as volume:
        for name in list(accepted)[::2]:
            remove(volume, name)
            del accepted[name]
        assert volume.writer.cleaner.collect() == 0
        volume.writer.measure_room()
        write_file(volume, "more", random_bytes(32 * MIB, -1))
    with cluster.open() as volume:
        assert all(read_file(volume, name) == data for name, data in accepted.items())


def test_cleaning_that_lacks_room_stops_short_of_blocking_the_commits():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        for number in range(8):
            write_file(volume, f"file{number}", random_bytes(MIB // 2, number))
        volume.sync()
        for number in range(0, 8, 2):
            remove(volume, f"file{number}")
        for backend in cluster.backends:
            backend.capacity_bytes = sum(map(len, backend.objects.values())) + 100_000
        volume.writer.cleaner.tidy()
        with pytest.raises(Refused, match="no room to move"):
            volume.writer.cleaner.collect()
        for number in range(1, 8, 2):
            remove(volume, f"file{number}")
        volume.writer.cleaner.collect()
    assert cluster.stored_bytes() < MIB
