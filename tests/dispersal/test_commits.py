"""Which commit a volume opens at, and what it promises when backends fail."""

import errno
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from backends.protocol import Unreachable
from dispersal.base.layout import Layout
from dispersal.base.world import Threads
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from dispersal.commits.quorum import Sighting, acknowledged_floor, first_in_doubt
from dispersal.fragments.fragment import fragment_name
from dispersal.members import member
from dispersal.stripes import read, write
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, read_file, write_file

TERM = 1 << 32


def newest_commit(cluster):
    names = (name for backend in cluster.backends for name in backend.objects)
    return max(name for name in names if name.startswith("commits/")).partition(".")[0]


def drop(backends, prefix):
    for backend in backends:
        backend.objects = {n: d for n, d in backend.objects.items() if not n.startswith(prefix)}


def crashed_after_two_syncs(name="keyless"):
    cluster = Cluster(*LAYOUTS[name])
    volume = cluster.open(write=True)
    for content in (b"old", b"new"):
        write_file(volume, "file", content)
        volume.sync()
    volume.abandon()
    return cluster


@pytest.mark.parametrize(
    ("skipped", "doubted"),
    [
        ([], None),
        ([(9, 3, 1)], None),
        ([(9, 3, 2)], 9),
        ([(9, 5, 0)], 9),
        ([(9, 2, 0), (8, 1, 0)], 8),
        ([(9, 1, 0), (8, 1, 0)], None),
        ([(TERM + 1, 3, 0), (8, 3, 0)], None),
    ],
)
def test_an_unreadable_commit_is_in_doubt_unless_it_cannot_have_been_acknowledged(skipped, doubted):
    found = first_in_doubt([Sighting(*each, quorum=5) for each in skipped])
    assert (found and found.commit_id) == doubted


def test_a_commit_whose_fragments_are_torn_is_no_head_although_its_record_can_be_read():
    cluster = Cluster(Layout("keyless", 2, 2))
    volume = cluster.open(write=True)
    for content in (b"acknowledged", random_bytes(20_000)):
        write_file(volume, "file", content)
        volume.sync()
    volume.abandon()
    commit = newest_commit(cluster)
    for backend, name in ((b, n) for b in cluster.backends for n in list(b.objects)):
        if name == f"{commit}.00":
            backend.objects[name] = backend.objects[name][:1000]
        elif name.startswith(commit) and name != f"{commit}.01":
            del backend.objects[name]
    with cluster.open(write=True, take_over=True) as volume:
        assert read_file(volume, "file") == b"acknowledged"


def test_a_doubt_that_comes_from_a_full_disk_names_that_disk():
    cluster = crashed_after_two_syncs("pool")
    drop(cluster.backends[:6], newest_commit(cluster))
    for backend in cluster.backends[:3]:
        backend.capacity_bytes = 0
    with cluster.open(write=True, take_over=True) as volume:
        assert "memory://2. First make room" in volume.admission.closed
    cluster.backends[0].capacity_bytes = None
    with cluster.open(write=True, take_over=True) as volume:
        assert volume.writer is not None and read_file(volume, "file") == b"old"


def test_one_lease_among_several_does_not_raise_the_floor():
    assert acknowledged_floor([99, 7, 7, 3]) == 7
    assert acknowledged_floor([]) == 0


def test_a_commit_that_cannot_have_reached_the_quorum_is_dropped():
    cluster = crashed_after_two_syncs()
    drop(cluster.backends[:3], newest_commit(cluster))
    with cluster.open(write=True, take_over=True) as volume:
        assert (volume.admission.closed, read_file(volume, "file")) == ("", b"old")


def test_with_two_backends_away_a_partial_commit_is_in_doubt_until_they_return():
    cluster = crashed_after_two_syncs()
    drop(cluster.backends[:1], newest_commit(cluster))
    cluster.backends[1].offline = cluster.backends[2].offline = True
    with cluster.open(write=True, take_over=True) as volume:
        assert "may have been acknowledged" in volume.head_status.doubt
        assert read_file(volume, "file") == b"old"
    cluster.backends[1].offline = cluster.backends[2].offline = False
    with cluster.open() as volume:
        assert (volume.head_status.doubt, read_file(volume, "file")) == ("", b"new")


def test_a_ruined_commit_keeps_the_volume_read_only_until_the_loss_is_accepted():
    cluster = crashed_after_two_syncs()
    head = newest_commit(cluster)
    for backend in cluster.backends[:3]:
        backend.unreadable = {name for name in backend.objects if name.startswith(head)}
    for _ in range(2):
        with cluster.open(write=True, take_over=True) as volume:
            assert read_file(volume, "file") == b"old"
            with pytest.raises(Refused, match="--accept-loss") as refusal:
                write_file(volume, "other", b"x")
            assert refusal.value.errno == errno.EROFS
    with cluster.open(write=True, accept_loss=True) as volume:
        write_file(volume, "other", b"x")
    for backend in cluster.backends:
        backend.unreadable = set()
    with cluster.open() as volume:
        assert not volume.head_status.doubt
        assert (read_file(volume, "file"), read_file(volume, "other")) == (b"old", b"x")


@pytest.mark.parametrize("name", ["keyless", "single-provider"])
def test_a_commit_that_vanished_from_every_backend_is_missed_by_the_leases(name):
    cluster = Cluster(*LAYOUTS[name])
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"data")
    drop(cluster.backends, newest_commit(cluster))
    with cluster.open(write=True) as volume:
        assert "was acknowledged and cannot be read" in volume.admission.closed


def test_a_single_provider_goes_on_after_a_crash_amid_a_commit():
    cluster = crashed_after_two_syncs("single-provider")
    head = newest_commit(cluster)
    drop(cluster.backends, (f"{head}.00", f"{head}.03"))
    with cluster.open(write=True, take_over=True) as volume:
        assert (volume.admission.closed, read_file(volume, "file")) == ("", b"old")


def test_a_commit_that_its_writer_gave_up_on_is_made_whole_before_it_is_built_on():
    cluster = Cluster()
    volume = cluster.open(write=True)
    write_file(volume, "file", b"data")
    cluster.backends[0].read_only = cluster.backends[1].read_only = True
    with pytest.raises(Refused):
        volume.close()
    cluster.backends[0].read_only = cluster.backends[1].read_only = False
    with cluster.open(write=True) as volume:
        write_file(volume, "later", b"more")
    cluster.backends[2].offline = cluster.backends[3].offline = True
    with cluster.open() as volume:
        assert (read_file(volume, "file"), read_file(volume, "later")) == (b"data", b"more")


@pytest.mark.parametrize("size", [100, 3 << 20])
def test_below_the_quorum_sync_fails_and_a_later_success_covers_the_same_data(size):
    cluster, data = Cluster(), random_bytes(size)
    volume = cluster.open(write=True)
    write_file(volume, "file", data)
    cluster.backends[0].offline = cluster.backends[1].offline = True
    for _ in range(2):
        with pytest.raises(Refused, match=r"needs 5 of the 6.*memory://0") as refusal:
            volume.sync()
        assert refusal.value.errno == errno.EIO
    with pytest.raises(Refused) as refusal:
        write_file(volume, "other", b"x")
    assert (refusal.value.errno, read_file(volume, "file")) == (errno.EROFS, data)
    cluster.backends[0].offline = False
    volume.sync()
    write_file(volume, "other", b"x")
    volume.abandon()
    with cluster.open() as volume:
        assert read_file(volume, "file") == data


def test_writes_go_on_without_one_backend_and_its_fragments_are_owed():
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        cluster.backends[4].offline = True
        write_file(volume, "file", random_bytes(2 << 20))
        volume.sync()
        assert volume.damage.count_by_slot() == {4: 2}


def test_an_empty_mount_point_is_never_written_to():
    cluster = Cluster()
    cluster.backends[2].objects.clear()
    with cluster.open(write=True) as volume:
        write_file(volume, "file", b"data")
        volume.writer.committer.revive()
        volume.writer.cleaner.collect()
    assert not cluster.backends[2].objects


def test_backends_that_fill_up_behind_our_back_give_enospc_and_lose_nothing():
    cluster, data = Cluster(), random_bytes(200_000)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", data)
        for backend in cluster.backends:
            backend.capacity_bytes = 10_000
        with pytest.raises(Refused) as refusal:
            volume.sync()
        assert refusal.value.errno == errno.ENOSPC
        for backend in cluster.backends:
            backend.capacity_bytes = None
    with cluster.open() as volume:
        assert read_file(volume, "file") == data


def test_a_checkpoint_costs_the_change_and_not_the_catalog():
    cluster = Cluster()

    def cost(volume):
        volume.sync()
        before = cluster.stored_bytes()
        volume.writer.committer.checkpoint(lambda stripe: True)
        return cluster.stored_bytes() - before

    with cluster.open(write=True) as volume:
        for number in range(100):
            ino = write_file(volume, f"file{number}", b"")
            volume.catalog.edits.set_xattr(ino, b"user.noise", random_bytes(60_000, number))
        first = cost(volume)
        write_file(volume, "file7", b"changed")
        assert cost(volume) < first / 20
    with cluster.open() as volume:
        assert read_file(volume, "file7") == b"changed"


class Hang:
    """Makes every call to a backend block, and counts them."""

    def __init__(self, backend, monkeypatch):
        self.calls, self.over = 0, threading.Event()
        monkeypatch.setattr(backend, "_check", self._block)

    def _block(self, *arguments, **options):
        self.calls += 1
        self.over.wait()


def test_a_hung_backend_is_waited_for_once_and_holds_up_no_read_sync_or_close(monkeypatch):
    monkeypatch.setattr(read, "HEDGE_S", 0.3)
    monkeypatch.setattr(write, "_STRAGGLER_GRACE_S", 0.3)
    cluster = Cluster(runner=Threads)
    files = {f"file{number}": random_bytes(65536, number) for number in range(24)}
    with cluster.open(write=True) as volume:
        for path, data in files.items():
            write_file(volume, path, data)
    volume = cluster.open(write=True, cache_bytes=0)
    ino = volume.catalog.live.lookup(1, b"file0").ino
    stripe = volume.catalog.storage.stripe(volume.catalog.live.pages(ino, 0, 1)[0].stripe)
    hang = Hang(cluster.backends[stripe.keyed.stripe.placement[0]], monkeypatch)
    try:
        assert {path: read_file(volume, path) for path in files} == files
        assert hang.calls == 1
        for number in range(5):
            write_file(volume, "later", b"%d" % number)
            volume.sync()
        volume.close()
        assert hang.calls == 2 < member.PARALLEL_REQUESTS
    finally:
        hang.over.set()
    with cluster.open() as volume:
        assert read_file(volume, "later") == b"4"


def test_threads_that_write_sync_read_and_clean_at_once_lose_nothing(monkeypatch):
    monkeypatch.setattr(write, "_FRAGMENT_BYTES", 1 << 16)
    monkeypatch.setattr("dispersal.files.staging.START_BYTES", 100_000)
    monkeypatch.setattr("dispersal.commits.committer.INLINE_BYTES", 20_000)
    cluster, done = Cluster(runner=Threads, page_bytes=4096), threading.Event()
    volume = cluster.open(write=True, cache_bytes=0)
    paths = [f"file{number}" for number in range(3)]

    def work(path):
        for turn in range(40):
            # Few contents, so that writers keep reviving each other's dead pages.
            data = random_bytes(70_000, (turn * int(path[-1]) + turn) % 7)
            write_file(volume, path, data)
            if turn % 3 == 0:
                volume.sync()
            assert read_file(volume, path) == data
        return data

    def clean():
        while not done.is_set():
            volume.writer.cleaner.collect()

    with ThreadPoolExecutor(4) as pool:
        cleaning = pool.submit(clean)
        try:
            expected = list(pool.map(work, paths))
        finally:
            done.set()
        cleaning.result()
    assert not volume.damage.stripes()
    volume.close()
    with cluster.open() as volume:
        assert [read_file(volume, path) for path in paths] == expected


def test_a_commit_whose_record_landed_without_its_pages_is_not_adopted():
    """The record lies wholly in the last data fragment."""
    cluster = Cluster(Layout("key", 3, 2))
    volume = cluster.open(write=True)
    write_file(volume, "f", random_bytes(4000))
    volume.sync()
    stripe = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed.stripe
    volume.abandon()
    assert stripe.record_offset >= 2 * stripe.payload_bytes
    for index in (0, 1, 4):
        del cluster.backends[stripe.placement[index]].objects[stripe.name(index)]
    with cluster.open(write=True, take_over=True) as volume:
        assert volume.catalog.live.lookup(ROOT, b"f") is None


def test_a_commit_that_an_earlier_attempt_left_cut_short_is_written_again():
    cluster = Cluster(Layout("keyless", 1, 1))
    backend, put = cluster.backends[0], cluster.backends[0].put

    def tear(name, parts, **options):
        if name.startswith("commits/"):
            backend.objects[name] = b"".join(parts)[:100]
            raise Unreachable("the power has failed")
        put(name, parts, **options)

    with cluster.open(write=True) as volume:
        write_file(volume, "f", b"kept")
        backend.put = tear
        with pytest.raises(Refused):
            volume.sync()
        backend.put = put
        volume.sync()
    cluster.backends[1].offline = True
    with cluster.open() as volume:
        assert read_file(volume, "f") == b"kept"


def test_other_bytes_under_the_name_of_a_commit_are_not_written_over():
    cluster = Cluster(Layout("keyless", 1, 1))
    volume = cluster.open(write=True)
    next_id = volume.catalog.position.commit_id + 1
    names = [fragment_name(next_id, index, is_commit=True) for index in (0, 1)]
    cluster.backends[0].objects.update(dict.fromkeys(names, b"another's"))
    write_file(volume, "f", b"ours")
    with pytest.raises(Refused):
        volume.sync()
    assert [cluster.backends[0].objects[name] for name in names] == [b"another's"] * 2
    volume.abandon()


def test_a_backend_that_fails_after_we_stopped_waiting_is_offline():
    with Cluster().open() as volume:
        late, call = volume.backend_set.members[0], Future()
        call.set_running_or_notify_cancel()
        late.gave_up_on(call)
        assert late.lagging and late.online
        call.set_exception(Unreachable("it has tried eight times"))
        assert not late.lagging and late.fault == "it has tried eight times"
