"""The one object that pyfuse3 calls: every request that the mount answers, and who answers it."""

import contextlib
import errno
import stat
from collections.abc import Callable, Sequence

import pyfuse3
from pyfuse3 import (
    EntryAttributes,
    FileInfo,
    FUSEError,
    ReaddirToken,
    RequestContext,
    SetattrFields,
    StatvfsData,
)

from backends.protocol import Buffer
from dispersal.assembly.volume import Volume
from dispersal.catalog.view import View
from fsmount.fuse.bridge import Activity, Bridge
from fsmount.fuse.creating import CreationRequests
from fsmount.fuse.data import DataRequests
from fsmount.fuse.handles import Handles
from fsmount.fuse.listing import ListingRequests
from fsmount.fuse.metadata import MetadataRequests, XattrRequests
from fsmount.fuse.names import NameRequests
from fsmount.fuse.nodes import Nodes
from fsmount.fuse.refused import RefusedWrites
from fsmount.fuse.times import KernelCtimes
from fsmount.fuse.waiting import ResultOf


class Operations(pyfuse3.Operations):
    """`on_start` hears of the kernel's first request."""

    def __init__(
        self,
        volume: Volume,
        root: View,
        result_of: ResultOf,
        activity: Activity,
        on_start: Callable[[], None],
        *,
        xattrs: bool,
    ) -> None:
        super().__init__()
        # With the writeback cache the kernel trusts its own sizes, and would see no file grow.
        self.enable_writeback_cache = volume.writer is not None
        self.enable_acl = xattrs
        self._on_start = on_start
        bridge = Bridge(volume.catalog.lock, volume.world.runner("request", 1), result_of, activity)
        self._call, self._patiently = bridge.call, bridge.patiently
        refused, ctimes = RefusedWrites(), KernelCtimes(volume)
        self.handles = handles = Handles(volume.content)
        self.nodes = nodes = Nodes(volume, root, handles.writers, refused)
        self._names = NameRequests(volume, nodes, handles, bridge)
        self._creations = CreationRequests(volume, nodes, handles, acls=xattrs)
        self._listings = ListingRequests(volume, nodes)
        self._data = DataRequests(volume, nodes, handles, refused, ctimes, bridge)
        self._metadata = MetadataRequests(volume, nodes, refused, ctimes)
        self._xattrs = XattrRequests(volume, nodes) if xattrs else None

    def init(self) -> None:
        self._on_start()

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        return await self._call(self._names.lookup, parent, name)

    async def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        # There is no reply that could carry an error, and the bridge has logged it.
        with contextlib.suppress(FUSEError):
            await self._call(self._names.forget, counts)

    async def link(
        self, node: int, parent: int, name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._call(self._names.link, node, parent, name)

    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._call(self._names.remove, parent, name, False)

    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        await self._call(self._names.remove, parent, name, True)

    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._names.rename(parent, name, new_parent, new_name, flags)

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        return await self._call(self._creations.create, parent, name, mode, flags, ctx)

    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._call(self._creations.mknod, parent, name, mode, rdev, ctx)

    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._call(self._creations.mknod, parent, name, stat.S_IFDIR | mode, 0, ctx)

    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._call(self._creations.symlink, parent, name, target, ctx)

    async def opendir(self, node: int, ctx: RequestContext) -> int:
        return await self._call(self._listings.opendir, node)

    async def readdir(self, handle: int, position: int, token: ReaddirToken) -> None:
        await self._call(self._listings.readdir, handle, position, token)

    async def releasedir(self, handle: int) -> None:
        await self._call(self._listings.releasedir, handle)

    async def open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        return await self._patiently(self._data.open, node, flags, ctx)

    # pyfuse3 takes any contiguous buffer, though its types say `bytes`.
    async def read(self, handle: int, offset: int, size: int) -> Buffer:  # type: ignore[override]
        return await self._patiently(self._data.read, handle, offset, size)

    async def write(self, handle: int, offset: int, data: bytes) -> int:
        return await self._data.write(handle, offset, data)

    async def flush(self, handle: int) -> None:
        # The kernel then stops asking. It still sends its dirty pages at every close, and
        # reports there any write that we refused.
        raise FUSEError(errno.ENOSYS)

    async def release(self, handle: int) -> None:
        await self._call(self._data.release, handle)

    async def fsync(self, handle: int, data_only: bool) -> None:
        await self._data.fsync(handle)

    async def fsyncdir(self, handle: int, data_only: bool) -> None:
        await self._data.sync()

    async def getattr(self, node: int, ctx: RequestContext) -> EntryAttributes:
        return await self._call(self.nodes.attributes, node)

    async def setattr(
        self,
        node: int,
        new: EntryAttributes,
        fields: SetattrFields,
        handle: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        return await self._patiently(self._metadata.setattr, node, new, fields, ctx)

    async def readlink(self, node: int, ctx: RequestContext) -> bytes:
        return await self._call(self._metadata.readlink, node)

    async def statfs(self, ctx: RequestContext) -> StatvfsData:
        return await self._call(self._metadata.statfs)

    async def getxattr(self, node: int, name: bytes, ctx: RequestContext) -> bytes:
        return await self._call(self._require_xattrs().getxattr, node, name)

    async def listxattr(self, node: int, ctx: RequestContext) -> list[bytes]:
        return await self._call(self._require_xattrs().listxattr, node, ctx)

    async def setxattr(self, node: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._call(self._require_xattrs().setxattr, node, name, value, ctx)

    async def removexattr(self, node: int, name: bytes, ctx: RequestContext) -> None:
        await self._call(self._require_xattrs().removexattr, node, name)

    def _require_xattrs(self) -> XattrRequests:
        """Under `noxattr` the kernel then stops asking, which it otherwise does at every write."""
        if self._xattrs is None:
            raise FUSEError(errno.ENOSYS)
        return self._xattrs
