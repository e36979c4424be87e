"""`can_lose` is never more than can be lost, and the advice never makes things worse."""

from dataclasses import replace

import msgspec
import pytest

from backends.protocol import Denied, StrewfsError
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.upkeep import survey
from tests.support import changes
from tests.support.changes import replace_backend
from tests.support.volumes import Cluster, random_bytes, write_file
from verify.status import health
from verify.status.advice import advise, command_for
from verify.status.record import Action, Advice, State
from verify.status.unopened import status_of

DATA = random_bytes(3 << 20)


@pytest.fixture
def cluster():
    return filled(Cluster())


def filled(cluster):
    cluster.world = replace(cluster.world, sleep=lambda seconds: None)
    with cluster.open(write=True) as volume:
        write_file(volume, "file", DATA)
    return cluster


def look(cluster, **arguments):
    return status_of(cluster.file, cluster.options, cluster.world, **arguments)


def verdict(status):
    return status.state, status.can_lose, advise(status).action


def drop(backend, prefix):
    for name in [name for name in backend.objects if name.startswith(prefix)]:
        del backend.objects[name]


def deny(backend, monkeypatch):
    def refuse(*arguments, **keywords):
        raise Denied(f"backend {backend.url}: permission denied")

    monkeypatch.setattr(backend, "_check", refuse)


def test_a_commit_that_a_crash_left_on_five_disks_counts(cluster):
    volume = cluster.open(write=True)
    cluster.backends[0].offline = True
    write_file(volume, "small", b"acknowledged")
    volume.sync()
    volume.abandon()
    cluster.backends[0].offline = False
    assert verdict(look(cluster)) == (State.DEGRADED, 1, Action.REPAIR)


@pytest.mark.parametrize("writes", [True, False])
def test_disks_that_go_back_in_time_under_a_mount_are_noticed(cluster, writes):
    with cluster.open(write=True) as writer, cluster.open() as follower:
        mount = writer if writes else follower
        copies = [dict(backend.objects) for backend in cluster.backends[:2]]
        write_file(writer, "new", DATA[::-1])
        writer.sync()
        assert verdict(health.of_mount(mount)) == (State.HEALTHY, 2, Action.NOTHING)
        for backend, copy in zip(cluster.backends, copies, strict=False):
            backend.objects = copy
        assert verdict(health.of_mount(mount)) == (State.DEGRADED, 0, Action.REPAIR)


def test_a_reading_mount_forgets_what_has_been_healed_and_trusts_a_disk_that_returns(cluster):
    with cluster.open() as follower:
        backend, whole = cluster.backends[0], dict(cluster.backends[0].objects)
        drop(backend, "stripes/")
        assert health.of_mount(follower).can_lose == 1
        backend.offline = True
        assert verdict(health.of_mount(follower)) == (State.DEGRADED, 1, Action.REPLACE)
        backend.offline, backend.objects = False, whole
        assert verdict(health.of_mount(follower)) == (State.HEALTHY, 2, Action.NOTHING)


def test_on_a_large_volume_a_backend_that_lacks_anything_may_lack_everything(cluster, monkeypatch):
    with cluster.open(write=True) as volume:
        write_file(volume, "other", DATA[::-1])
    monkeypatch.setattr(survey, "QUICK_STRIPES", 0)
    status = look(cluster)
    assert status.can_lose == 2 and "only the newest" in status.warnings[-1]
    for backend, pick in zip(cluster.backends, (min, max), strict=False):
        del backend.objects[pick(name for name in backend.objects if name.startswith("stripes/"))]
    status = look(cluster)
    assert (status.margins[0].can_lose, status.can_lose) == (1, 0)


@pytest.mark.parametrize(("count", "state"), [(1, State.DEGRADED), (3, State.UNKNOWN)])
def test_denied_access_is_neither_loss_nor_a_reason_for_a_new_disk(
    cluster, monkeypatch, count, state
):
    for backend in cluster.backends[:count]:
        deny(backend, monkeypatch)
    status = look(cluster)
    assert (status.state, advise(status).action) == (state, Action.FIX_ACCESS)


def test_a_place_left_out_of_the_volume_file_is_to_be_attached(cluster):
    cluster.save(cluster.file.backends[1:])
    assert verdict(look(cluster)) == (State.DEGRADED, 1, Action.ATTACH)


def test_another_volumes_disk_is_to_be_swapped_back(cluster):
    cluster.backends[0].objects = Cluster().backends[0].objects
    assert verdict(look(cluster)) == (State.DEGRADED, 1, Action.BRING_BACK)


def test_a_stale_volume_file_is_to_be_written_anew(cluster):
    stale = cluster.file
    with cluster.open() as volume:
        replace_backend(volume, volume.backend_set.by_slot[0], "memory://new", cluster.listed)
    cluster.file = stale
    assert advise(look(cluster)).action is Action.ATTACH


def test_a_disk_that_lost_only_its_label_is_to_be_repaired(cluster):
    drop(cluster.backends[0], "labels/")
    assert advise(look(cluster)).action is Action.REPAIR


def test_repair_is_not_advised_onto_a_disk_without_room(cluster):
    drop(backend := cluster.backends[0], "stripes/")
    backend.capacity_bytes = sum(map(len, backend.objects.values())) + 1000
    assert verdict(look(cluster)) == (State.DEGRADED, 1, Action.FREE_SPACE)


def test_a_full_disk_that_is_leaving_hides_no_other_full_disk(cluster):
    for backend in cluster.backends[:2]:
        drop(backend, "stripes/")
        backend.capacity_bytes = sum(map(len, backend.objects.values())) + 1000
    status = msgspec.structs.replace(look(cluster), unfinished=Advice(Action.RESUME_REMOVE, 0))
    assert advise(status) == Advice(Action.FREE_SPACE, 1, cluster.backends[1].url)
    stuck = msgspec.structs.replace(status, state=State.READ_ONLY)
    assert "after making room" in command_for(advise(stuck), stuck, "photos")


def test_a_volume_that_refuses_writes_for_lack_of_room_says_so(cluster):
    for backend in cluster.backends:
        backend.capacity_bytes = sum(map(len, backend.objects.values())) + 50_000
    assert advise(look(cluster)).action is Action.FREE_SPACE
    with cluster.open(write=True) as volume:
        status = health.of_mount(volume)
    assert status.is_full and advise(status).action is Action.FREE_SPACE


def test_a_commit_in_doubt_leaves_nothing_to_lose(cluster):
    for backend in cluster.backends[:3]:
        del backend.objects[max(name for name in backend.objects if name.startswith("commits/"))]
    assert verdict(look(cluster)) == (State.READ_ONLY, 0, Action.ACCEPT_LOSS)


def test_without_its_key_a_volume_is_not_called_healthy():
    cluster = Cluster(Layout("key", 2, 1))
    status = look(cluster, has_key=False)
    assert verdict(status) == (State.UNKNOWN, 0, Action.GIVE_KEY)
    assert {backend.state for backend in status.backends} == {"online"}


def test_loss_is_advised_only_once_no_backend_is_left_to_bring_back():
    cluster = filled(Cluster(Layout("keyless", 2, 2)))
    cluster.backends[0].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "new", b"acknowledged")
    cluster.backends[0].offline = False
    cluster.backends[2].offline = cluster.backends[3].offline = True
    assert verdict(look(cluster)) == (State.READ_ONLY, 0, Action.BRING_BACK)
    with cluster.open(write=True) as mount:
        cluster.backends[2].offline = cluster.backends[3].offline = False
        assert advise(health.of_mount(mount, wants_to_write=True)).action is Action.REMOUNT
    for slot in (2, 3):
        cluster.backends[slot].offline = True
    for slot in (2, 3):
        with cluster.open() as volume:
            replace_backend(
                volume, volume.backend_set.by_slot[slot], f"memory://n{slot}", cluster.listed
            )
    assert advise(look(cluster)).action is Action.ACCEPT_LOSS


def test_a_writer_that_was_taken_over_blames_no_disk(cluster):
    old = cluster.open(write=True)
    with cluster.open(write=True, take_over=True):
        write_file(old, "late", b"x")
        with pytest.raises(StrewfsError):
            old.sync()
        status = health.of_mount(old, wants_to_write=True)
    old.abandon()
    assert (status.state, advise(status).action) == (State.READ_ONLY, Action.REMOUNT)


def interrupt(task, done_bytes, total_bytes):
    raise Cancelled


@pytest.mark.parametrize(
    ("change", "resume"),
    [
        ("reshape", "strewfs reshape v -k 2 -m 2"),
        ("remove", "strewfs backend remove v memory://0"),
        ("replace", "strewfs backend replace v slot:0 memory://new"),
    ],
)
def test_an_interrupted_change_is_named_with_the_command_that_resumes_it(change, resume):
    cluster = filled(Cluster(Layout("keyless", 3, 1)))
    with cluster.open(write=True) as volume:
        changes.add_backend(volume, "memory://4", cluster.listed)

    def run(progress):
        with cluster.open(write=True) as volume:
            first = volume.backend_set.by_slot[0]
            if change == "reshape":
                changes.reshape(volume, 2, 2, progress)
            elif change == "remove":
                changes.remove_backend(volume, first, cluster.listed, progress)
            else:
                replace_backend(volume, first, "memory://new", cluster.listed, progress)

    with pytest.raises(Cancelled):
        run(interrupt)
    status = look(cluster)
    assert advise(status) == status.unfinished
    assert command_for(status.unfinished, status, "v") == resume
    run(no_progress)
    assert (look(cluster).unfinished, look(cluster).state) == (None, State.HEALTHY)


def test_what_is_known_already_takes_no_request(cluster):
    with cluster.open(write=True) as volume:
        before = [backend.traffic.requests for backend in cluster.backends]
        status = health.as_known(volume, mounted=True)
        assert [backend.traffic.requests for backend in cluster.backends] == before
    assert sum(each.stored_bytes for each in status.margins) == status.stored_bytes


def test_a_full_state_directory_is_not_blamed_on_the_backends(cluster, monkeypatch):
    monkeypatch.setattr("dispersal.local.state.LocalState.is_nearly_full", lambda state: True)
    with cluster.open(write=True) as volume:
        status = health.of_mount(volume)
    command = command_for(advise(status), status, "v")
    assert status.is_full and "making room on the disk of" in command and "gc" not in command


def test_a_backend_with_an_old_label_cannot_be_the_one_that_is_left():
    """Its label would still ask for the two backends of the earlier code."""
    cluster = filled(Cluster(Layout("keyless", 2, 1)))
    stale = cluster.backends[0]
    labels = {name: data for name, data in stale.objects.items() if name.startswith("labels/")}
    with cluster.open(write=True) as volume:
        changes.reshape(volume, 1, 2, no_progress)
    assert look(cluster).can_lose == 2
    drop(stale, "labels/")
    stale.objects |= labels
    assert verdict(look(cluster)) == (State.DEGRADED, 1, Action.REPAIR)


def test_what_a_writer_stores_during_the_look_is_listed_too(cluster):
    crashed = cluster.open(write=True)
    cluster.backends[0].offline = True
    write_file(crashed, "small", b"acknowledged")
    crashed.sync()
    crashed.abandon()
    cluster.backends[0].offline = False

    def replace_the_head_without_a_disk(seconds):
        cluster.backends[1].offline = True
        cluster.open(write=True, take_over=True).abandon()
        cluster.backends[1].offline = False

    world = replace(cluster.world, sleep=replace_the_head_without_a_disk)
    status = status_of(cluster.file, cluster.options, world)
    assert (status.state, status.can_lose) == (State.DEGRADED, 1)
