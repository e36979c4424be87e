"""The volume file only says where to look: edits to it merge, and open volumes follow it."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from backends.directory.backend import DirectoryBackend
from backends.protocol import Full, StrewfsError
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.layout import Layout
from dispersal.base.progress import Cancelled, no_progress
from dispersal.local import volume_file
from dispersal.local.directories import volume_directory
from dispersal.local.listed_places import ListedPlaces
from fsmount import requests
from fsmount.perform import perform
from tests.support.changes import add_backend, remove_backend, replace_backend
from tests.support.volumes import read_file, write_file
from verify.status.advice import advise, command_for
from verify.status.health import of_mount, of_unmounted
from verify.status.record import Action


class Host:
    """With a 2+1 volume on the directories d0, d1 and d2."""

    def __init__(self, folder):
        self.folder, self.path = folder, folder / "v.toml"
        urls = [self.url(f"d{number}") for number in range(3)]
        file, _ = create_volume(urls, Blueprint(Layout("keyless", 2, 1)))
        volume_file.save(self.path, file, replace=False)
        self.listed = ListedPlaces(self.path, file.id)

    @property
    def file(self):
        return volume_file.load(self.path)

    @property
    def names(self):
        return [url.rpartition("/")[2] for url in self.file.backends]

    def url(self, name):
        return str(self.folder / name)

    def attach(self, *names):
        file = replace(self.file, backends=tuple(map(self.url, names)))
        volume_file.save(self.path, file, replace=True)

    def open(self, state=lambda file: None, **options):
        return open_volume(self.file, Options(state_directory=state, **options))

    def replace(self, volume, name, progress=no_progress):
        old = volume.backend_set.by_slot[0]
        return replace_backend(volume, old, self.url(name), self.listed, progress)


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setenv("STREWFS_STATE_DIR", str(tmp_path / "state"))
    return Host(tmp_path)


def test_no_edit_is_lost_among_many_at_once(host):
    added = [f"n{number}" for number in range(40)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(host.listed.add, map(host.url, added * 2)))
    assert sorted(host.names) == sorted(["d0", "d1", "d2", *added])
    assert [path.name for path in host.folder.glob(".*")] == []


def test_an_edit_never_leaves_a_file_that_cannot_be_read(host):
    host.listed.add(host.url("d2"), before=host.url("d0"))
    host.listed.add(host.url("d1"), before=host.url("d1"))
    host.listed.drop(host.file.backends)
    assert host.names == ["d2", "d0", "d1"]


def test_the_file_of_another_volume_is_not_edited(host):
    with pytest.raises(StrewfsError, match="another volume's file"):
        ListedPlaces(host.path, bytes(16)).drop([host.url("d0")])
    assert host.names == ["d0", "d1", "d2"]


def test_a_replacement_keeps_what_was_listed_meanwhile_even_if_that_is_away(host):
    with host.open() as volume:
        host.replace(volume, "n0", lambda *progress: host.listed.add(host.url("later")))
    assert host.names == ["n0", "d1", "d2", "later"]


def test_a_writer_takes_a_moved_disk_back_and_tells_the_labels(host):
    with host.open(write=True) as volume:
        (host.folder / "d0").rename(host.folder / "e0")
        host.attach("e0", "d1", "d2")
        write_file(volume, "f", b"without d0")
        volume.sync()
        writer = volume.writer
        for duty in (writer.watch, volume.file_watch.follow, writer.watch, writer.clean):
            duty()
        assert not volume.backend_set.describe_faults() and not volume.backend_set.roster.strangers
        add_backend(volume, host.url("d3"), host.listed)
    assert host.names == ["e0", "d1", "d2", "d3"]
    with host.open() as volume:
        assert volume.configuration.seats[0].place == host.url("e0")


def test_a_disk_is_followed_to_a_path_that_the_mount_has_let_go_of(host):
    with host.open(write=True) as volume:
        host.replace(volume, "n0")
        shutil.rmtree(host.folder / "d0")
        (host.folder / "n0").rename(host.folder / "d0")
        host.attach("d0", "d1", "d2")
        assert [each.url for each in of_mount(volume).backends] == list(host.file.backends)
        assert not volume.backend_set.describe_faults()


def test_a_backend_that_works_stays_in_use_with_a_warning_if_the_file_drops_it(host):
    with host.open(write=True) as volume:
        host.attach("d1", "d2")
        status = of_mount(volume)
        assert status.can_lose == 1 and f"{host.url('d0')} is in use, and" in status.warnings[-1]


@pytest.mark.parametrize("answers", [True, False])
def test_a_second_name_of_a_backend_in_use_is_not_called_removed(host, answers):
    with host.open(write=True) as volume:
        for name in ("d3", "d4"):
            add_backend(volume, host.url(name), host.listed)
        (host.folder / "alias").symlink_to("d0")
        host.attach("alias", "d1", "d2", "d3", "d4")
        (host.folder / "d4").rename(host.folder / "away")
        of_mount(volume)
        (alias,) = volume.backend_set.roster.strangers
        if not answers:
            (host.folder / "alias").unlink()
        with pytest.raises(StrewfsError, match="d0 under another name, so do not erase it"):
            remove_backend(volume, alias, host.listed, no_progress)
    assert host.names[0] == "alias"


def test_a_second_name_of_the_new_place_is_never_the_one_to_erase(host):
    shutil.copytree(host.folder / "d0", host.folder / "copy")
    (host.folder / "alias").symlink_to("copy")
    host.attach("d0", "d1", "d2", "alias")
    with host.open(write=True) as volume:
        for each in (host.folder / "copy").iterdir():
            shutil.rmtree(each) if each.is_dir() else each.unlink()
        (advice,) = [each for each in host.replace(volume, "copy") if "erase" in each]
    assert advice.startswith(host.url("d0")) and host.names == ["copy", "d1", "d2"]


def test_an_old_disk_is_not_removed_while_its_successor_is_being_filled(host):
    def stop_rebuilding(task, done, total):
        if task == "checking":
            raise Cancelled

    with host.open(write=True) as volume:
        with pytest.raises(Cancelled):
            host.replace(volume, "n0", stop_rebuilding)
        with pytest.raises(StrewfsError, match="may hold what its successor lacks"):
            perform(requests.RemoveBackend(host.url("d0")), volume, host.path, no_progress)
    assert "d0" in host.names


def test_a_place_that_shows_no_label_is_not_said_to_be_unused(host):
    host.listed.add(host.url("gone"))
    with host.open(write=True) as volume:
        outcome = perform(requests.RemoveBackend(host.url("gone")), volume, host.path, no_progress)
    assert "showed no label" in outcome.text and host.names == ["d0", "d1", "d2"]


def test_a_dead_disks_path_that_shows_another_backend_is_not_said_to_be_unused(host):
    with host.open(write=True) as volume:
        add_backend(volume, host.url("d3"), host.listed)
        shutil.rmtree(host.folder / "d3")
        shutil.copytree(host.folder / "d1", host.folder / "d3")
        of_mount(volume)
        outcome = perform(requests.RemoveBackend("slot:3"), volume, host.path, no_progress)
    assert "do not erase it" in outcome.text


def test_a_reader_finds_the_backends_that_are_added(host):
    with host.open() as reader, host.open(write=True) as volume:
        for name in ("d3", "d4"):
            add_backend(volume, host.url(name), host.listed)
        write_file(volume, "f", b"on five")
        volume.sync()
        reader.refresh()
        assert len(reader.backend_set.online()) == 5 and read_file(reader, "f") == b"on five"


@pytest.mark.parametrize("text", [None, b"backends = [", b"\xff"])
def test_a_file_that_is_gone_or_half_edited_changes_nothing(host, text):
    shutil.rmtree(host.folder / "d0")
    with host.open() as volume:
        host.path.unlink() if text is None else host.path.write_bytes(text)
        volume.refresh()
        assert len(volume.backend_set.online()) == 2


def test_a_file_that_has_come_to_name_a_copy_is_not_followed(host):
    for number in range(3):
        shutil.copytree(host.folder / f"d{number}", host.folder / f"c{number}")
    shutil.rmtree(host.folder / "d0")
    with host.open() as volume:
        host.attach("c0", "c1", "c2")
        volume.refresh()
        assert not volume.backend_set.by_slot[0].online


@pytest.mark.parametrize("is_noticed", [True, False])
def test_a_dead_disks_path_does_not_make_a_copys_file_ours(host, is_noticed):
    for number in range(2):
        shutil.copytree(host.folder / f"d{number}", host.folder / f"c{number}")
    with host.open() as volume:
        backend_set = volume.backend_set
        for name in ("d0", "d2"):
            shutil.rmtree(host.folder / name)
        backend_set.probe(backend_set.members if is_noticed else backend_set.members[:1])
        host.attach("c0", "c1", "d2")
        volume.file_watch.follow()
        assert [member.url for member in backend_set.online()] == [host.url("d1")]


def test_a_backup_that_is_named_by_mistake_is_not_written_to_by_a_running_mount(host):
    shutil.copytree(host.folder / "d2", backup := host.folder / "c2")
    before = sorted(backup.rglob("*"))
    with host.open(write=True) as volume:
        (host.folder / "d2").rename(host.folder / "away")
        host.attach("d0", "d1", "c2")
        status = of_mount(volume)
        write_file(volume, "f", b"later")
    assert "does not show the present label" in status.warnings[-1] and status.can_lose == 0
    assert sorted(backup.rglob("*")) == before


@pytest.mark.parametrize("openings", [1, 2])
def test_a_disk_of_a_copy_that_has_had_its_own_writers_is_not_taken_in(host, openings):
    for number in range(3):
        shutil.copytree(host.folder / f"d{number}", host.folder / f"c{number}")
    host.attach("c0", "c1", "c2")
    for _ in range(openings):
        host.open(write=True).close()
    host.attach("d0", "d1", "d2")
    with host.open(write=True) as volume:
        (host.folder / "d2").rename(host.folder / "away")
        host.attach("d0", "d1", "c2")
        assert [each.url for each in of_mount(volume).backends][2] == host.url("d2")


def test_a_copy_that_was_taken_in_makes_way_once_the_file_is_put_right(host):
    with host.open(write=True) as volume:
        shutil.copytree(host.folder / "d2", host.folder / "c2")
        (host.folder / "d2").rename(host.folder / "away")
        host.attach("d0", "d1", "c2")
        assert of_mount(volume).backends[2].url == host.url("c2")
        (host.folder / "away").rename(host.folder / "d2")
        host.attach("d0", "d1", "d2")
        assert of_mount(volume).backends[2].url == host.url("d2")
        assert len(volume.backend_set.writable()) == 3


def test_an_absent_disk_that_the_file_drops_is_taken_back_when_it_returns(host):
    with host.open(write=True) as volume:
        (host.folder / "d2").rename(host.folder / "away")
        host.attach("d0", "d1")
        assert of_mount(volume).can_lose == 0
        (host.folder / "away").rename(host.folder / "d2")
        of_mount(volume)
        assert len(volume.backend_set.writable()) == 3


def test_a_host_whose_file_is_out_of_date_is_kept_from_displacing_a_sound_disk(host):
    shutil.rmtree(host.folder / "d0")
    with host.open(write=True) as volume:
        host.replace(volume, "n0")
    host.attach("d0", "d1", "d2")
    with host.open() as volume:
        status = of_unmounted(volume)
        assert advise(status).action is Action.ATTACH
        assert f"last seen at {host.url('n0')}" in command_for(advise(status), status, "v")
        with pytest.raises(StrewfsError, match="name it as slot:0"):
            host.replace(volume, "n1")
    with host.open(write=True) as volume, pytest.raises(StrewfsError, match="name it as slot:0"):
        perform(requests.RemoveBackend(host.url("d0")), volume, host.path, no_progress)
    assert not (host.folder / "n1" / "labels").exists()


@pytest.fixture
def read_only(host, monkeypatch):
    """The three disks take no writes."""
    true = DirectoryBackend.put

    def put(backend, *arguments, **options):
        if backend.url.rpartition("/")[2].startswith("d"):
            raise Full("has no room")
        true(backend, *arguments, **options)

    monkeypatch.setattr(DirectoryBackend, "put", put)


def test_where_no_member_takes_writes_two_replacements_at_once_do_not_both_go_ahead(
    host, read_only
):
    with host.open() as first, host.open() as second:
        pending = [second.backend_set.by_slot[1]]

        def begin_the_second(*progress):
            if pending:
                with pytest.raises(StrewfsError, match="one at a time"):
                    replace_backend(second, pending.pop(), host.url("n1"), host.listed)

        assert host.replace(first, "n0", begin_the_second)[-1].endswith("erase it")
    assert host.names == ["n0", "d1", "d2"]


def test_where_no_member_takes_writes_a_new_place_that_is_away_is_not_passed_over(host, read_only):
    with host.open() as volume:
        host.replace(volume, "n0")
    (host.folder / "n0").rename(host.folder / "away")
    with host.open() as volume, pytest.raises(StrewfsError, match="one at a time"):
        replace_backend(volume, volume.backend_set.by_slot[1], host.url("n1"), host.listed)


def test_a_place_that_never_got_its_slot_splits_nothing(host, read_only, monkeypatch):
    def stop(*progress):
        raise Cancelled

    with host.open() as volume, pytest.raises(Cancelled):
        host.replace(volume, "n0", stop)
    monkeypatch.undo()
    (host.folder / "n0").rename(host.folder / "away")
    host.open(write=True).close()
    (host.folder / "away").rename(host.folder / "n0")
    (host.folder / "d1").rename(host.folder / "away")
    (host.folder / "d2").rename(host.folder / "gone")
    with pytest.raises(StrewfsError, match="are needed"):
        host.open()


def test_a_host_that_is_ahead_of_the_labels_may_replace_a_successor_that_has_died(host):
    for old, new in (("d0", "n0"), ("n0", "n1")):
        shutil.rmtree(host.folder / old)
        with host.open(volume_directory) as volume:
            assert advise(of_unmounted(volume)).action is Action.REPLACE
            host.replace(volume, new)
    assert host.names == ["n1", "d1", "d2"]
