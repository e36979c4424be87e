"""One version of a file as a seekable stream."""

import io
import os
from functools import partial
from typing import TYPE_CHECKING

from dispersal.assembly.volume import Volume
from dispersal.browse.pieces import require_unchanged
from dispersal.catalog.view import Inode, View
from dispersal.files.pending import Loaded, blocking
from strewfs._errors import translated

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_STEP_BYTES = 1 << 20


class RawFile(io.RawIOBase):
    def __init__(self, volume: Volume, view: View, inode: Inode) -> None:
        self._volume = volume
        self._view = view
        self._inode = inode
        self._position = 0
        self._ahead = volume.content.new_read_ahead()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._inode.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise ValueError(f"cannot seek to {offset} from origin {whence}")
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        data = self._take(min(len(target), _STEP_BYTES))
        target[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(partial(self._take, _STEP_BYTES), b""))

    def _take(self, size: int) -> bytes:
        with translated():
            data = blocking(partial(self._attempt, size))
        self._position += len(data)
        return data

    def _attempt(self, size: int, loaded: Loaded) -> bytes:
        volume, view, inode = self._volume, self._view, self._inode
        with volume.catalog.lock:
            require_unchanged(view, inode)
            data = volume.content.read(view, inode.ino, self._position, size, self._ahead, loaded)
        return bytes(data)
