"""Requests that make files, directories and symbolic links."""

import stat

from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import Inode
from dispersal.files import acl
from dispersal.files.tree import NewFile
from fsmount.fuse.handles import Handles
from fsmount.fuse.nodes import Nodes


class CreationRequests:
    def __init__(self, volume: Volume, nodes: Nodes, handles: Handles, *, acls: bool) -> None:
        self._tree = volume.tree
        self._nodes = nodes
        self._handles = handles
        self._acls = acls

    def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = self._make(parent, name, stat.S_IFREG | stat.S_IMODE(mode), 0, ctx)
        handle = self._handles.open(self._nodes.root, inode.ino, writes=True)
        self._nodes.opened(inode.ino, flags)
        return FileInfo(fh=handle), self._entry(inode)

    def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(self._make(parent, name, mode, rdev, ctx))

    def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        new = NewFile(stat.S_IFLNK | 0o777, ctx.uid, ctx.gid, 0, target)
        return self._entry(self._tree.create(self._nodes.changeable(parent), name, new))

    def _make(self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext) -> Inode:
        parent = self._nodes.changeable(parent)
        # Where the kernel leaves the umask to us, a default ACL takes its place.
        if mode & ctx.umask and not (self._acls and self._nodes.root.xattr(parent, acl.DEFAULT)):
            mode &= ~ctx.umask
        return self._tree.create(parent, name, NewFile(mode, ctx.uid, ctx.gid, rdev))

    def _entry(self, inode: Inode) -> EntryAttributes:
        return self._nodes.remember(self._nodes.describe(self._nodes.root, inode))
