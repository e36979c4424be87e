"""Replacing a backend: from few survivors, again after an interruption, and while writing."""

import contextlib
from itertools import combinations

import pytest

from backends.protocol import StrewfsError
from dispersal.admin.creating import find_volume
from dispersal.assembly import claiming
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.catalog.storage import Kind
from tests.support.changes import add_backend, replace_backend
from tests.support.volumes import (
    LAYOUTS,
    Cluster,
    ListedInMemory,
    random_bytes,
    read_file,
    write_file,
)
from tests.verify.harm import assert_readable, check, filled, targets
from verify.check import verify
from verify.status.advice import advise, command_for
from verify.status.health import of_mount, of_unmounted
from verify.status.record import Action

NEW = "memory://new"


def replace_slot(cluster, slot, url=NEW, progress=no_progress, write=False):
    with cluster.open(write=write) as volume:
        return replace_backend(
            volume, volume.backend_set.by_slot[slot], url, cluster.listed, progress
        )


def stored(backend):
    return {name: data for name, data in backend.objects.items() if name[0] in "sc"}


def cancel_after(count):
    calls = iter(range(count))

    def progress(task, done, total):
        if task in ("copying", "repairing") and next(calls, None) is None:
            raise Cancelled

    return progress


@pytest.mark.parametrize("mode", [mode for mode in LAYOUTS if mode != "single-provider"])
def test_the_new_place_gets_the_same_fragments_from_the_fewest_survivors(mode):
    layout, count = LAYOUTS[mode]
    cluster = filled(layout, count)
    for backend in cluster.backends[: layout.spare]:
        backend.offline = True
    assert replace_slot(cluster, 0) == ["other damage is left; see: strewfs verify"]
    assert stored(cluster.places[NEW]) == stored(cluster.backends[0])
    assert NEW in cluster.file.backends and "memory://0" not in cluster.file.backends


def test_afterwards_any_two_backends_can_be_lost():
    cluster = filled()
    cluster.backends[1].objects.clear()
    assert replace_slot(cluster, 1, "memory://1") == []
    assert check(cluster).exit_code == 0
    for pair in combinations(cluster.backends, 2):
        for backend in cluster.backends:
            backend.offline = backend in pair
        assert_readable(cluster)


def test_an_interrupted_replacement_has_done_commits_first_and_resumes():
    small = {f"/{n}": random_bytes(2000, n) for n in range(12)}
    cluster = filled(files={"/big": random_bytes(1100_000)} | small)
    cluster.backends[0].offline = True
    with pytest.raises(Cancelled):
        replace_slot(cluster, 0, progress=cancel_after(1))
    new = cluster.places[NEW]
    begun = stored(new)
    assert begun and all(name.startswith("commits/") for name in begun)
    replace_slot(cluster, 0)
    assert stored(new) == stored(cluster.backends[0])
    assert all(new.objects[name] is data for name, data in begun.items())


@pytest.mark.parametrize("named_again", ["memory://0", NEW])
def test_an_old_backend_that_works_stays_a_source_across_an_interruption(named_again):
    cluster = filled()
    for backend in cluster.backends[4:]:
        backend.offline = True
    with pytest.raises(Cancelled):
        replace_slot(cluster, 0, progress=cancel_after(0))
    assert_readable(cluster)
    with cluster.open() as volume:
        old = next(
            m
            for m in volume.backend_set.members + volume.backend_set.roster.strangers
            if m.url == named_again
        )
        warnings = replace_backend(volume, old, NEW, cluster.listed, no_progress)
    assert "memory://0 is only read from now on" in warnings[-1]
    assert stored(cluster.places[NEW]) == stored(cluster.backends[0])
    for backend in cluster.backends[4:]:
        backend.offline = False
    assert replace_slot(cluster, 0)[-1].endswith("erase it") and len(cluster.file.backends) == 6


@pytest.mark.parametrize(("away", "fate"), [(0, "erase it"), (2, "keep it until")])
def test_the_old_disk_is_to_be_erased_only_if_no_damage_is_left(away, fate):
    cluster = filled()
    for backend in cluster.backends[1 : 1 + away]:
        backend.offline = True
    assert fate in replace_slot(cluster, 0)[-1]


def test_a_single_provider_is_copied():
    cluster = filled(*LAYOUTS["single-provider"])
    replace_slot(cluster, 0)
    assert stored(cluster.places[NEW]) == stored(cluster.backends[0])


def test_rot_on_the_old_backend_is_not_copied():
    cluster = filled()
    sound, target = stored(cluster.backends[0]), targets(cluster)[0]
    target.lie(target.stripe.placement.index(0))
    commit = targets(cluster, Kind.COMMIT)[0]
    commit.rot(commit.stripe.placement.index(0))
    replace_slot(cluster, 0)
    assert stored(cluster.places[NEW]) == sound


def test_a_writer_goes_on_and_sends_to_the_new_place():
    cluster = filled()
    cluster.backends[3].offline = True
    with cluster.open(write=True) as volume:
        names = iter(range(4))

        def keep_writing(task, done, total):
            if (name := next(names, None)) is not None:
                write_file(volume, f"/during{name}", random_bytes(9000, name))
                volume.sync()

        replace_backend(volume, volume.backend_set.by_slot[3], NEW, cluster.listed, keep_writing)
        write_file(volume, "/after", b"more")
        assert volume.configuration.seats[3].place == NEW
    assert check(cluster).exit_code == 0


def test_what_cannot_be_rebuilt_is_an_error():
    cluster = filled()
    target = targets(cluster)[0]
    target.remove(0, 1)
    target.backend(2).offline = True
    with pytest.raises(StrewfsError, match="lacks 1 fragments"):
        replace_slot(cluster, target.stripe.placement[2])


def test_a_place_that_is_in_use_is_refused():
    cluster, other = filled(), filled()
    cluster.places["memory://theirs"] = other.backends[0]
    for url, why in (("memory://2", "already a backend"), ("memory://theirs", "another volume")):
        with pytest.raises(StrewfsError, match=why):
            replace_slot(cluster, 0, url)
    assert check(cluster).exit_code == 0


@pytest.mark.parametrize(("is_mounted", "times"), [(False, 1), (True, 1), (False, 2)])
def test_a_replaced_disk_that_comes_back_gives_what_its_successor_never_got(is_mounted, times):
    cluster, data = Cluster(Layout("keyless", 2, 1)), random_bytes(3 << 20)
    _, second, old = cluster.backends
    second.offline = True
    volume = cluster.open(write=True)
    write_file(volume, "f", data)
    volume.sync()
    if not is_mounted:
        volume.close()
    second.offline, old.offline = False, True
    volume = volume if is_mounted else cluster.open()
    successors = [f"{NEW}{number}" for number in range(times)]
    for url in successors:
        with contextlib.suppress(StrewfsError):
            replace_backend(volume, volume.backend_set.by_slot[2], url, cluster.listed)
    volume.abandon()
    assert old.url not in cluster.file.backends
    old.offline, before = False, dict(old.objects)

    cluster.file, _ = find_volume([*(b.url for b in cluster.backends), *successors], cluster.world)
    with cluster.open() as volume:
        assert not volume.head_status.doubt and read_file(volume, "f") == data
    check(cluster, repair=True)
    assert old.objects == before
    old.offline = cluster.backends[0].offline = True
    with cluster.open() as volume:
        assert read_file(volume, "f") == data


def test_a_replacement_that_cannot_write_the_volume_file_leaves_the_old_disk_its_slot():
    cluster = filled()
    old = cluster.backends[0]
    old.offline = True

    class NoRoom(ListedInMemory):
        def _edit(self, change):
            raise StrewfsError("no room")

    with cluster.open() as volume, pytest.raises(StrewfsError, match="no room"):
        replace_backend(volume, volume.backend_set.by_slot[0], NEW, NoRoom(cluster))
    old.offline = False
    with cluster.open(write=True) as volume:
        assert volume.backend_set.by_slot[0].writable


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_replacement_killed_once_the_others_know_of_it_is_named_and_resumes(comes_back):
    cluster, saves = filled(), []
    cluster.backends[0].offline = True

    def die_at_the_second():
        if saves:
            raise Cancelled
        saves.append(True)

    with cluster.open() as volume, pytest.raises(Cancelled):
        replace_backend(
            volume, volume.backend_set.by_slot[0], NEW, ListedInMemory(cluster, die_at_the_second)
        )
    cluster.backends[0].offline = not comes_back
    with cluster.open() as volume:
        assert volume.configuration.seat(0).incarnation == 1
        advice = advise(of_unmounted(volume))
        assert (advice.action, advice.new_url) == (Action.RESUME_REPLACE, NEW)
    replace_slot(cluster, 0)
    assert check(cluster).exit_code == 0
    assert stored(cluster.places[NEW]) == stored(cluster.backends[0])


def test_a_disk_that_was_replaced_unseen_is_asked_for_before_a_loss_is_accepted():
    cluster = Cluster(Layout("keyless", 2, 1))
    _, second, old = cluster.backends
    second.offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "f", b"only on two")
    second.offline, old.offline = False, True
    replace_slot(cluster, 2)
    with cluster.open() as volume:
        status = of_unmounted(volume)
    command, _, comment = command_for(advise(status), status, "v").partition("#")
    assert command.startswith("strewfs attach v") and old.url in comment


@pytest.mark.parametrize("when", ["before", "while copying"])
def test_a_writer_that_was_taken_over_replaces_nothing(when):
    cluster = filled(Layout("keyless", 2, 1))
    ousted, pending = cluster.open(write=True), [True]

    def take_over(*progress):
        if pending and pending.pop():
            with cluster.open(write=True, take_over=True) as volume:
                write_file(volume, "later", b"only the new writer knows")

    if when == "before":
        take_over()
    with pytest.raises(StrewfsError, match="Erase nothing"):
        replace_backend(ousted, ousted.backend_set.by_slot[0], NEW, cluster.listed, take_over)
    ousted.abandon()
    cluster.backends[1].offline = True
    with cluster.open() as volume:
        assert read_file(volume, "later") == b"only the new writer knows"


def test_a_disk_that_holds_a_commit_in_doubt_is_not_called_replaced():
    cluster = Cluster(Layout("keyless", 2, 1))
    first, old, third = cluster.backends
    third.offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "f", b"only on two")
    third.offline, first.offline = False, True
    with pytest.raises(StrewfsError, match="Keep it"):
        replace_slot(cluster, 1)
    first.offline = False
    assert replace_slot(cluster, 1)[-1].endswith("erase it")
    old.objects.clear()
    with cluster.open() as volume:
        assert read_file(volume, "f") == b"only on two"


@pytest.mark.parametrize("is_dead", [False, True])
def test_a_replacement_beside_a_writer_elsewhere_is_refused_and_names_it(is_dead, monkeypatch):
    monkeypatch.setattr(claiming, "_PATIENCE_S", 0)
    cluster = filled()
    with cluster.open(write=True):
        cluster.backends[0].offline = is_dead
        with pytest.raises(StrewfsError, match="in use for writing by process"):
            replace_slot(cluster, 0)
        assert not cluster.place(NEW).objects


def test_a_writer_that_sleeps_for_ever_does_not_block_the_way_back_to_a_quorum():
    cluster = filled()
    sleeper = cluster.open(write=True)
    assert sleeper.writer.sleep()
    sleeper.abandon()
    cluster.backends[0].offline = cluster.backends[1].offline = True
    replace_slot(cluster, 0)
    with cluster.open(write=True) as volume:
        write_file(volume, "f", b"again")


def test_a_host_that_knows_too_few_backends_is_told_to_attach_and_not_to_give_up():
    cluster = Cluster(Layout("keyless", 2, 1))
    stale = cluster.file
    with cluster.open(write=True) as volume:
        for number in range(3, 6):
            add_backend(volume, f"memory://{number}", cluster.listed)
        write_file(volume, "f", b"on six")
        volume.sync()
        head = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed.stripe
        first_to_add = next(
            row.keyed.stripe
            for row in volume.catalog.storage.of_kind(Kind.COMMIT)
            if len(row.keyed.stripe.placement) > 3
        )
    for stripe in (first_to_add, head):
        for backend in cluster.backends[:2]:
            backend.objects = {
                n: d for n, d in backend.objects.items() if f"{stripe.id:016x}." not in n
            }
    cluster.file = stale
    with cluster.open() as volume:
        status = of_unmounted(volume)
    assert status.in_doubt and advise(status).action is Action.ATTACH


def test_two_replaced_disks_that_come_back_are_read_together():
    cluster = Cluster(Layout("keyless", 2, 1))
    first, second, third = cluster.backends
    second.offline = True
    with cluster.open(write=True) as volume:
        for number in range(3):
            write_file(volume, f"f{number}", b"only on two")
            volume.sync()
    second.offline, first.offline = False, True
    replace_slot(cluster, 0)
    with pytest.raises(StrewfsError, match="Keep it"):
        replace_slot(cluster, 2, "memory://newer")
    first.offline = False
    cluster.save([first.url, second.url, third.url, NEW, "memory://newer"])
    with cluster.open() as volume:
        assert not volume.head_status.doubt
        assert read_file(volume, "f2") == b"only on two"


def test_a_slot_whose_successor_has_died_is_replaced_by_its_number():
    cluster = filled()
    stale = cluster.file.backends
    replace_slot(cluster, 0)
    cluster.places[NEW].offline = True
    cluster.save(stale)
    with pytest.raises(StrewfsError, match="name it as slot:0"):
        replace_slot(cluster, 0, "memory://newer")
    with cluster.open() as volume:
        old = volume.backend_set.by_slot[0]
        replace_backend(volume, old, "memory://newer", cluster.listed, whoever_holds_it=True)
    assert check(cluster).exit_code == 0
    assert stored(cluster.places["memory://newer"]) == stored(cluster.backends[0])


def test_a_single_provider_is_not_replaced_while_it_is_away():
    cluster = filled(*LAYOUTS["single-provider"])
    with cluster.open(write=True) as volume:
        cluster.backends[0].offline = True
        with pytest.raises(StrewfsError, match="Nothing was changed"):
            replace_backend(volume, volume.backend_set.by_slot[0], NEW, cluster.listed)
        assert not cluster.place(NEW).objects
        cluster.backends[0].offline = False


def test_what_a_writer_stores_while_the_old_disk_is_copied_reaches_the_new_one():
    cluster, data = filled(Layout("keyless", 2, 1)), random_bytes(3 << 20, 1)
    pending = [True]

    def write_meanwhile(*progress):
        if pending and pending.pop():
            with cluster.open(write=True) as volume:
                write_file(volume, "f", data)

    assert replace_slot(cluster, 0, progress=write_meanwhile)[-1].endswith("erase it")
    cluster.backends[0].objects.clear()
    cluster.backends[1].offline = True
    with cluster.open() as volume:
        assert read_file(volume, "f") == data


def test_a_check_that_reaches_too_few_backends_remembers_no_loss():
    cluster = filled()
    with cluster.open() as volume:
        for backend in cluster.backends[:3]:
            backend.offline = True
        verify(volume, "full")
        assert not any(volume.damage.is_untrustworthy(s.id) for s in volume.damage.stripes())


def test_the_two_sides_of_a_split_mirror_are_never_opened_together():
    cluster = Cluster(Layout("keyless", 1, 1))
    first, second = cluster.backends
    before, sides = cluster.file.backends, {}
    for slot, kept, gone in ((1, first, second), (0, second, first)):
        kept.offline, gone.offline = False, True
        cluster.save(before)
        replace_slot(cluster, slot, f"memory://new{slot}")
        with cluster.open(write=True) as volume:
            write_file(volume, "f", kept.url.encode())
        sides[kept.url] = cluster.file.backends
    first.offline = False
    cluster.save([url for urls in sides.values() for url in urls])
    with pytest.raises(StrewfsError, match="has been split"):
        cluster.open()
    for content, urls in sides.items():
        cluster.save(urls)
        with cluster.open() as volume:
            assert read_file(volume, "f") == content.encode()


def test_a_writer_that_was_taken_over_vouches_for_no_redundancy():
    cluster = filled()
    ousted = cluster.open(write=True)
    assert of_mount(ousted).can_lose == 2
    with cluster.open(write=True, take_over=True):
        status = of_mount(ousted)
    ousted.abandon()
    assert (status.can_lose, advise(status).action) == (0, Action.REMOUNT)
