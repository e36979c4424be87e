"""What a follower tells its kernel of the writer's changes. No kernel takes part."""

import pyfuse3
import pytest

from dispersal.files.attributes import Change
from dispersal.files.tree import resolve
from fsmount.fuse.invalidation import Invalidator
from fsmount.fuse.nodes import Nodes
from fsmount.fuse.refused import RefusedWrites
from tests.support.volumes import Cluster, random_bytes, write_file


@pytest.mark.parametrize("has_new_map", [False, True])
def test_a_write_that_leaves_size_and_times_alone_still_drops_the_cache(monkeypatch, has_new_map):
    cluster, dropped = Cluster(), []
    monkeypatch.setattr(pyfuse3, "invalidate_inode", dropped.append)
    # A file that is written anew gets a new map if its old one is too long to clear at once.
    monkeypatch.setattr("dispersal.files.content.STEP_ROWS", 2)
    with cluster.open(write=True) as writer:
        write_file(writer, "other", b"other")
        if has_new_map:
            write_file(writer, "f", random_bytes(1 << 20))
            writer.sync()
            write_file(writer, "f", b"")
            write_file(writer, "f", b"after a hole", offset=800_000)
        write_file(writer, "f", b"old" * 300_000, offset=0)
        writer.sync()
        with cluster.open() as follower:
            view = follower.catalog.live
            nodes, inode = Nodes(follower, view, (), RefusedWrites()), resolve(view, b"f")
            assert (inode.map != inode.ino) == has_new_map
            for each in (inode, resolve(view, b"other")):
                nodes.remember(nodes.describe(view, each))
            invalidator = Invalidator(nodes, follower.follower.subscribe())
            writer.content.write(inode.ino, 0, b"new!" * (writer.content.page_bytes // 4), {})
            writer.attributes.change(inode.ino, Change(ctime=inode.ctime))
            writer.sync()
            follower.refresh()
            invalidator.drain()
    assert dropped == [inode.ino]
