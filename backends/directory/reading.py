"""Reading a range of one file, leaving as little as possible in the page cache."""

import errno
import os
import stat
import time

from backends.directory import direct, publish, timed_read
from backends.directory.mounts import mount_of
from backends.protocol import Piece

_SMALL_READ_BYTES = 256 << 10
# Flash answers well within this, and a disk that seeks does not.
_AT_ONCE_S = 0.001


class FileReader:
    """Remembers which flags its filesystem refuses. Raises OSError."""

    def __init__(self, root: str) -> None:
        self._root = root
        # Noting an access time would turn reads into journal writes.
        self._flags = publish.READ_FLAGS | os.O_NOATIME | os.O_DIRECT
        # Of the file that was read last, and whether its filesystem suits `timed_read`.
        self._device, self._can_time = -1, False
        self._was_quick = False

    def read_at_once(self, path: str, offset: int, length: int) -> bytes | None:
        """Takes about a millisecond at most. None for whatever cause, which `read` will find."""
        if not (self._was_quick and self._can_time) or (queue := timed_read.queue()) is None:
            return None
        try:
            return queue.read(os.fsencode(path), offset, length, _AT_ONCE_S)
        except TimeoutError:
            self._was_quick = False
            return None

    def read(
        self, path: str, offset: int, length: int, fresh: bool, root_fd: int | None = None
    ) -> Piece:
        fd, is_direct = self._open(path, length >= direct.MIN_BYTES, root_fd)
        try:
            found = os.fstat(fd)
            if not stat.S_ISREG(found.st_mode):
                raise OSError(errno.ENXIO, "it is not a regular file")
            if found.st_dev != self._device:
                self._note_device(found.st_dev)
            length = min(length, found.st_size - offset)
            if length <= 0:
                return Piece(b"", found.st_size)
            # Some filesystems accept O_DIRECT and use their cache all the same.
            if fresh:
                publish.advise(fd, os.POSIX_FADV_RANDOM)
                publish.advise(fd, os.POSIX_FADV_DONTNEED)
            started = time.perf_counter()
            data = direct.read(fd, offset, length) if is_direct else None
            if data is not None and length <= timed_read.MAX_BYTES:
                self._was_quick = time.perf_counter() - started < _AT_ONCE_S
            if data is None and not fresh and length <= _SMALL_READ_BYTES:
                publish.advise(fd, os.POSIX_FADV_RANDOM)
            piece = Piece(data or _read_all(fd, offset, length), found.st_size)
            if fresh:
                publish.advise(fd, os.POSIX_FADV_DONTNEED)
            return piece
        finally:
            os.close(fd)

    def _note_device(self, device: int) -> None:
        self._can_time = False
        mount, number = mount_of(self._root), f"{os.major(device)}:{os.minor(device)}"
        suits = (
            mount is not None and mount.device == number and mount.kind in timed_read.FILESYSTEMS
        )
        self._device, self._can_time = device, suits

    def _open(self, path: str, is_large: bool, root_fd: int | None) -> tuple[int, bool]:
        """The descriptor, and whether it is direct."""
        flags = self._flags if is_large else self._flags & ~os.O_DIRECT
        try:
            return os.open(path, flags, dir_fd=root_fd), bool(flags & os.O_DIRECT)
        except OSError as error:
            # O_NOATIME is for the owner, and O_DIRECT for regular files on some filesystems.
            refused = {errno.EPERM: os.O_NOATIME, errno.EINVAL: os.O_DIRECT}.get(
                error.errno or 0, 0
            )
            if not flags & refused:
                raise
        self._flags &= ~refused
        return self._open(path, is_large, root_fd)


def _read_all(fd: int, offset: int, length: int) -> bytes:
    data = os.pread(fd, length, offset)
    while len(data) < length:
        more = os.pread(fd, length - len(data), offset + len(data))
        if not more:
            raise OSError(errno.EIO, "it ends before its stated size")
        data += more
    return data
