"""A backend's directory, held open for the length of one call.

A path is not a disk: another may be mounted there at any moment. All that a call checks and
changes goes through one descriptor, so both happen on the same disk.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from backends.directory import publish
from backends.protocol import LABEL_PREFIX, Entry, is_object_name

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

# What one bad file gives. Any other failure is the whole disk's, or this process's.
ONE_OBJECT = {
    errno.EIO,
    errno.EBADMSG,
    errno.EUCLEAN,
    errno.ENODATA,
    errno.ELOOP,
    errno.ENXIO,
    errno.ENOTDIR,
}


class Root:
    """Raises OSError. Follows no link below the root."""

    def __init__(self, path: str) -> None:
        self.fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    def __enter__(self) -> "Root":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.fd)

    def has(self, name: str) -> bool:
        try:
            os.stat(name, dir_fd=self.fd, follow_symlinks=False)
        except OSError as error:
            if error.errno != errno.ENOENT and error.errno not in ONE_OBJECT:
                raise
            return False
        return True

    def names_under_labels(self) -> list[str]:
        return [name for name, _, _ in self.walk(LABEL_PREFIX)]

    def other_owner(self) -> publish.Owner | None:
        """Whom to give new files to: root must not lock a user out of their own backend."""
        if os.geteuid():
            return None
        found = os.fstat(self.fd)
        return publish.Owner(found.st_uid, found.st_gid) if found.st_uid else None

    def open_folder(self, folder: str) -> int:
        parent, _, leaf = folder.rpartition("/")
        if not parent:
            return os.open(leaf or ".", _FOLDER_FLAGS, dir_fd=self.fd)
        parent_fd = self.open_folder(parent)
        try:
            return os.open(leaf, _FOLDER_FLAGS, dir_fd=parent_fd)
        finally:
            os.close(parent_fd)

    def make_folder(self, folder: str, owner: publish.Owner | None) -> None:
        """Its parent exists. Another process may have made it first."""
        parent, _, leaf = folder.rpartition("/")
        parent_fd = self.open_folder(parent)
        try:
            with suppress(FileExistsError):
                os.mkdir(leaf, 0o700, dir_fd=parent_fd)
        finally:
            os.close(parent_fd)
        if owner is not None:
            fd = self.open_folder(folder)
            try:
                publish.hand_over(fd, owner)
            finally:
                os.close(fd)

    def sync_folder(self, folder: str) -> None:
        fd = self.open_folder(folder)
        try:
            publish.sync_folder(fd)
        finally:
            os.close(fd)

    def remove(self, name: str) -> None:
        """Also the object's folder, if that was the last file in it."""
        folder, _, leaf = name.rpartition("/")
        with suppress(FileNotFoundError):
            fd = self.open_folder(folder)
            try:
                os.unlink(leaf, dir_fd=fd)
            except IsADirectoryError:
                os.rmdir(leaf, dir_fd=fd)
            finally:
                os.close(fd)
        if "/" in folder:
            with suppress(OSError):
                os.rmdir(folder, dir_fd=self.fd)

    def entries(self, prefix: str, after: str, limit: int | None) -> list[Entry]:
        listed: list[Entry] = []
        for name, entry, _ in self.walk(prefix, after):
            if len(listed) == limit:
                break
            if name > after and is_object_name(name):
                with suppress(FileNotFoundError):
                    listed.append(Entry(name, _size_bytes(entry)))
        return listed

    def walk(self, prefix: str, after: str = "") -> Iterator[tuple[str, os.DirEntry[str], int]]:
        """Each file's name, entry and open folder, in order, but for folders before `after`."""
        try:
            fd = self.open_folder(prefix[:-1])
        except FileNotFoundError:
            return
        try:
            with os.scandir(fd) as entries:
                found = {_name_of(prefix, entry): entry for entry in entries}
            for name in sorted(found):
                if not name.endswith("/"):
                    yield name, found[name], fd
                elif name + "~" > after:
                    yield from self.walk(name, after)
        finally:
            os.close(fd)


def _name_of(prefix: str, entry: os.DirEntry[str]) -> str:
    """A folder of objects ends in a slash, so that it sorts where its objects do."""
    name = prefix + entry.name
    is_folder = entry.is_dir(follow_symlinks=False) and is_object_name(name + "/0")
    return name + "/" if is_folder else name


def _size_bytes(entry: os.DirEntry[str]) -> int:
    """What cannot be read as a file shows as empty, so that repair replaces it."""
    try:
        found = entry.stat(follow_symlinks=False)
    except OSError as error:
        if error.errno not in ONE_OBJECT:
            raise
        return 0
    return found.st_size if stat.S_ISREG(found.st_mode) else 0
