"""A directory as a backend: one file for each object, on a local disk or a network share."""

import errno
import os
import stat
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from backends import direct, publish
from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    BackendError,
    Buffer,
    Entry,
    Exists,
    Full,
    Piece,
    Space,
    Traffic,
    Unreachable,
    Unreadable,
    is_object_name,
)

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_SMALL_READ_BYTES = 256 << 10
_PUT_ATTEMPTS = 8
_MAX_KNOWN_FOLDERS = 8192
_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# What one bad file gives. Any other failure is the whole disk's, or this process's.
_ONE_OBJECT = {
    errno.EIO,
    errno.EBADMSG,
    errno.EUCLEAN,
    errno.ENODATA,
    errno.EACCES,
    errno.EPERM,
    errno.ELOOP,
    errno.ENXIO,
    errno.ENOTDIR,
}


class DirectoryBackend:
    """Keeps no descriptor open between calls, so its disk can be unmounted or swapped."""

    computes = False

    def __init__(self, root: Path, costly: bool = False) -> None:
        self.root = root
        self.url = str(root)
        self.costly = costly
        self.traffic = Traffic()
        self._base = os.path.join(root, "")
        self._rename_exclusively = publish.ExclusiveRename()
        self._replacing = threading.Lock()
        # Folders whose own names we have synced. That one exists proves nothing: its maker may
        # still be running, or have been killed before its fsync.
        self._durable_folders: set[str] = set()
        # Noting an access time would turn reads into journal writes.
        self._read_flags = publish.READ_FLAGS | os.O_NOATIME | os.O_DIRECT

    def prepare(self) -> list[str]:
        try:
            if not os.path.isdir(self._base):
                os.mkdir(self.root, 0o700)
                _sync_path(self._base + "..")
        except FileNotFoundError:
            raise Unreachable(
                f"backend {self.url} cannot be made, as {self.root.parent} does not exist; "
                "mount the disk or make that directory"
            ) from None
        except FileExistsError:
            raise Unreachable(f"backend {self.url} is not a directory; name another") from None
        except OSError as error:
            raise self._failure("make its directory", error) from error
        if not os.access(self._base, os.R_OK | os.W_OK | os.X_OK):
            raise Unreachable(
                f"backend {self.url} is not writable; check its owner, mode and mount options"
            )
        return []

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._check_name(name)
        views = [memoryview(part).cast("B") for part in parts if len(part)]
        folder, _, leaf = name.rpartition("/")
        # A delete may take the emptied folder away at any step before our file is in it.
        for attempts_left in reversed(range(_PUT_ATTEMPTS)):
            self.traffic.count(written=sum(map(len, views)))
            if not name.startswith(LABEL_PREFIX):
                self._require_labels()
            try:
                return self._publish(folder, leaf, views, replace)
            except OSError as error:
                if error.errno == errno.ENOTEMPTY:
                    raise self._in_the_way(name) from error
                if error.errno != errno.ENOENT or not attempts_left:
                    raise self._failure(f"write {name}", error) from error

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        self._check_name(name)
        if offset < 0 or length < 0:
            raise BackendError(f"backend {self.url}: a range of {name} cannot be negative")
        read_bytes = 0
        try:
            try:
                piece = self._read(name, offset, length, fresh)
            except FileNotFoundError:
                # FUSE filesystems replace an open file in two steps, with no name in between.
                with self._replacing:
                    piece = self._read(name, offset, length, fresh)
            read_bytes = len(piece.data)
            return piece
        except OSError as error:
            self._require_labels()
            if error.errno == errno.ENOENT:
                raise Absent(f"backend {self.url} has no {name}") from None
            if error.errno in _ONE_OBJECT:
                raise Unreadable(
                    f"backend {self.url} cannot read {name}: {error.strerror}; "
                    "run strewfs verify --repair"
                ) from error
            raise self._failure(f"read {name}", error) from error
        finally:
            self.traffic.count(read=read_bytes)

    def list(self, prefix: str, after: str = "") -> Sequence[Entry]:
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise BackendError(f"backend {self.url}: {prefix!r} is not a folder of objects")
        self.traffic.count()
        entries = []
        try:
            for name, entry, _ in self._walk(prefix, after):
                if name > after and is_object_name(name):
                    try:
                        found = entry.stat(follow_symlinks=False)
                    except OSError as error:
                        if error.errno == errno.ENOENT:
                            continue
                        if error.errno not in _ONE_OBJECT:
                            raise
                        found = None
                    # What cannot be read as a file shows as empty, so that repair replaces it.
                    size = found.st_size if found and stat.S_ISREG(found.st_mode) else 0
                    entries.append(Entry(name, size))
        except OSError as error:
            raise self._failure(f"list {prefix}", error) from error
        entries.sort(key=lambda entry: entry.name)
        return entries

    def delete(self, name: str) -> None:
        self._check_name(name)
        self.traffic.count()
        self._require_labels()
        folder, _, leaf = name.rpartition("/")
        try:
            fd = self._open_folder(folder)
            try:
                os.unlink(leaf, dir_fd=fd)
            except IsADirectoryError:
                os.rmdir(leaf, dir_fd=fd)
            finally:
                os.close(fd)
        except FileNotFoundError:
            pass
        except OSError as error:
            if error.errno == errno.ENOTEMPTY:
                raise self._in_the_way(name) from error
            raise self._failure(f"delete {name}", error) from error
        if "/" in folder:
            with suppress(OSError):
                os.rmdir(self._base + folder)

    def discard_unfinished(self) -> None:
        self._require_labels()
        try:
            for _, entry, folder_fd in self._walk("", ""):
                with suppress(FileNotFoundError):
                    if publish.is_abandoned(entry):
                        os.unlink(entry.name, dir_fd=folder_fd)
        except OSError as error:
            raise self._failure("remove unfinished files", error) from error

    def space(self) -> Space | None:
        try:
            found, device = os.statvfs(self._base), os.stat(self._base).st_dev
        except OSError as error:
            raise self._failure("tell its free space", error) from error
        if not found.f_blocks:
            return None
        unit = found.f_frsize
        return Space(found.f_blocks * unit, found.f_bavail * unit, f"{publish.HOST_TAG}:{device}")

    def bound_to(self, label_prefix: str) -> "DirectoryBackend":
        return self

    def failure_domain(self) -> str:
        return ""

    def caching_hazard(self) -> str:
        return ""

    def close(self) -> None:
        pass

    def _publish(self, folder: str, leaf: str, views: Sequence[memoryview], replace: bool) -> None:
        fd = self._open_folder(folder, make=True)
        temporary, renamed = publish.temporary_name(), False
        try:
            try:
                publish.write_durably(fd, temporary, views)
                if replace:
                    with self._replacing:
                        publish.rename_over(fd, temporary, leaf)
                else:
                    self._rename_exclusively(fd, temporary, leaf)
                renamed = True
            except OSError as error:
                # A repeated put succeeds even on a disk with no room for a second copy.
                if replace or not (error.errno == errno.EEXIST or error.errno in _FULL):
                    raise
                self._require_same(fd, folder, leaf, views, error)
            finally:
                if not renamed:
                    with suppress(OSError):
                        os.unlink(temporary, dir_fd=fd)
            publish.sync_folder(fd)
        finally:
            os.close(fd)
        self._sync_parents(folder)

    def _require_same(
        self, fd: int, folder: str, leaf: str, views: Sequence[memoryview], cause: OSError
    ) -> None:
        try:
            same = publish.holds_durably(fd, leaf, views)
        except FileNotFoundError:
            if cause.errno in _FULL:
                raise cause from None
            raise
        if not same:
            raise Exists(f"backend {self.url} already holds other bytes as {folder}/{leaf}")

    def _sync_parents(self, folder: str) -> None:
        if folder and folder not in self._durable_folders:
            parent = folder.rpartition("/")[0]
            _sync_path(self._base + parent)
            self._sync_parents(parent)
            if len(self._durable_folders) >= _MAX_KNOWN_FOLDERS:
                self._durable_folders.clear()
            self._durable_folders.add(folder)

    def _open_folder(self, folder: str, make: bool = False) -> int:
        """One step at a time, so that no link below the root is followed."""
        parent, _, leaf = folder.rpartition("/")
        parent_fd = self._open_folder(parent, make) if parent else None
        path = leaf if parent else self._base + leaf
        try:
            try:
                return os.open(path, _FOLDER_FLAGS, dir_fd=parent_fd)
            except FileNotFoundError:
                if not make:
                    raise
            self._durable_folders.discard(folder)
            with suppress(FileExistsError):
                os.mkdir(path, 0o700, dir_fd=parent_fd)
            return os.open(path, _FOLDER_FLAGS, dir_fd=parent_fd)
        finally:
            if parent_fd is not None:
                os.close(parent_fd)

    def _walk(self, prefix: str, after: str) -> Iterator[tuple[str, os.DirEntry[str], int]]:
        """Each file's name, entry and open folder, skipping folders wholly before `after`."""
        try:
            fd = self._open_folder(prefix[:-1]) if prefix else os.open(self._base, _FOLDER_FLAGS)
        except FileNotFoundError:
            os.stat(self._base)  # No folder means no objects, but only if the root is there.
            return
        try:
            with os.scandir(fd) as entries:
                for entry in entries:
                    name = prefix + entry.name
                    if not (entry.is_dir(follow_symlinks=False) and is_object_name(name + "/0")):
                        yield name, entry, fd
                    elif name + "/~" > after:
                        yield from self._walk(name + "/", after)
        finally:
            os.close(fd)

    def _read(self, name: str, offset: int, length: int, fresh: bool) -> Piece:
        fd, is_direct = self._open_to_read(name, length >= direct.MIN_BYTES)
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

    def _open_to_read(self, name: str, is_large: bool) -> tuple[int, bool]:
        """The descriptor, and whether it is direct."""
        flags = self._read_flags if is_large else self._read_flags & ~os.O_DIRECT
        try:
            return os.open(self._base + name, flags), bool(flags & os.O_DIRECT)
        except OSError as error:
            # O_NOATIME is for the owner, and O_DIRECT for regular files on some filesystems.
            refused = {errno.EPERM: os.O_NOATIME, errno.EINVAL: os.O_DIRECT}.get(
                error.errno or 0, 0
            )
            if not flags & refused:
                raise
        self._read_flags &= ~refused
        return self._open_to_read(name, is_large)

    def _check_name(self, name: str) -> None:
        if not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")

    def _require_labels(self) -> None:
        try:
            os.stat(self._base + LABEL_PREFIX)
        except OSError as error:
            if error.errno == errno.ENOENT and os.path.isdir(self._base):
                raise Unreachable(
                    f"backend {self.url} has no label (is the disk mounted?); "
                    "to use a new disk, run: strewfs backend replace"
                ) from None
            raise self._failure("find its label", error) from error

    def _in_the_way(self, name: str) -> Unreadable:
        return Unreadable(f"backend {self.url} has a directory of files as {name}; move it away")

    def _failure(self, action: str, error: OSError) -> BackendError:
        if error.errno == errno.ENOENT and not os.path.isdir(self._base):
            return Unreachable(f"backend {self.url} does not exist; is the disk mounted?")
        text = f"backend {self.url} cannot {action}: {error.strerror}"
        if error.errno in _FULL:
            return Full(f"{text}; free some space there, or run strewfs gc")
        return Unreachable(f"{text}; check the disk, its mount and its permissions")


def _read_all(fd: int, offset: int, length: int) -> bytes:
    data = os.pread(fd, length, offset)
    while len(data) < length:
        more = os.pread(fd, length - len(data), offset + len(data))
        if not more:
            raise OSError(errno.EIO, "it ends before its stated size")
        data += more
    return data


def _sync_path(path: str) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        publish.sync_folder(fd)
    finally:
        os.close(fd)
