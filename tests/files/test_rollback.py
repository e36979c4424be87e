"""Going back to a snapshot. `test_maps` has it in random stories too."""

import itertools

import pytest

from backends.protocol import StrewfsError
from dispersal.admin import snapshot_rollback, snapshots
from dispersal.admin.snapshot_rollback import roll_back
from dispersal.browse.walk import walk, xattrs
from dispersal.catalog.consistency import problems
from dispersal.catalog.view import ROOT
from dispersal.files.attributes import Change
from tests.browse.trees import PAGE, inode_at, make, place_of, symlink
from tests.support.volumes import Cluster, random_bytes, read_file, write_file


class Crash(BaseException):
    pass


def tree_of(volume, snapshot=None):
    view = volume.view(snapshot)
    return {
        step.path: (
            step.inode._replace(map=0),
            xattrs(view, step.inode),
            step.inode.pages and b"".join(volume.content.stream(view, step.inode.ino)),
        )
        for step in walk(view)
    }


def with_history():
    cluster = Cluster(page_bytes=PAGE)
    with cluster.open(write=True) as volume:
        write_file(volume, "d/changed", random_bytes(40 * PAGE, 1))
        write_file(volume, "d/e/deleted", random_bytes(200 * PAGE, 2))
        linked = write_file(volume, "linked", b"two names")
        volume.tree.link(linked, ROOT, b"again")
        volume.attributes.set_xattr(linked, b"user.a", b"then")
        symlink(volume, "symlink", "d")
        volume.tree.in_use[write_file(volume, "open", b"deleted while open")] = 1
        volume.tree.remove(ROOT, b"open", directory=False)
        snapshots.create(volume, b"then")
        write_file(volume, "d/changed", random_bytes(50 * PAGE, 3), 20 * PAGE)
        volume.tree.remove(*place_of(volume, "d/e/deleted"), directory=False)
        volume.tree.rename(*place_of(volume, "d/e"), make(volume, "new"), b"moved")
        write_file(volume, "new/file", random_bytes(150 * PAGE, 4))
        volume.tree.remove(ROOT, b"again", directory=False)
        volume.attributes.set_xattr(linked, b"user.a", b"now")
        volume.attributes.set_xattr(linked, b"user.b", b"new")
        volume.attributes.change(inode_at(volume, "d").ino, Change(mode=0o700))
    with cluster.open(write=True) as volume:
        volume.writer.collect()
        return cluster, tree_of(volume, b"then"), tree_of(volume)


def test_rollback_restores_everything_saves_the_present_and_moves_no_data():
    cluster, then, now = with_history()
    with cluster.open(write=True) as volume:
        before = cluster.stored_bytes()
        saved = roll_back(volume, b"then")
        assert cluster.stored_bytes() - before < 8 * PAGE
        assert tree_of(volume) == then
        assert not volume.catalog.edits.orphans()
        snapshots.delete(volume, b"then")
        volume.writer.collect()
    with cluster.open(write=True) as volume:
        assert (tree_of(volume), tree_of(volume, saved.name)) == (then, now)
        roll_back(volume, saved.name)
        assert tree_of(volume) == now
        assert not list(problems(volume.catalog.database))


def test_crash_after_any_commit_of_a_rollback_leaves_one_whole_state(monkeypatch):
    monkeypatch.setattr(snapshot_rollback, "_EXTENTS_IN_SWITCH", 100)
    monkeypatch.setattr(snapshot_rollback, "_EXTENTS_PER_COPY", 80)
    cluster, then, now = with_history()
    for allowed in itertools.count():
        volume = cluster.open(write=True, take_over=True)
        assert tree_of(volume) == now
        assert not list(problems(volume.catalog.database))
        commits = iter(range(allowed))

        def sync(commits=commits, sync=volume.sync):
            if next(commits, None) is None:
                raise Crash
            sync()

        volume.sync = sync
        try:
            roll_back(volume, b"then")
            break
        except Crash:
            continue
        finally:
            volume.abandon()
    assert allowed > 3
    with cluster.open(write=True, take_over=True) as volume:
        volume.writer.collect()
        assert tree_of(volume) == then
        assert not list(problems(volume.catalog.database))


@pytest.mark.parametrize(("name", "said"), [(b"then", "too many files"), (b"no", "no snapshot")])
def test_refused_rollback_changes_nothing(name, said, monkeypatch):
    monkeypatch.setattr(snapshot_rollback, "_MAX_SWITCH_BYTES", 1000)
    cluster, _, now = with_history()
    with cluster.open(write=True) as volume:
        with pytest.raises(StrewfsError, match=said):
            roll_back(volume, name)
        assert tree_of(volume) == now
        assert len(volume.catalog.history.snapshots()) == 1


def test_file_that_was_half_saved_in_the_snapshot_comes_back_without_its_former_tail():
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        write_file(volume, "f", random_bytes(9 * PAGE))
        volume.sync()
        write_file(volume, "f", b"half")
        snapshots.create(volume, b"s")
        volume.writer.collect()
        roll_back(volume, b"s")
        assert not list(problems(volume.catalog.database))
        write_file(volume, "f", b"!", 3 * PAGE)
        assert read_file(volume, "f") == b"half".ljust(3 * PAGE, b"\0") + b"!"
