"""Changes that are interrupted, carried on by a mount, given up, or that meet one another."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

import pytest

from backends.protocol import StrewfsError
from dispersal.assembly import change_locks
from dispersal.base import keys
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.base.world import Threads
from fsmount import changing, requests
from tests.support.volumes import LAYOUTS, PASSPHRASE
from tests.verify.harm import assert_readable, check, filled
from verify.changes.commands import Commands
from verify.status.advice import advise
from verify.status.health import of_unmounted
from verify.status.record import Action

NEW = "memory://new"
KINDS = ("replace", "add", "remove", "reshape", "rebalance")
REQUESTS = {
    "replace": requests.ReplaceBackend("memory://0", NEW),
    "remove": requests.RemoveBackend("memory://0"),
    "reshape": requests.Reshape(2, 2),
}


class Killed(BaseException):
    pass


@pytest.fixture
def pool(monkeypatch):
    """2+1 on four backends."""
    monkeypatch.setattr(change_locks, "_PATIENCE_S", 0)
    cluster = filled(Layout("keyless", 2, 1), 4)
    monkeypatch.setattr(changing, "ListedPlaces", lambda path, volume: cluster.listed)
    return cluster


def interrupt(task, done, total):
    if task in ("copying", "moving data", "waiting for followers"):
        raise Cancelled


def stop_once_copied(task, done, total):
    if task == "finishing":
        raise Cancelled


def leave_unfinished(volume, kind):
    with pytest.raises(Cancelled):
        changing.perform(REQUESTS[kind], volume, None, interrupt)
    assert [change.kind for change in volume.configuration.changes] == [kind]


def made_of(volume):
    return volume.backend_set.urls, volume.configuration.layout.m


@pytest.mark.parametrize(
    ("kind", "names", "m"),
    [("replace", "new 1 2 3", 1), ("remove", "1 2 3", 1), ("reshape", "0 1 2 3", 2)],
)
def test_a_later_mount_finishes_what_was_interrupted(pool, kind, names, m):
    with pool.open(write=True) as volume:
        leave_unfinished(volume, kind)
    with pool.open(write=True) as volume:
        changing.Finisher(volume, None, KINDS).step(no_progress)
        assert not volume.configuration.changes
        assert made_of(volume) == ([f"memory://{name}" for name in names.split()], m)
        assert sorted(pool.file.backends) == sorted(volume.backend_set.urls)
    assert check(pool).exit_code == 0


@pytest.mark.parametrize("kind", ["replace", "remove", "reshape"])
def test_what_is_given_up_leaves_the_volume_as_it_was(pool, kind):
    with pool.open(write=True) as volume:
        before = made_of(volume)
        leave_unfinished(volume, kind)
        assert "Gave up" in changing.perform(requests.Cancel(), volume, None, no_progress).text
        assert not volume.configuration.changes and made_of(volume) == before
    assert list(pool.file.backends) == before[0] and not pool.place(NEW).objects
    assert check(pool).exit_code == 0


@pytest.mark.parametrize("harm", ["another disk is away", "the old disk lacks a fragment", "rot"])
def test_a_half_filled_place_is_kept_while_anything_else_is_amiss(pool, harm):
    with pool.open() as volume, pytest.raises(Cancelled):
        Commands(volume, pool.listed, stop_once_copied).replace("slot:0", NEW)
    copied, old = dict(pool.places[NEW].objects), pool.backends[0].objects
    pool.backends[1].offline = "away" in harm
    name = max(name for name in old if name.startswith("stripes/"))
    if "lacks" in harm:
        del old[name]
    elif harm == "rot":
        old[name] = old[name][:-3] + b"rot"
    with pool.open() as volume:
        (warning,) = changing.perform(requests.Cancel(), volume, None, no_progress).warnings
    assert "last copies" in warning and pool.places[NEW].objects == copied
    pool.backends[1].offline = False
    check(pool, repair=True)
    with pool.open(write=True) as volume:
        Commands(volume, pool.listed).remove(NEW)
    assert not pool.places[NEW].objects and NEW not in pool.file.backends


def test_what_has_rotted_on_the_new_disk_is_mended_before_the_old_one_is_to_be_erased():
    cluster = filled(*LAYOUTS["single-provider"])
    new, pending = cluster.place(NEW).objects, [True]

    def rot_once_copied(task, done, total):
        if task == "finishing" and pending and pending.pop():
            new.update({n: data[:-3] + b"rot" for n, data in new.items() if n.startswith("st")})

    with cluster.open() as volume:
        _, warnings = Commands(volume, cluster.listed, rot_once_copied).replace("slot:0", NEW)
    assert warnings[-1].endswith("erase it") and check(cluster).exit_code == 0


def test_a_new_place_that_has_lost_its_label_is_read_and_filled_all_the_same(pool):
    with pool.open() as volume, pytest.raises(Cancelled):
        Commands(volume, pool.listed, stop_once_copied).replace("slot:0", NEW)
    new = pool.places[NEW].objects
    del new[next(name for name in new if name.startswith("labels/"))]
    with pool.open() as volume:
        Commands(volume, pool.listed).replace("slot:0", NEW)
    assert check(pool).exit_code == 0 and NEW in pool.file.backends


def test_a_copy_is_neither_advised_nor_allowed_to_fill_the_originals_new_disk(pool):
    urls = pool.file.backends
    with pool.open() as volume:
        leave_unfinished(volume, "replace")
    for url in urls:
        pool.place(f"{url}-copy").objects = dict(pool.places[url].objects)
    pool.save([f"{url}-copy" for url in urls])
    begun = dict(pool.places[NEW].objects)
    with pool.open() as volume:
        assert advise(of_unmounted(volume)).action is Action.CANCEL
        with pytest.raises(StrewfsError, match="was being filled"):
            Commands(volume, pool.listed).replace("slot:0", NEW)
        changing.perform(requests.Cancel("slot:0"), volume, None, no_progress)
    assert pool.places[NEW].objects == begun
    pool.save([urls[0], *pool.file.backends[1:]])
    with pool.open() as volume:
        assert "another branch" in volume.backend_set.roster.seating.objections[urls[0]]


def test_a_successor_that_dies_while_the_old_disk_is_kept_is_named_and_replaced(pool):
    pool.backends[1].offline = True
    with pool.open() as volume:
        Commands(volume, pool.listed).replace("slot:0", NEW)
    pool.backends[1].offline, pool.places[NEW].offline = False, True
    with pool.open() as volume:
        advice = advise(of_unmounted(volume))
        assert (advice.action, advice.url) == (Action.REPLACE, NEW)
        Commands(volume, pool.listed).replace(NEW, "memory://newer")
    assert check(pool).exit_code == 0 and len(pool.file.backends) == 4


def test_a_second_command_waits_is_refused_or_goes_ahead_by_what_it_is(pool):
    pool.world = replace(pool.world, runner=Threads)
    is_moving, may_go_on, has_waited = (threading.Event() for _ in range(3))

    def hold(task, done, total):
        if task == "moving data":
            is_moving.set()
            assert may_go_on.wait(30)

    with pool.open(write=True) as volume, ThreadPoolExecutor(2) as others:
        first = others.submit(Commands(volume, pool.listed, hold).reshape, 2, 2)
        assert is_moving.wait(30)
        again = others.submit(
            Commands(volume, pool.listed, lambda *_: has_waited.set()).reshape, 2, 2
        )
        with pytest.raises(StrewfsError, match=r"at work on the reshape to 2\+2"):
            Commands(volume, pool.listed).reshape(3, 1)
        pool.backends[1].offline = True
        Commands(volume, pool.listed).replace("memory://1", NEW)
        Commands(volume, pool.listed).add("memory://4")
        assert has_waited.wait(30) and not (first.done() or again.done())
        may_go_on.set()
        first.result(), again.result()
        assert not volume.configuration.changes
    assert check(pool).exit_code == 0


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_cancel_stops_a_command_that_is_waiting_for_its_rate(is_elsewhere, tmp_path, monkeypatch):
    cluster, is_waiting = filled(Layout("keyless", 2, 1), state=tmp_path), threading.Event()
    cluster.world, before = replace(cluster.world, runner=Threads), cluster.file.backends
    monkeypatch.setattr(changing, "ListedPlaces", lambda path, volume: cluster.listed)

    def notice(task, done, total):
        if done or task == "finishing":
            is_waiting.set()

    with cluster.open(write=not is_elsewhere) as volume, ThreadPoolExecutor(1) as other:
        request = requests.ReplaceBackend("slot:0", NEW, 1000)
        first = other.submit(changing.perform, request, volume, None, notice)
        assert is_waiting.wait(30)
        with cluster.open(write=True) if is_elsewhere else nullcontext(volume) as second:
            changing.perform(requests.Cancel(), second, None, no_progress)
        with pytest.raises(StrewfsError, match="has been given up"):
            first.result(30)
    assert cluster.file.backends == before and not cluster.place(NEW).objects


def test_a_command_in_another_process_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(change_locks, "_PATIENCE_S", 0)
    cluster, refusals = filled(Layout("keyless", 2, 1), state=tmp_path), []

    def try_another(task, done, total):
        with cluster.open() as other, pytest.raises(StrewfsError) as refusal:
            Commands(other, cluster.listed).replace("slot:0", "memory://other")
        refusals.append(str(refusal.value))

    with cluster.open() as volume:
        Commands(volume, cluster.listed, try_another).replace("slot:0", NEW)
    assert refusals and all(f"slot 0 with {NEW}" in each for each in refusals)


@pytest.mark.parametrize("is_mounted", [False, True])
@pytest.mark.parametrize("mode", ["single-provider", "keyless"])
def test_backends_that_take_no_writes_are_replaced_all_the_same(mode, is_mounted):
    cluster = filled(*LAYOUTS[mode])
    volume = cluster.open(write=is_mounted)
    for backend in cluster.backends:
        backend.capacity_bytes = 1
    for slot in range(len(cluster.backends)):
        _, warnings = Commands(volume, cluster.listed).replace(f"slot:{slot}", f"{NEW}{slot}")
        # Once there is a quorum again, a disk that is still full lacks the writer's new commit.
        assert warnings[-1].endswith("erase it") or (is_mounted and slot == 4)
        cluster.backends[slot].offline = True
    volume.close()
    with cluster.open(write=True) as volume:
        assert volume.writer is not None and not volume.configuration.changes
    assert check(cluster).exit_code == 0


def test_a_dead_disk_is_advised_on_before_a_sound_one_that_is_being_copied(pool):
    with pool.open() as volume:
        leave_unfinished(volume, "replace")
    pool.backends[1].offline = True
    with pool.open() as volume:
        advice = advise(of_unmounted(volume))
    assert (advice.action, advice.slot) == (Action.REPLACE, 1)


def test_a_mount_forces_no_step(pool):
    with pool.open(write=True) as volume:
        leave_unfinished(volume, "replace")
        pool.backends[2].offline = pool.backends[3].offline = True
        with pytest.raises(StrewfsError, match="needs 3 of the 4"):
            changing.Finisher(volume, None, KINDS).step(no_progress)
        assert volume.configuration.seat(0).incarnation == 0
        pool.backends[2].offline = pool.backends[3].offline = False


def test_an_old_disk_vouches_for_its_slot_until_its_successor_can():
    cluster = filled(Layout("keyless", 1, 2))

    def stop_rebuilding(task, done, total):
        if task == "checking":
            raise Cancelled

    with cluster.open() as volume, pytest.raises(Cancelled):
        Commands(volume, cluster.listed, stop_rebuilding).replace("slot:0", NEW)
    cluster.backends[1].offline = True
    with cluster.open(write=True) as volume:
        assert volume.writer is not None
    assert_readable(cluster)


@pytest.mark.parametrize("phrases", [(b"new", PASSPHRASE), (PASSPHRASE, b"new")])
def test_wherever_a_passphrase_change_is_killed_the_one_that_then_opens_it_stays(
    phrases, monkeypatch
):
    monkeypatch.setattr(keys, "SCRYPT_LOG_COST", 4)
    for puts in itertools.count():
        cluster = filled(Layout("key", 2, 1))
        volume, left = cluster.open(write=True), itertools.repeat(True, puts)
        with monkeypatch.context() as patch:
            for backend in cluster.backends:
                patch.setattr(backend, "put", _dying(backend.put, left))
            try:
                Commands(volume, None).change_passphrase(b"new")
                return
            except Killed:
                volume.abandon()
        for phrase in phrases:
            try:
                cluster.open(write=True, take_over=True, passphrase=lambda p=phrase: p).close()
                break
            except keys.WrongPassphrase:
                pass
        cluster.open(write=True, passphrase=lambda p=phrase: p).close()


def test_an_old_passphrase_neither_comes_back_nor_loses_the_last_label_that_it_opens():
    cluster = filled(Layout("key", 2, 2))
    with cluster.open(write=True) as volume:
        cluster.backends[0].offline = True
        Commands(volume, None).change_passphrase(b"new")
    cluster.backends[0].offline = False
    with pytest.raises(keys.WrongPassphrase, match="has been changed"):
        cluster.open(write=True)
    check(cluster, repair=True)
    assert_readable(cluster)
    cluster.open(write=True, passphrase=lambda: b"new").close()
    with pytest.raises(keys.WrongPassphrase, match="wrong passphrase"):
        cluster.open()


def _dying(put, left):
    def counted(*arguments, **options):
        if not next(left, False):
            raise Killed
        put(*arguments, **options)

    return counted
