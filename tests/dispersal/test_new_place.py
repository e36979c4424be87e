"""Only an empty place, or one that this very change has begun, becomes a backend."""

import pytest

from backends.protocol import StrewfsError
from dispersal.admin.creating import Blueprint, create_volume, find_volume
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from tests.support.changes import add_backend, change_passphrase, remove_backend, replace_backend
from tests.support.volumes import write_file
from tests.verify.harm import check, contents, filled

NEW = "memory://new"
LAYOUT = Layout("keyless", 2, 1)


def replace_first(cluster, url=NEW, progress=no_progress):
    with cluster.open() as volume:
        return replace_backend(volume, volume.backend_set.by_slot[0], url, cluster.listed, progress)


def add(cluster):
    with cluster.open(write=True) as volume:
        add_backend(volume, NEW, cluster.listed)


def create(cluster):
    create_volume([NEW, "memory://b", "memory://c"], Blueprint(LAYOUT), cluster.world)


def interrupt_copying(cluster):
    with cluster.open(write=True) as volume:
        for number in range(8):
            write_file(volume, "more", b"%d" % number)
            volume.sync()

    def progress(task, done, total):
        if done and task == "copying":
            raise Cancelled

    with pytest.raises(Cancelled):
        replace_first(cluster, progress=progress)
    assert any(name.startswith("commits/") for name in cluster.places[NEW].objects)


@pytest.mark.parametrize("command", [replace_first, add, create])
@pytest.mark.parametrize("kept", ["", "labels/", "commits/", "stripes/", "leases/"])
@pytest.mark.parametrize("is_old_away", [False, True])
def test_a_copy_of_a_backend_is_refused_whichever_part_of_it_is_left(command, kept, is_old_away):
    cluster = filled(LAYOUT)
    copy = {n: data for n, data in cluster.backends[0].objects.items() if n.startswith(kept)}
    cluster.place(NEW).objects, listed = dict(copy), cluster.file.backends
    cluster.backends[0].offline = is_old_away
    with pytest.raises(StrewfsError, match="name an empty place") as refusal:
        command(cluster)
    assert "one store" not in str(refusal.value)
    assert copy and cluster.places[NEW].objects == copy and cluster.file.backends == listed


def test_other_peoples_files_do_not_count():
    cluster = filled(LAYOUT)
    cluster.place(NEW).objects = {"photos/mine.jpg": b"", "stripes/notes.txt": b""}
    replace_first(cluster)
    assert check(cluster).exit_code == 0


@pytest.mark.parametrize("slot", [0, 1])
def test_a_second_name_of_a_backend_is_found_by_trying_and_leaves_no_trace(slot):
    cluster = filled(LAYOUT)
    before = contents(cluster)
    cluster.places[NEW] = cluster.backends[slot]
    with pytest.raises(StrewfsError, match=f"and memory://{slot} are one store"):
        replace_first(cluster)
    del cluster.places[NEW]
    assert contents(cluster) == before


def test_a_replaced_disk_does_not_get_its_slot_back_with_what_it_held():
    cluster = filled(LAYOUT)
    replace_first(cluster)
    with pytest.raises(StrewfsError, match="name an empty place"):
        replace_first(cluster, "memory://0")
    cluster.backends[0].objects.clear()
    replace_first(cluster, "memory://0")
    assert check(cluster).exit_code == 0


def test_a_replacement_that_was_begun_through_another_volume_file_is_not_taken_up():
    cluster = filled(LAYOUT)
    listed = cluster.file.backends
    interrupt_copying(cluster)
    cluster.save(listed)
    with pytest.raises(StrewfsError, match="was being filled"):
        replace_first(cluster)
    cluster.file, _ = find_volume([*listed, NEW], cluster.world)
    replace_first(cluster)
    assert check(cluster).exit_code == 0


def test_a_half_filled_place_is_neither_to_be_erased_nor_removed_while_its_source_is_away():
    cluster = filled(LAYOUT)
    interrupt_copying(cluster)
    cluster.backends[0].offline, copied = True, dict(cluster.places[NEW].objects)
    with pytest.raises(StrewfsError) as refusal:
        add(cluster)
    assert "was being filled" in str(refusal.value) and "erase" not in str(refusal.value)
    with cluster.open(write=True) as volume, pytest.raises(StrewfsError, match="the last copies"):
        remove_backend(volume, *volume.backend_set.roster.strangers, cluster.listed, no_progress)
    assert cluster.places[NEW].objects == copied


def test_a_new_passphrase_names_the_place_that_is_being_filled_with_the_old_one():
    cluster = filled(Layout("key", 2, 1))
    interrupt_copying(cluster)
    with cluster.open(write=True) as volume:
        assert [place.url for place in change_passphrase(volume, b"a new one")] == [NEW]


def test_what_an_interrupted_replacement_has_copied_is_read_before_it_counts():
    cluster = filled(LAYOUT)
    interrupt_copying(cluster)
    objects = cluster.places[NEW].objects
    for name in [name for name in objects if not name.startswith("labels/")]:
        objects[name] = objects[name][:-16] + b"rot in a payload"
    replace_first(cluster)
    assert check(cluster).exit_code == 0
