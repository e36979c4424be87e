"""Reading a range of one file, leaving as little as possible in the page cache."""

import errno
import os
import stat

from backends.directory import direct, publish
from backends.protocol import Piece

_SMALL_READ_BYTES = 256 << 10


class FileReader:
    """Remembers which flags its filesystem refuses. Raises OSError."""

    def __init__(self) -> None:
        # Noting an access time would turn reads into journal writes.
        self._flags = publish.READ_FLAGS | os.O_NOATIME | os.O_DIRECT

    def read(
        self, path: str, offset: int, length: int, fresh: bool, root_fd: int | None = None
    ) -> Piece:
        fd, is_direct = self._open(path, length >= direct.MIN_BYTES, root_fd)
        try:
            found = os.fstat(fd)
            if not stat.S_ISREG(found.st_mode):
                raise OSError(errno.ENXIO, "it is not a regular file")
            length = min(length, found.st_size - offset)
            if length <= 0:
                return Piece(b"", found.st_size)
            # Some filesystems accept O_DIRECT and use their cache all the same.
            if fresh:
                publish.advise(fd, os.POSIX_FADV_RANDOM)
                publish.advise(fd, os.POSIX_FADV_DONTNEED)
            data = direct.read(fd, offset, length) if is_direct else None
            if data is None and not fresh and length <= _SMALL_READ_BYTES:
                publish.advise(fd, os.POSIX_FADV_RANDOM)
            piece = Piece(data or _read_all(fd, offset, length), found.st_size)
            if fresh:
                publish.advise(fd, os.POSIX_FADV_DONTNEED)
            return piece
        finally:
            os.close(fd)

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
