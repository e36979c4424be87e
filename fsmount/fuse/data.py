"""Requests about the content of files."""

import errno
import os

from pyfuse3 import FileInfo, FUSEError, RequestContext

from backends.protocol import Buffer
from dispersal.assembly.volume import Volume
from dispersal.catalog.view import LIVE
from dispersal.files.attributes import Change
from dispersal.files.pending import Loaded
from fsmount.fuse.bridge import Bridge
from fsmount.fuse.handles import Handles
from fsmount.fuse.nodes import Nodes
from fsmount.fuse.privileges import mode_after_change
from fsmount.fuse.refused import RefusedWrites
from fsmount.fuse.times import KernelCtimes

_PARALLEL_SYNCS = 32


class DataRequests:
    def __init__(
        self,
        volume: Volume,
        nodes: Nodes,
        handles: Handles,
        refused: RefusedWrites,
        ctimes: KernelCtimes,
        bridge: Bridge,
    ) -> None:
        self._volume = volume
        self._content = volume.content
        self._nodes = nodes
        self._handles = handles
        self._refused = refused
        self._ctimes = ctimes
        self._bridge = bridge
        self._syncs = volume.world.runner("fsync", _PARALLEL_SYNCS)

    def open(self, node: int, flags: int, ctx: RequestContext, loaded: Loaded) -> FileInfo:
        writes = bool(flags & (os.O_ACCMODE | os.O_TRUNC))
        if writes:
            self._nodes.changeable(node)
            self._volume.admission.admit_removal()
        if flags & os.O_TRUNC:
            self._ctimes.before_write(node)
            self._content.truncate(node, 0, loaded)
            self._refused.clear_range(node, 0)
            if (mode := mode_after_change(self._nodes.inode(node)[1], ctx)) is not None:
                self._volume.attributes.change(node, Change(mode))
        handle = self._handles.open(*self._nodes.find(node), writes)
        return FileInfo(fh=handle, keep_cache=self._nodes.opened(node, flags))

    def read(self, handle: int, offset: int, size: int, loaded: Loaded) -> Buffer:
        file = self._handles.files[handle]
        data = self._content.read(file.view, file.ino, offset, size, file.ahead, loaded)
        if file.view.epoch != LIVE:
            self._nodes.confirm(file.view)
        elif file.ino in self._refused and self._refused[file.ino].touches(offset, offset + size):
            raise FUSEError(errno.EIO)
        return data

    async def write(self, handle: int, offset: int, data: bytes) -> int:
        ino = self._handles.files[handle].ino
        self._handles.count_write_begun()
        try:
            await self._bridge.patiently(self._write, ino, offset, data)
        except FUSEError as error:
            await self._bridge.call(
                self._refused.note, ino, offset, offset + len(data), error.errno
            )
            raise
        finally:
            self._handles.count_write_ended()
        return len(data)

    def release(self, handle: int) -> None:
        ino = self._handles.files[handle].ino
        if self._handles.close(handle):
            self._ctimes.after_last_writer(ino)

    async def fsync(self, handle: int) -> None:
        await self.sync()
        if refusal := self._refused.get(self._handles.files[handle].ino):
            raise FUSEError(refusal.errno)

    async def sync(self) -> None:
        await self._bridge.in_thread("fsync", self._syncs, self._volume.sync)

    def _write(self, ino: int, offset: int, data: bytes, loaded: Loaded) -> None:
        self._ctimes.before_write(ino)
        self._content.write(ino, offset, data, loaded)
        if self._refused:
            self._refused.clear_range(ino, offset, offset + len(data))
