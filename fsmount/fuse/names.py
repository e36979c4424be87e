"""Requests that find, make, move and remove names."""

import errno
import logging
import stat
from collections.abc import Sequence

from pyfuse3 import RENAME_EXCHANGE, RENAME_NOREPLACE, EntryAttributes, FUSEError, RequestContext

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import LIVE, ROOT
from dispersal.files.tree import MAX_NAME_BYTES, SNAPSHOTS_NAME, NewFile
from fsmount import conditional
from fsmount.fuse.handles import Handles
from fsmount.fuse.loop import result_of
from fsmount.fuse.nodes import SNAPSHOTS, Nodes

log = logging.getLogger(__name__)


class NameRequests:
    def __init__(self, volume: Volume, nodes: Nodes, handles: Handles) -> None:
        self._volume = volume
        self._tree = volume.tree
        self._nodes = nodes
        self._handles = handles
        self._signing = volume.world.runner("sign", 2)

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        nodes = self._nodes
        if len(name) > MAX_NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        if parent == SNAPSHOTS:
            return nodes.remember(self._snapshot_root(name))
        if name == SNAPSHOTS_NAME and parent == ROOT and nodes.root.epoch == LIVE:
            return nodes.remember(nodes.describe_snapshots())
        view, ino = nodes.find(parent)
        inode = view.lookup(ino, name)
        return nodes.absent() if inode is None else nodes.remember(nodes.describe(view, inode))

    async def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for node, count in counts:
            try:
                self._nodes.forget(node, count)
            except Exception:
                # There is no reply to carry an error. The next mount frees the inode.
                log.exception("inode %d could not be released", node)

    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, NewFile(mode, ctx.uid, ctx.gid, rdev))

    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, NewFile(stat.S_IFDIR | mode, ctx.uid, ctx.gid))

    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, NewFile(stat.S_IFLNK | 0o777, ctx.uid, ctx.gid, 0, target))

    async def link(
        self, node: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        nodes = self._nodes
        inode = self._tree.link(nodes.changeable(node), nodes.changeable(parent), name)
        return nodes.remember(nodes.describe(nodes.root, inode))

    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        self._tree.remove(self._nodes.changeable(parent), name, directory=False)

    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        self._tree.remove(self._nodes.changeable(parent), name, directory=True)

    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        move = (self._nodes.changeable(parent), name, self._nodes.changeable(new_parent), new_name)
        if flags == RENAME_EXCHANGE:
            self._tree.exchange(*move)
        elif flags not in (0, RENAME_NOREPLACE):
            raise FUSEError(errno.EINVAL)
        elif not flags and (expected := conditional.expected_signature(name)):
            await self._rename_if_unchanged(move, expected)
        else:
            self._tree.rename(*move, replace=not flags)

    async def _rename_if_unchanged(
        self, move: tuple[int, bytes, int, bytes], expected: str
    ) -> None:
        volume = self._volume
        if (victim := volume.catalog.live.lookup(*move[2:])) is None:
            raise FUSEError(conditional.CHANGED)
        signing = self._signing.submit(
            lambda: conditional.sign(volume, volume.catalog.live, victim.ino)
        )
        signed, signature = await result_of(signing)
        with volume.catalog.lock:
            if signature != expected:
                raise FUSEError(conditional.CHANGED)
            # While a file is open for writing, the kernel may hold changes that we have not seen.
            if (
                victim.ino in self._handles.writers
                or volume.catalog.live.lookup(*move[2:]) != signed
            ):
                raise FUSEError(errno.EBUSY)
            self._tree.rename(*move)

    def _make(self, parent: int, name: bytes, new: NewFile) -> EntryAttributes:
        nodes = self._nodes
        inode = self._tree.create(nodes.changeable(parent), name, new)
        return nodes.remember(nodes.describe(nodes.root, inode))

    def _snapshot_root(self, name: bytes) -> EntryAttributes:
        for snapshot in self._volume.catalog.history.snapshots():
            view = self._volume.catalog.view(snapshot.epoch)
            if snapshot.name == name and (root := view.inode(ROOT)):
                return self._nodes.describe(view, root)
        raise FUSEError(errno.ENOENT)
