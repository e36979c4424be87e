"""Requests that find, link, move and remove names."""

import errno
import logging
from collections.abc import Sequence

from pyfuse3 import RENAME_EXCHANGE, RENAME_NOREPLACE, EntryAttributes, FUSEError

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import LIVE, ROOT, Inode
from dispersal.files.tree import MAX_NAME_BYTES, SNAPSHOTS_NAME
from fsmount import conditional
from fsmount.fuse.bridge import Bridge
from fsmount.fuse.handles import Handles
from fsmount.fuse.nodes import SNAPSHOTS, Nodes

log = logging.getLogger(__name__)


class NameRequests:
    def __init__(self, volume: Volume, nodes: Nodes, handles: Handles, bridge: Bridge) -> None:
        self._volume = volume
        self._tree = volume.tree
        self._nodes = nodes
        self._handles = handles
        self._bridge = bridge
        self._signing = volume.world.runner("sign", 2)

    def lookup(self, parent: int, name: bytes) -> EntryAttributes:
        nodes = self._nodes
        if len(name) > MAX_NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        # The kernel asks for these two to turn a file handle back into an inode that it forgot.
        if name == b".":
            return nodes.remember(nodes.attributes(parent))
        if name == b"..":
            return nodes.remember(nodes.above(parent))
        if parent == SNAPSHOTS:
            return nodes.remember(self._snapshot_root(name))
        if name == SNAPSHOTS_NAME and parent == ROOT and nodes.root.epoch == LIVE:
            return nodes.remember(nodes.describe_snapshots())
        view, ino = nodes.find(parent)
        inode = view.lookup(ino, name)
        return nodes.absent() if inode is None else nodes.remember(nodes.describe(view, inode))

    def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for node, count in counts:
            try:
                self._nodes.forget(node, count)
            except Exception:
                # There is no reply to carry an error. The next mount frees the inode.
                log.exception("inode %d could not be released", node)

    def link(self, node: int, parent: int, name: bytes) -> EntryAttributes:
        nodes = self._nodes
        inode = self._tree.link(nodes.changeable(node), nodes.changeable(parent), name)
        return nodes.remember(nodes.describe(nodes.root, inode))

    def remove(self, parent: int, name: bytes, is_directory: bool) -> None:
        self._tree.remove(self._nodes.changeable(parent), name, directory=is_directory)

    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        move = (self._nodes.changeable(parent), name, self._nodes.changeable(new_parent), new_name)
        if flags == RENAME_EXCHANGE:
            await self._bridge.call(self._tree.exchange, *move)
        elif flags not in (0, RENAME_NOREPLACE):
            raise FUSEError(errno.EINVAL)
        elif not flags and (expected := conditional.expected_signature(name)):
            with self._handles.recording_writers() as written:
                signed, signature = await self._bridge.in_thread(
                    "rename", self._signing, lambda: self._sign(new_parent, new_name)
                )
                if signature != expected:
                    raise FUSEError(conditional.CHANGED)
                await self._bridge.call(self._rename_if_unchanged, move, signed, written)
        else:
            await self._bridge.call(self._rename, move, not flags)

    def _rename(self, move: tuple[int, bytes, int, bytes], replace: bool) -> None:
        self._tree.rename(*move, replace=replace)

    def _sign(self, parent: int, name: bytes) -> tuple[Inode, str]:
        if (victim := self._nodes.root.lookup(parent, name)) is None:
            raise OSError(conditional.CHANGED, "the file is gone")
        return conditional.sign(self._volume, self._nodes.root, victim.ino)

    def _rename_if_unchanged(
        self, move: tuple[int, bytes, int, bytes], signed: Inode, written: set[int]
    ) -> None:
        # While a file is open for writing, the kernel may hold changes that we have not seen.
        is_written = signed.ino in self._handles.writers or signed.ino in written
        if is_written or self._nodes.root.lookup(*move[2:]) != signed:
            raise FUSEError(errno.EBUSY)
        self._tree.rename(*move)

    def _snapshot_root(self, name: bytes) -> EntryAttributes:
        catalog = self._volume.catalog
        for snapshot in catalog.history.snapshots():
            view = catalog.view(snapshot.epoch)
            if snapshot.name == name and (root := view.inode(ROOT)):
                return self._nodes.describe(view, root)
        raise FUSEError(errno.ENOENT)
