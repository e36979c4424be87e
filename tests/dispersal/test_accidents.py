"""What operators do to disks and volume files, and what must come of it."""

import errno
from dataclasses import replace
from functools import partial

import pytest

from backends.protocol import StrewfsError
from dispersal.admin.membership import unfinished_changes
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.catalog.storage import Kind
from dispersal.catalog.view import ROOT
from dispersal.commits.admission import Refused
from dispersal.commits.lease import CACHE_S, LEASE_S, RENEW_S, Busy
from dispersal.local.directories import volume_directory
from dispersal.local.volume_file import VolumeFile
from dispersal.members.roster import TooFewBackends
from tests.simulation import sabotage
from tests.support import changes
from tests.support.changes import replace_backend
from tests.support.volumes import Cluster, random_bytes, read_file, write_file
from verify.changes.commands import Commands

MIB = 1 << 20
OLD, NEW = random_bytes(2 * MIB, 1), random_bytes(2 * MIB, 2)


def filled(k=2, m=1, count=None, secrecy="keyless", **options):
    cluster = Cluster(Layout(secrecy, k, m), count, **options)
    with cluster.open(write=True) as volume:
        write_file(volume, "old", OLD)
    return cluster


def replace_slot(cluster, slot, url, progress=no_progress):
    with cluster.open(write=True) as volume:
        old = volume.backend_set.by_slot[slot]
        return replace_backend(volume, old, url, cluster.listed, progress)


def with_clock(cluster):
    now = [0]
    cluster.world = replace(
        cluster.world, now_ns=lambda: (10**9 + now[0]) * 10**9, monotonic=lambda: now[0]
    )
    return now


def test_disks_that_trade_places_under_a_writer_get_only_their_own_fragments():
    cluster = filled(4, 2)
    one, two, three = cluster.backends[:3]
    with cluster.open(write=True, cache_bytes=0) as volume:
        one.objects, two.objects, three.objects = two.objects, three.objects, one.objects
        assert read_file(volume, "old") == OLD
        one.objects, two.objects, three.objects = two.objects, three.objects, one.objects
        write_file(volume, "new", NEW)
    with cluster.open() as volume:
        volume.survey(10)
        assert read_file(volume, "new") == NEW
        assert not volume.damage.stripes()


def test_another_volumes_disks_at_our_paths_are_left_alone():
    cluster, other = filled(), filled()
    volume = cluster.open(write=True)
    volume.tree.remove(ROOT, b"old", directory=False)
    volume.sync()
    before = [dict(backend.objects) for backend in other.backends[:2]]
    for ours, theirs in zip(cluster.backends, other.backends[:2], strict=False):
        ours.objects = theirs.objects
    with pytest.raises(Refused):
        volume.writer.collect()
    volume.writer.cleaner.reaper.reap(0)
    volume.writer.release_lease()
    volume.abandon()
    assert [backend.objects for backend in other.backends[:2]] == before


@pytest.mark.parametrize("away_meanwhile", [False, True])
def test_a_stale_volume_file_cannot_fork_the_volume(away_meanwhile):
    cluster = filled()
    stale = cluster.file
    for slot in (0, 1):
        cluster.backends[slot].offline = away_meanwhile
        replace_slot(cluster, slot, f"memory://new{slot}")
        cluster.backends[slot].offline = False
    cluster.file, cluster.backends[2].offline = stale, not away_meanwhile
    with cluster.open(write=True, accept_loss=True) as volume:
        assert volume.writer is None
        assert "strewfs attach" in volume.backend_set.describe_faults()
    with pytest.raises(StrewfsError, match="replaced already"):
        replace_slot(cluster, 0, "memory://fork")


def test_a_fresh_disk_is_no_witness():
    cluster = filled(2, 2)
    first, _, third, fourth = cluster.backends
    first.offline = True
    volume = cluster.open(write=True)
    write_file(volume, "new", NEW)
    volume.sync()
    volume.abandon()
    first.offline, third.offline, fourth.offline = False, True, True
    cluster.world = replace(cluster.world, has_ended=lambda process: True)
    replace_slot(cluster, 2, "memory://fresh")
    with cluster.open(write=True) as volume:
        assert volume.writer is None and volume.head_status.doubt
    fourth.offline = False
    with cluster.open(write=True) as volume:
        assert read_file(volume, "new") == NEW


def test_a_minority_says_that_it_may_be_stale():
    cluster = filled(1, 2)
    cluster.backends[0].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "new", b"new")
    for backend in cluster.backends:
        backend.offline = not backend.offline
    with cluster.open() as volume:
        assert read_file(volume, "new") is None
        assert "may be an old state" in volume.head_status.warnings[0]


@pytest.mark.parametrize("forced", [False, True])
def test_cleaning_while_a_disk_is_away_keeps_the_last_whole_catalog(forced):
    cluster = filled()
    cluster.backends[0].offline = True
    with cluster.open(write=True) as volume:
        if forced:
            volume.writer.cleaner.rewrite_checkpoints()
        assert bool(volume.writer.reclaim().held_bytes) == forced
    cluster.backends[0].offline, cluster.backends[1].offline = False, True
    with cluster.open() as volume:
        assert read_file(volume, "old") == OLD
    cluster.backends[1].offline = False
    with cluster.open(write=True) as volume:
        assert volume.writer.reclaim().held_bytes == 0
        assert list(volume.margins.stored_bytes_by_margin()) == [1]


def test_a_stripe_is_not_compacted_into_one_with_less_to_spare():
    cluster = Cluster(Layout("keyless", 2, 1))
    with cluster.open(write=True) as volume:
        write_file(volume, "old", OLD)
        write_file(volume, "gone", NEW)
        volume.sync()
        volume.tree.remove(ROOT, b"gone", directory=False)

        def fail_midway(task, done, total):
            cluster.backends[0].read_only = task == "moving data"

        with pytest.raises(StrewfsError, match="less to spare"):
            volume.writer.collect(fail_midway)
        page = volume.catalog.live.pages(volume.catalog.live.lookup(ROOT, b"old").ino, 0, 1)[0]
        assert not volume.damage.of(page.stripe)
        assert volume.catalog.storage.stripe(page.stripe).keyed.stripe.payload_bytes >= 2 * MIB


def test_remove_and_reshape_without_room_are_refused_and_change_nothing():
    cluster = Cluster(Layout("keyless", 2, 1), 4)
    for backend in cluster.backends:
        backend.capacity_bytes = 8 * MIB
    with cluster.open(write=True) as volume:
        for number in range(8):
            write_file(volume, f"file{number}", random_bytes(2 * MIB, number))
            volume.sync()
        before, leaving = volume.configuration, volume.backend_set.by_slot[3]
        with pytest.raises(StrewfsError, match="no room"):
            changes.remove_backend(volume, leaving, cluster.listed, no_progress)
        with pytest.raises(StrewfsError, match="no room"):
            changes.reshape(volume, 2, 2, no_progress)
        assert volume.configuration == before
        assert min(volume.margins.stored_bytes_by_margin()) == 1


@pytest.mark.parametrize("fills_midway", [False, True])
def test_the_old_backend_keeps_its_slot_if_the_new_one_has_no_room(fills_midway):
    cluster = filled()
    cluster.backends[0].offline = True
    small = cluster.place("memory://small")
    small.capacity_bytes = None if fills_midway else MIB // 2

    def fill(task, done, total):
        small.capacity_bytes = MIB // 2

    with pytest.raises(StrewfsError, match="no room"):
        replace_slot(cluster, 1, small.url, fill)
    # With a backend away, what has been copied may be needed.
    assert bool(small.objects) == (small.url in cluster.file.backends) == fills_midway
    with cluster.open(write=True) as volume:
        assert volume.writer is not None and read_file(volume, "old") == OLD


@pytest.mark.parametrize("old_is_dead", [False, True])
def test_an_unfinished_replacement_is_named_and_only_the_right_old_resumes_it(old_is_dead):
    def cancel(task, done, total):
        raise Cancelled

    cluster = filled()
    cluster.backends[1].offline = old_is_dead
    with pytest.raises(Cancelled):
        replace_slot(cluster, 1, "memory://new", cancel)
    with cluster.open(write=True) as volume:
        (change,) = unfinished_changes(volume)
        assert (change.kind, change.slot, change.place) == ("replace", 1, "memory://new")
        with pytest.raises(StrewfsError, match="not a backend"):
            Commands(volume, cluster.listed).replace("/misspelt", "memory://new")
        Commands(volume, cluster.listed).replace("slot:1", "memory://new")
        assert not unfinished_changes(volume)
    assert sorted(cluster.file.backends) == ["memory://0", "memory://2", "memory://new"]


def test_denied_access_is_never_called_a_loss():
    cluster = filled(2, 2)
    cluster.backends[0].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "new", b"new")
    cluster.backends[0].offline = False
    cluster.backends[1].denied = cluster.backends[2].denied = True
    with cluster.open(write=True, accept_loss=True) as volume:
        assert "permissions" in volume.head_status.doubt
        assert "--accept-loss" not in volume.head_status.doubt
    cluster.backends[3].denied = True
    with pytest.raises(TooFewBackends, match="Nothing is lost"):
        cluster.open()


def test_a_key_volume_without_a_quorum_can_have_its_backends_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr("dispersal.base.keys.SCRYPT_LOG_COST", 4)
    cluster = filled(4, 2, secrecy="key", state=tmp_path)
    cluster.backends[0].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "new", b"new")
    cluster.backends[0].offline = False
    cluster.backends[4].offline = cluster.backends[5].offline = True
    replace_slot(cluster, 4, "memory://new")
    with cluster.open(write=True, accept_loss=True) as volume:
        assert read_file(volume, "old") == OLD
        write_file(volume, "more", b"more")


def test_a_volume_that_is_out_of_inodes_can_delete_and_write_again():
    cluster = Cluster(Layout("keyless", 2, 1))
    for backend in cluster.backends:
        backend.capacity_bytes, backend.capacity_objects = 1 << 30, 40
    with cluster.open(write=True) as volume:
        with pytest.raises(Refused) as refusal:
            for number in range(40):
                write_file(volume, f"file{number}", random_bytes(MIB + 1000, number))
                volume.sync()
        assert refusal.value.errno == errno.ENOSPC
        for each in range(number):
            volume.tree.remove(ROOT, b"file%d" % each, directory=False)
            volume.sync()
            volume.writer.watch()
            volume.writer.clean()
        volume.writer.collect()
        write_file(volume, "again", NEW)


def test_purging_does_not_use_up_the_inodes_that_a_checkpoint_needs(monkeypatch):
    monkeypatch.setattr("dispersal.files.purging.COMMIT_AFTER_CHANGES", 0)
    monkeypatch.setattr("dispersal.files.purging.STEP_ROWS", 1)
    monkeypatch.setattr("dispersal.files.content._INLINE_UNMAP_PAGES", 0)
    cluster = Cluster(Layout("keyless", 2, 1))
    for backend in cluster.backends:
        backend.capacity_bytes, backend.capacity_objects = 1 << 30, 50
    with cluster.open(write=True) as volume:
        for number in range(20):
            write_file(volume, f"file{number}", random_bytes(100, number))
        with pytest.raises(Refused):
            for number in range(50):
                write_file(volume, f"empty{number}", b"")
                volume.sync()
        for each in range(20):
            volume.tree.remove(ROOT, b"file%d" % each, directory=False)
        volume.writer.clean()
        volume.writer.collect()
        write_file(volume, "again", NEW)


def test_a_disk_that_goes_back_in_time_under_a_writer_is_noticed():
    cluster = filled(4, 2)
    now = with_clock(cluster)
    with cluster.open(write=True) as volume:
        volume.writer.clean()
        copy = dict(cluster.backends[0].objects)
        write_file(volume, "new", NEW)
        volume.sync()
        cluster.backends[0].objects = copy
        now[0] += RENEW_S
        volume.writer.watch()
        volume.writer.clean()
        assert volume.damage.count_by_slot() == {0: 2}


@pytest.mark.parametrize("whose", ["holder", "challenger"])
def test_with_cached_listings_there_is_no_take_over_and_expiry_waits_for_the_caches(whose):
    cluster = filled()
    now = with_clock(cluster)
    hazard = "sshfs caches listings; mount with -o dir_cache=no"
    cluster.backends[0].hazard = hazard * (whose == "holder")
    holder = cluster.open(write=True)
    cluster.backends[0].hazard = hazard * (whose == "challenger")
    for now[0] in (0, LEASE_S + 1):
        with pytest.raises(Busy, match="dir_cache=no"):
            cluster.open(write=True, take_over=True)
    if whose == "holder":
        write_file(holder, "late", b"late")
        with pytest.raises(Refused):
            holder.sync()
    holder.abandon()
    now[0] = LEASE_S + CACHE_S + 1
    cluster.open(write=True).close()


def test_a_sleeping_writer_asks_nothing_keeps_the_lease_and_wakes_to_write():
    cluster = filled()
    now = with_clock(cluster)
    with cluster.open(write=True) as volume:
        assert volume.writer.sleep()
        before = [backend.traffic.requests for backend in cluster.backends]
        now[0] = 100 * 86400
        volume.writer.watch()
        volume.writer.clean()
        volume.sync()
        assert [backend.traffic.requests for backend in cluster.backends] == before
        with pytest.raises(Busy, match="asleep"):
            cluster.open(write=True)
        write_file(volume, "new", b"new")
        volume.sync()
        assert not volume.writer.is_asleep


def test_a_writer_that_used_this_state_directory_and_is_gone_is_no_obstacle(tmp_path):
    cluster = filled(state=tmp_path)
    first = cluster.open(write=True)
    with pytest.raises(Busy):
        cluster.open(write=True)
    first.abandon()
    cluster.open(write=True).close()


def test_a_copy_gets_its_own_state_directory_and_moved_disks_keep_theirs(tmp_path, monkeypatch):
    monkeypatch.setenv("STREWFS_STATE_DIR", str(tmp_path / "state"))

    def at(*names):
        for name in names:
            (tmp_path / name / "labels").mkdir(parents=True, exist_ok=True)
            (tmp_path / name / "labels" / f"{bytes(16).hex()}-0000-00000000").touch()
        urls = tuple(str(tmp_path / name) for name in names)
        return volume_directory(VolumeFile(bytes(16), "keyless", urls))

    original = at("a", "b")
    assert at("c", "d") != original == at("a", "e")
    for name in "abe":
        (tmp_path / name).rename(tmp_path / f"moved-{name}")
    assert at("moved-a", "moved-e") == original != at("c", "d")


@pytest.mark.parametrize("size", [300_000, 6 * MIB])
def test_deleting_what_did_not_fit_a_quota_that_we_cannot_see_makes_syncs_work(size):
    cluster = filled()
    for backend in cluster.backends:
        backend.capacity_bytes = sum(map(len, backend.objects.values())) + 100_000
        backend.space = lambda: None
    with cluster.open(write=True) as volume:
        write_file(volume, "large", random_bytes(size))
        with pytest.raises(Refused) as refusal:
            volume.sync()
        assert refusal.value.errno == errno.ENOSPC
        volume.tree.remove(ROOT, b"large", directory=False)
        volume.sync()
    with cluster.open() as volume:
        assert (read_file(volume, "old"), read_file(volume, "large")) == (OLD, None)


def test_a_clone_does_not_displace_its_original_after_the_whole_volume_has_moved():
    cluster = Cluster()
    moved = [f"memory://moved/{slot}" for slot in range(6)]
    for url, slot in zip(moved, [2, 1, 2, 3, 4, 5], strict=True):
        cluster.place(url).objects.update(cluster.backends[slot].objects)
    cluster.save(moved)
    with cluster.open() as volume:
        assert volume.backend_set.by_slot[2].url == moved[2]


def test_an_old_catalog_is_not_freed_on_notes_that_another_process_has_repaired_since():
    cluster = filled(2, 1)
    with cluster.open(write=True) as volume:
        volume.writer.collect()
        old = [row.keyed.stripe for row in volume.catalog.storage.of_kind(Kind.CHECKPOINT)]
        for stripe in old:
            volume.damage.note(stripe, [stripe.placement.index(1)])
        cluster.backends[0].offline = True
        volume.backend_set.probe(volume.backend_set.members)
        volume.writer.rewrite_checkpoints()
        volume.writer.collect()
        assert old and all(volume.catalog.storage.has_stripe(stripe.id) for stripe in old)


@pytest.mark.parametrize("whose", ["holder", "challenger", "nobody"])
def test_with_cached_listings_a_claim_on_its_way_is_contested_and_not_outbid(whose):
    """Its holder would not see a later one. And as it may be a lie, it must stop nobody."""
    cluster = filled()
    hazard = "sshfs caches listings; mount with -o dir_cache=no"
    cluster.backends[0].hazard = hazard * (whose == "holder")
    before = [dict(backend.objects) for backend in cluster.backends]
    holder = cluster.open(write=True)
    claim = f"leases/{holder.writer.term:08x}"
    before[0][claim] = cluster.backends[0].objects[claim]
    for backend, objects in zip(cluster.backends, before, strict=True):
        backend.objects = objects
    cluster.backends[0].hazard = hazard * (whose == "challenger")
    with cluster.open(write=True) as challenger:
        assert challenger.writer.term == holder.writer.term + (whose == "nobody")
        write_file(challenger, "later", b"written")
        challenger.sync()
    holder.abandon()


def test_without_its_safeguard_that_claim_is_outbid():
    with sabotage.applied("outbid-a-rival-behind-a-cache"), pytest.raises(AssertionError):
        test_with_cached_listings_a_claim_on_its_way_is_contested_and_not_outbid("holder")


@pytest.mark.parametrize("unread", [0, 3])
@pytest.mark.parametrize("lost_on", [0, 5])
def test_the_loser_of_a_contested_term_does_not_pass_for_its_holder(lost_on, unread):
    """Or the winner, whose cached listings hide a successor, could be taken over."""
    cluster = Cluster()
    before = [dict(backend.objects) for backend in cluster.backends]
    loser = cluster.open(write=True)
    claim = f"leases/{loser.writer.term:08x}"
    before[lost_on][claim] = cluster.backends[lost_on].objects[claim]
    loser.abandon()
    for backend, objects in zip(cluster.backends, before, strict=True):
        backend.objects = objects
    cluster.backends[1].hazard = "sshfs caches listings; mount with -o dir_cache=no"
    with cluster.open(write=True) as winner:
        cluster.backends[1].hazard = ""
        for backend in cluster.backends[1 : 1 + unread]:
            backend.unreadable.add(claim)
        assert winner.writer.term == loser.writer.term
        with pytest.raises(Busy, match="A take-over would not be safe"):
            cluster.open(write=True, take_over=True)


def test_nothing_is_given_up_that_a_cached_listing_has_yet_to_show():
    cluster = filled()
    with cluster.open(write=True) as volume:
        term = volume.writer.term
        write_file(volume, "thesis", b"acknowledged")
    cluster.backends[0].hazard, caches_end = "sshfs caches listings", []
    for backend in cluster.backends:
        unseen = {n: d for n, d in backend.objects.items() if n.startswith(f"commits/{term:08x}")}
        backend.objects = {n: d for n, d in backend.objects.items() if n not in unseen}
        caches_end.append(partial(backend.objects.update, unseen))
    with cluster.open() as volume:
        assert "first try again in 330 s" in volume.head_status.doubt

    def sleep(seconds):
        for end in caches_end * (seconds >= CACHE_S):
            end()

    object.__setattr__(cluster.world, "sleep", sleep)
    with cluster.open(write=True, accept_loss=True) as volume:
        assert read_file(volume, "thesis") == b"acknowledged"


def test_behind_a_cache_a_holder_whose_claims_have_rotted_is_not_taken_over():
    cluster = Cluster()
    with cluster.open(write=True) as holder:
        for backend in cluster.backends:
            backend.objects[f"leases/{holder.writer.term:08x}"] = b"rot"
        cluster.backends[0].hazard = "sshfs caches listings; mount with -o dir_cache=no"
        with pytest.raises(Busy, match="A take-over would not be safe"):
            cluster.open(write=True, take_over=True)
