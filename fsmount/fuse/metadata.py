"""Requests about attributes, of one file or of the whole filesystem."""

import errno
import stat

from pyfuse3 import EntryAttributes, FUSEError, RequestContext, SetattrFields, StatvfsData

from dispersal.assembly.volume import Volume
from dispersal.files import acl
from dispersal.files.attributes import Change
from dispersal.files.pending import Loaded
from dispersal.files.tree import MAX_NAME_BYTES
from dispersal.members import space
from fsmount.fuse.nodes import Nodes
from fsmount.fuse.privileges import may_keep_setgid, mode_after_change
from fsmount.fuse.refused import RefusedWrites
from fsmount.fuse.times import KernelCtimes

_BLOCK_BYTES = 4096


class MetadataRequests:
    def __init__(
        self, volume: Volume, nodes: Nodes, refused: RefusedWrites, ctimes: KernelCtimes
    ) -> None:
        self._volume = volume
        self._refused = refused
        self._ctimes = ctimes
        self._nodes = nodes

    def setattr(
        self,
        node: int,
        new: EntryAttributes,
        fields: SetattrFields,
        ctx: RequestContext,
        loaded: Loaded,
    ) -> EntryAttributes:
        ino = self._nodes.changeable(node)
        ctime = new.st_ctime_ns if fields.update_ctime else self._unmoved_ctime(ino)
        if fields.update_size:
            self._volume.content.truncate(ino, new.st_size, loaded)
            self._refused.clear_range(ino, new.st_size)
        mode = new.st_mode if fields.update_mode else None
        # A request that sets nothing comes before a write to a file that has privileges to lose.
        only_times = (fields.update_atime or fields.update_mtime) and not fields.update_size
        if ctx.uid and mode is None and not only_times:
            mode = mode_after_change(self._nodes.inode(ino)[1], ctx)
        change = Change(
            mode=mode,
            uid=new.st_uid if fields.update_uid else None,
            gid=new.st_gid if fields.update_gid else None,
            atime=new.st_atime_ns if fields.update_atime else None,
            mtime=new.st_mtime_ns if fields.update_mtime else None,
            ctime=ctime,
        )
        inode = self._volume.attributes.change(ino, change)
        if fields.update_ctime:
            self._ctimes.heard_from_kernel(ino)
        return self._nodes.describe(self._nodes.root, inode)

    def readlink(self, node: int) -> bytes:
        if (target := self._nodes.inode(node)[1].target) is None:
            raise FUSEError(errno.EINVAL)
        return target

    def statfs(self) -> StatvfsData:
        capacity, result = space.capacity(self._volume.backend_set), StatvfsData()
        result.f_bsize, result.f_frsize = self._volume.content.page_bytes, _BLOCK_BYTES
        # Other files may share the disks, so the size is what we hold plus what still fits.
        layout = self._volume.configuration.layout
        used = self._volume.catalog.storage.stored_bytes() * layout.k // layout.width
        free = max(0, min(capacity.free_bytes, self._volume.admission.room_bytes))
        result.f_blocks = (used + free) // _BLOCK_BYTES
        result.f_bfree = result.f_bavail = free // _BLOCK_BYTES
        result.f_namemax = MAX_NAME_BYTES
        return result

    def _unmoved_ctime(self, ino: int) -> int | None:
        """The kernel says when a regular file's ctime moves. That of any other is ours to move."""
        inode = self._nodes.inode(ino)[1]
        return inode.ctime if stat.S_ISREG(inode.mode) else None


class XattrRequests:
    def __init__(self, volume: Volume, nodes: Nodes) -> None:
        self._attributes = volume.attributes
        self._nodes = nodes

    def getxattr(self, node: int, name: bytes) -> bytes:
        view, ino = self._nodes.find(node)
        if (value := view.xattr(ino, name)) is None:
            raise FUSEError(errno.ENODATA)
        return value

    def listxattr(self, node: int, ctx: RequestContext) -> list[bytes]:
        view, ino = self._nodes.find(node)
        return [
            name for name in view.xattr_names(ino) if not (ctx.uid and name.startswith(b"trusted."))
        ]

    def setxattr(self, node: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        self._attributes.set_xattr(self._nodes.changeable(node), name, value)
        if name == acl.ACCESS:
            inode = self._nodes.inode(node)[1]
            if inode.mode & stat.S_ISGID and not may_keep_setgid(inode, ctx):
                self._attributes.change(node, Change(inode.mode & ~stat.S_ISGID))

    def removexattr(self, node: int, name: bytes) -> None:
        self._attributes.remove_xattr(self._nodes.changeable(node), name)
