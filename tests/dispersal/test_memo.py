"""What the live view remembers is always what the database holds."""

import contextlib
import random
import stat
from functools import partial

import pytest

from dispersal.admin import snapshots
from dispersal.base.progress import no_progress
from dispersal.catalog import memo
from dispersal.catalog.view import ROOT, View
from dispersal.files.attributes import Change
from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile
from tests.support.changes import reshape
from tests.support.volumes import Cluster, write_file

KEY = b"user.key"


def assert_agrees(volume, inos):
    """Asking also fills the memo, so that the next change has something to outdate."""
    live, plain = volume.catalog.live, View(volume.catalog.database)
    for ino in inos:
        assert live.inode(ino) == plain.inode(ino)
        assert live.xattr(ino, KEY) == plain.xattr(ino, KEY)


def change_something(volume, inos, chance):
    tree, attributes, pick = volume.tree, volume.attributes, chance.choice
    known = [inode for ino in inos if (inode := volume.catalog.live.inode(ino))]
    folders = [inode.ino for inode in known if stat.S_ISDIR(inode.mode)]
    files = [inode.ino for inode in known if stat.S_ISREG(inode.mode)] or [-1]
    ino, mode = pick(known).ino, pick([stat.S_IFREG, stat.S_IFDIR])
    place, other = ((pick(folders), pick([b"a", b"b", b"c"])) for _ in range(2))
    steps = [
        lambda: inos.append(tree.create(*place, NewFile(mode, 0, 0)).ino),
        lambda: tree.link(ino, *place),
        lambda: tree.remove(*place, directory=stat.S_ISDIR(mode)),
        lambda: tree.rename(*place, *other),
        lambda: tree.exchange(*place, *other),
        lambda: attributes.change(ino, Change(uid=chance.randrange(99))),
        lambda: attributes.set_xattr(ino, KEY, chance.randbytes(3)),
        lambda: attributes.remove_xattr(ino, KEY),
        lambda: blocking(partial(volume.content.write, pick(files), pick([0, 1 << 17]), b"x")),
        lambda: blocking(partial(volume.content.truncate, pick(files), pick([0, 5]))),
    ]
    with contextlib.suppress(OSError):
        pick(steps)()


@pytest.mark.parametrize("seed", range(4))
def test_through_changes_refusals_and_commits_on_writer_and_follower(seed):
    cluster, chance, inos = Cluster(), random.Random(seed), [ROOT]
    with cluster.open(write=True) as writer, cluster.open() as follower:
        for step in range(600):
            change_something(writer, inos, chance)
            if step % 200 == 100:
                snapshots.create(writer, b"%d" % step)
            if step % 20 == 0:
                writer.sync()
                follower.refresh()
                assert_agrees(follower, inos)
            assert_agrees(writer, inos)
    assert len(inos) > 10


def test_a_change_that_is_rolled_back_is_forgotten():
    with Cluster().open(write=True) as volume:
        before = volume.catalog.live.inode(ROOT)
        with pytest.raises(KeyError), volume.catalog.database:
            volume.catalog.edits.update_inode(ROOT, uid=7)
            raise KeyError
        assert volume.catalog.live.inode(ROOT) == before


def test_a_follower_that_starts_over_from_a_checkpoint_forgets_all():
    cluster = Cluster()
    with cluster.open(write=True) as writer, cluster.open() as follower:
        assert_agrees(follower, [ROOT])
        writer.attributes.change(ROOT, Change(uid=7))
        writer.state.has_other_users = bool
        reshape(writer, 3, 3, no_progress)
        follower.refresh()
        assert follower.catalog.live.inode(ROOT).uid == 7


def test_it_stays_within_its_limit(monkeypatch):
    monkeypatch.setattr(memo, "_LIMIT", 10)
    with Cluster().open(write=True) as volume:
        assert_agrees(volume, [write_file(volume, f"f{number}", b"") for number in range(50)])
        kept = volume.catalog.database.memo
        assert 0 < len(kept.inodes) + len(kept.without_xattrs) <= 10
