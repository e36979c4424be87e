"""Truncating, purging, signature trees and going back, against a model that copies everything."""

import random
from itertools import pairwise

import pytest

from dispersal.admin import snapshot_rollback, snapshots
from dispersal.admin.snapshot_rollback import roll_back
from dispersal.algebra.signature import signature
from dispersal.browse.diff import diff
from dispersal.browse.pieces import Range
from dispersal.browse.signature_tree import file_signature
from dispersal.catalog import signature_trees
from dispersal.catalog.consistency import problems
from dispersal.catalog.snapshot_space import snapshot_space
from dispersal.catalog.view import ROOT, VERSIONED, View
from dispersal.files.purging import purge
from tests.browse.trees import PAGE, inode_at, truncate
from tests.support.volumes import Cluster, random_bytes, read_file, write_file

NAMES = ("a", "b")


def purge_steps(volume):
    return purge(
        volume.catalog, volume.content.dirty, volume.sync, volume.world.monotonic(), volume.world
    )


def purge_all(volume):
    volume.sync()
    return sum(1 for _ in purge_steps(volume))


def files_in(volume, snapshot=None):
    found = {name: read_file(volume, name, snapshot) for name in NAMES}
    return {name: data for name, data in found.items() if data is not None}


def pages_of(data):
    return [data[at : at + PAGE].rstrip(b"\0") for at in range(0, len(data), PAGE)]


def check_trees(volume, snapshot, files):
    """Every node holds the signature of the bytes below it."""
    view = volume.view(snapshot)
    for name, data in files.items():
        inode = view.lookup(ROOT, name.encode())
        assert file_signature(volume, view, inode)[:32] == signature(data).hex()
        for level in (1, 2, 3):
            width = signature_trees.FAN_OUT**level * PAGE
            for index, summary in view.branches(
                inode.map, level, 0, len(data) // width, -1
            ).items():
                below = bytes(index * width) + data[index * width : (index + 1) * width]
                assert summary[:16] == signature(below)


def check_diff(volume, snapshot, old, new):
    found = {d.path.decode(): d.ranges for d in diff(volume, volume.view(snapshot), volume.view())}
    for name in old.keys() & new.keys():
        whole = min(len(old[name]), len(new[name])) // PAGE
        pairs = list(zip(pages_of(old[name]), pages_of(new[name]), strict=False))[:whole]
        ranges = found.get(f"/{name}", ())
        named = [i for i in range(whole) if any(r.start <= i * PAGE < r.end for r in ranges)]
        assert named == [index for index, (one, other) in enumerate(pairs) if one != other]


class Story:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.cluster = Cluster(page_bytes=PAGE)
        self.volume = self.cluster.open(write=True)
        self.files, self.saved = {}, {}

    def position(self):
        return self.random.randrange(70) * PAGE + self.random.choice([0, 0, 1, 900])

    def write(self):
        name, offset = self.random.choice(NAMES), self.random.choice([0, self.position()])
        # Few different pages, so that many are met again.
        kinds = self.random.choices([b"\0", b"x", b"y", b"%d" % (offset % 7)], k=40)
        data = b"".join(kind * PAGE for kind in kinds)[: self.position() + 1]
        write_file(self.volume, name, data, offset)
        old = self.files.get(name, b"").ljust(offset, b"\0")
        self.files[name] = old[:offset] + data + old[offset + len(data) :]

    def truncate(self):
        for name in self.random.sample(sorted(self.files), min(1, len(self.files))):
            size = self.random.choice([0, self.position(), self.position()])
            truncate(self.volume, inode_at(self.volume, name).ino, size)
            self.files[name] = self.files[name][:size].ljust(size, b"\0")

    def remove(self):
        if self.files.pop("b", None) is not None:
            self.volume.tree.remove(ROOT, b"b", directory=False)

    def purge_a_little(self):
        list(zip(range(3), purge_steps(self.volume), strict=False))

    def sync(self):
        self.volume.sync()

    def crash(self):
        self.volume.sync()
        self.volume.abandon()
        self.volume = self.cluster.open(write=True, take_over=True)

    def snapshot(self):
        name = self.random.randbytes(4).hex().encode()
        snapshots.create(self.volume, name)
        self.saved[name] = dict(self.files)

    def delete_snapshot(self):
        for name in self.random.sample(list(self.saved), min(1, len(self.saved))):
            snapshots.delete(self.volume, name)
            del self.saved[name]

    def roll_back(self):
        for name in self.random.sample(list(self.saved), min(1, len(self.saved))):
            self.saved[roll_back(self.volume, name).name] = self.files
            self.files = dict(self.saved[name])

    def check_everything(self):
        volume = self.volume
        volume.sync()
        assert not list(problems(volume.catalog.database))
        assert volume.catalog.logical_bytes == sum(map(len, self.files.values()))
        check_trees(volume, None, self.files)
        for name, files in self.saved.items():
            assert files_in(volume, name) == files
            check_trees(volume, name, files)
            check_diff(volume, name, files, self.files)


STEPS = [Story.write] * 5 + [Story.truncate] * 4 + [Story.sync, Story.snapshot] * 2
STEPS += [Story.remove, Story.purge_a_little, Story.crash, Story.delete_snapshot, Story.roll_back]


@pytest.mark.parametrize("seed", range(8))
def test_files_snapshots_trees_and_diffs_match_the_model(seed, small_steps, monkeypatch, long):
    monkeypatch.setattr(snapshot_rollback, "_EXTENTS_IN_SWITCH", 30)
    monkeypatch.setattr(snapshot_rollback, "_EXTENTS_PER_COPY", 7)
    story = Story(seed)
    for number in range(1, 301 if long else 61):
        story.random.choice(STEPS)(story)
        assert files_in(story.volume) == story.files
        if number % 20 == 0:
            story.check_everything()
    with story.volume as volume:
        for name in story.saved:
            snapshots.delete(volume, name)
        for name in story.files:
            volume.tree.remove(ROOT, name.encode(), directory=False)
        purge_all(volume)
        emptied = ["extent", "branch", "dropped_map", "dropped_tail"]
        for table in emptied + [f"old_{table}" for table in VERSIONED]:
            assert not volume.catalog.database.rows(f"SELECT * FROM {table}"), table


def with_long_file(pages):
    volume = Cluster(page_bytes=PAGE).open(write=True)
    block = random_bytes(100 * PAGE)
    for at in range(0, pages * PAGE, len(block)):
        write_file(volume, "f", block, at)
    volume.sync()
    return volume


@pytest.mark.parametrize("act", ["empty", "halve", "delete", "delete its snapshot"])
def test_no_step_of_shortening_or_deleting_changes_many_rows(act, small_steps):
    with with_long_file(200) as volume:
        database, ino = volume.catalog.database, inode_at(volume, "f").ino
        if act == "delete its snapshot":
            snapshots.create(volume, b"s")
            volume.tree.remove(ROOT, b"f", directory=False)
            purge_all(volume)
            snapshots.delete(volume, b"s")
        volume.sync()
        if act == "delete":
            volume.tree.remove(ROOT, b"f", directory=False)
        elif act in ("empty", "halve"):
            truncate(volume, ino, 100 * PAGE * (act == "halve"))
        counts = [0, database.pending_changes]
        counts += [database.pending_changes for _ in purge_steps(volume)]
        assert max(after - before for before, after in pairwise(counts)) < 50
        left = database.value("SELECT count(*) FROM extent")
        assert left == 100 * (act == "halve")
        assert not database.rows("SELECT * FROM old_extent")


@pytest.fixture
def pages_read(monkeypatch):
    found, pages = [], View.pages

    def spy(*arguments):
        found.extend(result := pages(*arguments))
        return result

    monkeypatch.setattr(View, "pages", spy)
    return found


@pytest.mark.parametrize("has_tree", [True, False], ids=["new file", "file of an older release"])
def test_diff_of_one_page_reads_little_of_the_map(has_tree, small_steps, pages_read):
    with with_long_file(400) as volume:
        if not has_tree:
            volume.catalog.database.rows("DELETE FROM branch")
            write_file(volume, "f", b"the first change", 50 * PAGE)
            purge_all(volume)
        snapshots.create(volume, b"s")
        write_file(volume, "f", b"changed", 300 * PAGE + 5)
        volume.sync()
        pages_read.clear()
        [found] = diff(volume, volume.view(b"s"), volume.view())
        assert found.ranges == (Range(300 * PAGE, 301 * PAGE),)
        assert set(pages_read) <= {0, 1, 2, 300, 301, 302, 399}
        check_trees(volume, None, {"f": read_file(volume, "f")})


def test_pages_that_trade_places_a_whole_period_apart_are_found():
    """The signature cannot tell, so the rest of a node's summary must."""
    one, other, far = random_bytes(PAGE, 1), random_bytes(PAGE, 2), 65535 * PAGE
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        for first, second in ((one, other), (other, one)):
            snapshots.create(volume, first[:4].hex().encode())
            write_file(volume, "f", first, 65536 * PAGE)
            write_file(volume, "f", second, 65536 * PAGE + far)
        volume.sync()
        [found] = diff(volume, volume.view(other[:4].hex().encode()), volume.view())
        assert len(found.ranges) == 2


def live_bytes(volume):
    purge_all(volume)
    return volume.catalog.database.value("SELECT total(stored) FROM page WHERE refs > 0")


@pytest.mark.parametrize("victim", [b"first", b"second", b"third", None])
def test_space_of_a_snapshot_is_what_deleting_it_frees(victim, small_steps):
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        write_file(volume, "shared by two", random_bytes(5 * PAGE, 1))
        write_file(volume, "copied", random_bytes(3 * PAGE, 2))
        write_file(volume, "f", random_bytes(7 * PAGE, 3))
        snapshots.create(volume, b"first")
        write_file(volume, "f", random_bytes(2 * PAGE, 4) * 2)
        snapshots.create(volume, b"second")
        volume.tree.remove(ROOT, b"shared by two", directory=False)
        write_file(volume, "f", random_bytes(9 * PAGE, 5))
        write_file(volume, "g", random_bytes(11 * PAGE, 6))
        snapshots.create(volume, b"third")
        write_file(volume, "copy", random_bytes(3 * PAGE, 2))
        for name in (b"copied", b"f"):
            volume.tree.remove(ROOT, name, directory=False)
        truncate(volume, inode_at(volume, "g").ino, PAGE)
        volume.sync()
        # Before cleaning has taken the maps apart, and after.
        space, before = snapshot_space(volume.catalog), live_bytes(volume)
        assert space == snapshot_space(volume.catalog)
        promised = space.own_bytes[volume.view(victim).epoch] if victim else space.held_bytes
        for name in [victim] if victim else (b"first", b"second", b"third"):
            snapshots.delete(volume, name)
        assert promised == before - live_bytes(volume) > 0
