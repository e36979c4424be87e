"""Volumes of format 1 become format 2 in place, whenever the writer is killed."""

import itertools
from dataclasses import replace

import pytest
from msgspec.structs import replace as changed

from backends.protocol import StrewfsError
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.layout import Layout
from dispersal.base.world import Inline, World
from dispersal.local import volume_file
from dispersal.members.label import identify
from dispersal.members.trust import NotAuthentic
from tests.format.contents import PASSPHRASE, STATES
from tests.format.test_golden import unpack
from tests.support.labels import first_format_label, overwrite_label
from tests.support.memory import MemoryBackend
from tests.support.volumes import read_file, write_file

NOISE = STATES[None]["/noise"].data


class Killed(BaseException):
    pass


class OldVolume:
    """A golden volume in memory, whose backends stop taking changes after so many."""

    def __init__(self, name, root, state=None):
        self.path = unpack(1, name, root)
        self.places, self.changes_left = {}, itertools.repeat(True)
        for place in sorted(root.glob("backend-*")):
            self.places[str(place)] = backend = MemoryBackend(str(place))
            files = (path for path in place.rglob("*") if path.is_file())
            backend.objects = {str(path.relative_to(place)): path.read_bytes() for path in files}
            backend.put, backend.delete = map(self._counted, (backend.put, backend.delete))
        self.backends = list(self.places.values())
        self.world = World(runner=Inline, open_backend=self.places.get, has_ended=lambda _: True)
        self.options = Options(passphrase=PASSPHRASE.encode, state_directory=lambda _: state)

    def open(self, write=False):
        options = replace(self.options, write=write)
        return open_volume(volume_file.load(self.path), options, self.world)

    def _counted(self, change):
        def counted(*arguments, **options):
            if not next(self.changes_left, False):
                raise Killed
            return change(*arguments, **options)

        return counted


@pytest.mark.parametrize("name", ["keyless", "none", "perfect"])
def test_a_kill_at_any_step_loses_nothing_and_the_next_writer_finishes(name, tmp_path, long):
    for steps in itertools.count(0, 1 if long else 3):
        old = OldVolume(name, tmp_path / str(steps))
        old.changes_left = itertools.repeat(True, steps)
        try:
            old.open(write=True).abandon()
        except Killed:
            old.changes_left = itertools.repeat(True)
        else:
            break
        old.backends[steps % 6].offline = True
        with old.open() as volume:
            assert read_file(volume, "noise") == NOISE
        old.backends[steps % 6].offline = False
        with old.open(write=True) as volume:
            write_file(volume, "new", b"new")
        assert volume_file.load(old.path).public_key
        old.backends[0].offline = old.backends[5].offline = True
        with old.open() as volume:
            assert (read_file(volume, "noise"), read_file(volume, "new")) == (NOISE, b"new")
    assert steps > 20


def test_readers_change_nothing_and_a_writer_rewrites_no_data(tmp_path):
    old = OldVolume("keyless", tmp_path)
    before, text = [dict(backend.objects) for backend in old.backends], old.path.read_text()
    old.open().close()
    assert [backend.objects for backend in old.backends] == before
    assert old.path.read_text() == text
    old.open(write=True).close()
    assert old.path.read_text().startswith(text)
    for backend, objects in zip(old.backends, before, strict=True):
        data = {name: each for name, each in objects.items() if name.startswith("stripes/")}
        assert data.items() <= backend.objects.items()
        [label] = (each for name, each in backend.objects.items() if name.startswith("labels/"))
        assert label[8:10] == b"\x03\x00", "older releases must refuse it"


def forge_labels(backends):
    for backend in backends:
        label = identify(backend).label
        configuration = changed(label.configuration, layout=Layout("keyless", 1, 5), number=9)
        overwrite_label(backend, first_format_label(label.slot, configuration))


@pytest.mark.parametrize("pinned_in", ["volume file", "state directory"])
def test_after_the_migration_labels_of_format_1_are_not_believed(pinned_in, tmp_path):
    old = OldVolume("keyless", tmp_path, tmp_path if pinned_in == "state directory" else None)
    text = old.path.read_text()
    old.open(write=True).close()
    if pinned_in == "state directory":
        old.path.write_text(text)
    forge_labels(old.backends[:1])
    for backend in old.backends[1:]:
        backend.offline = True
    with pytest.raises(NotAuthentic):
        old.open()


@pytest.mark.parametrize(("forgers", "away"), [(3, 0), (3, 2), (2, 2)])
def test_before_it_one_honest_label_keeps_a_minority_from_lowering_k(forgers, away, tmp_path):
    old = OldVolume("keyless", tmp_path)
    forge_labels(old.backends[:forgers])
    for backend in old.backends[6 - away :]:
        backend.offline = True
    try:
        with old.open() as volume:
            assert (volume.configuration.layout.k, read_file(volume, "noise")) == (4, NOISE)
    except StrewfsError:
        assert away
