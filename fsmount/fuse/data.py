"""Requests about the content of files."""

import errno
import os
import stat

from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from backends.protocol import Buffer
from dispersal.assembly.volume import Volume
from dispersal.catalog.view import LIVE
from dispersal.files.attributes import Change
from dispersal.files.tree import NewFile
from fsmount.fuse.bridge import patiently
from fsmount.fuse.handles import Handles
from fsmount.fuse.loop import result_of
from fsmount.fuse.nodes import Nodes
from fsmount.fuse.privileges import mode_after_change

_PARALLEL_SYNCS = 32


class DataRequests:
    def __init__(self, volume: Volume, nodes: Nodes, handles: Handles) -> None:
        self._volume = volume
        self._content = volume.content
        self._nodes = nodes
        self._handles = handles
        self._refused = nodes.refused
        self._syncs = volume.world.runner("fsync", _PARALLEL_SYNCS)

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        new = NewFile(stat.S_IFREG | stat.S_IMODE(mode), ctx.uid, ctx.gid)
        nodes = self._nodes
        inode = self._volume.tree.create(nodes.changeable(parent), name, new)
        handle = self._handles.open(nodes.root, inode.ino, writes=True)
        return FileInfo(fh=handle), nodes.remember(nodes.describe(nodes.root, inode))

    async def open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        writes = bool(flags & (os.O_ACCMODE | os.O_TRUNC))
        if writes:
            self._nodes.changeable(node)
            self._volume.admission.admit_removal()
        if flags & os.O_TRUNC:
            await patiently(self._content.truncate, node, 0)
            self._refused.clear_range(node, 0)
            mode = mode_after_change(self._nodes.inode(node)[1], ctx)
            self._volume.attributes.change(node, Change(mode, mtime=self._volume.world.now_ns()))
        return FileInfo(fh=self._handles.open(*self._nodes.find(node), writes))

    async def read(self, handle: int, offset: int, size: int) -> Buffer:
        file = self._handles.files[handle]
        data = await patiently(self._content.read, file.view, file.ino, offset, size, file.ahead)
        if file.view.epoch != LIVE:
            # Afterwards, because the snapshot can be deleted while the read waits.
            self._nodes.confirm(file.view)
        elif file.ino in self._refused and self._refused[file.ino].touches(offset, offset + size):
            raise FUSEError(errno.EIO)
        return data

    async def write(self, handle: int, offset: int, data: bytes) -> int:
        ino = self._handles.files[handle].ino
        self._handles.writes_begun += 1
        try:
            await patiently(self._content.write, ino, offset, data)
        except Exception as error:
            code = getattr(error, "errno", None) or errno.EIO
            self._refused.note(ino, offset, offset + len(data), code)
            raise
        finally:
            self._handles.writes_ended += 1
        if self._refused:
            self._refused.clear_range(ino, offset, offset + len(data))
        return len(data)

    async def flush(self, handle: int) -> None:
        # The kernel then stops asking. It still sends its dirty pages at every close, and
        # reports there any write that we refused.
        raise FUSEError(errno.ENOSYS)

    async def release(self, handle: int) -> None:
        with self._volume.catalog.lock:
            self._handles.close(handle)

    async def fsync(self, handle: int, data_only: bool) -> None:
        await result_of(self._syncs.submit(self._volume.sync))
        if self._refused and (file := self._handles.files[handle]).ino in self._refused:
            raise FUSEError(self._refused[file.ino].errno)

    async def fsyncdir(self, handle: int, data_only: bool) -> None:
        await result_of(self._syncs.submit(self._volume.sync))
