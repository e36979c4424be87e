"""The directory that an export fills. Nothing here follows a link or replaces a name.

A file is made in a private workshop and gets its name only when it is complete, so not even a
kill leaves half a file under a real name. Only the current directory is held open, so no depth
runs out of descriptors or past the longest path.
"""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from backends.protocol import Buffer, StrewfsError
from dispersal.base.text import path_text
from dispersal.catalog.view import Inode
from dispersal.files import acl

WORKSHOP_PREFIX = ".strewfs-export-"

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EMLINK)
_ACLS = (acl.ACCESS, acl.DEFAULT)


class Destination:
    """Methods raise OSError where one name fails, and StrewfsError where the export must end."""

    def __init__(self, path: Path) -> None:
        self.owners_refused = 0
        self._above: list[tuple[int, int]] = []
        self._workshop_name = WORKSHOP_PREFIX + secrets.token_hex(8)
        with contextlib.ExitStack() as undo:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.is_new = _make_directory(os.fsencode(path), None)
            self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
            undo.callback(os.close, self._root)
            os.mkdir(self._workshop_name, 0o700, dir_fd=self._root)
            self._workshop = os.open(self._workshop_name, _DIRECTORY, dir_fd=self._root)
            undo.callback(os.close, self._workshop)
            _drop_inherited_acls(self._workshop)
            self._here = os.dup(self._root)
            undo.pop_all()

    def enter(self, name: bytes) -> bool:
        """Go down into a directory. True if it had to be made."""
        is_new, above = _make_directory(name, self._here), _identity(self._here)
        self._move_to(os.open(name, _DIRECTORY, dir_fd=self._here))
        self._above.append(above)
        return is_new

    def leave(self, inode: Inode | None, xattrs: Mapping[bytes, bytes]) -> list[str]:
        """Give the current directory the attributes of `inode`, if any, and go up.

        Returns what it could not be given. Leaving the top ends the work.
        """
        if self._above:
            above = os.open(b"..", _DIRECTORY, dir_fd=self._here)
            if _identity(above) != self._above.pop():
                os.close(above)
                raise StrewfsError("a directory of the destination was moved; export again")
        else:
            self._clear_workshop()
            above = os.dup(self._root)
        try:
            if inode is None:
                return []
            _drop_inherited_acls(self._here)
            return self._set_attributes(self._here, inode, xattrs)
        finally:
            self._move_to(above)

    def holds(self, name: bytes) -> bool:
        return _exists(name, self._here)

    def has_draft(self, inode: Inode) -> bool:
        return _exists(_draft(inode), self._workshop)

    def draft_file(self, inode: Inode) -> int:
        """A descriptor for the caller to fill and close."""
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW
        return os.open(_draft(inode), flags, 0o600, dir_fd=self._workshop)

    def draft_special(self, inode: Inode) -> None:
        if inode.target is not None:
            os.symlink(inode.target, _draft(inode), dir_fd=self._workshop)
        else:
            mode = stat.S_IFMT(inode.mode) | 0o600
            os.mknod(_draft(inode), mode, inode.rdev, dir_fd=self._workshop)

    def finish_draft(self, inode: Inode, xattrs: Mapping[bytes, bytes]) -> list[str]:
        """Returns the attributes that it could not be given."""
        return self._set_attributes(_draft(inode), inode, xattrs)

    def publish(self, inode: Inode, name: bytes) -> bool:
        """Name the draft in the current directory. False if that used it up, for want of links."""
        draft, source, here = _draft(inode), self._workshop, self._here
        try:
            os.link(draft, name, src_dir_fd=source, dst_dir_fd=here, follow_symlinks=False)
        except OSError as error:
            if error.errno not in _NO_LINKS or self.holds(name):
                raise
            os.rename(draft, name, src_dir_fd=source, dst_dir_fd=here)
            return False
        return True

    def discard_draft(self, inode: Inode) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(_draft(inode), dir_fd=self._workshop)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._clear_workshop()
        for fd in (self._here, self._workshop, self._root):
            os.close(fd)

    def _move_to(self, fd: int) -> None:
        left, self._here = self._here, fd
        os.close(left)

    def _clear_workshop(self) -> None:
        with os.scandir(self._workshop) as drafts:
            for draft in drafts:
                os.unlink(draft.name, dir_fd=self._workshop)
        os.rmdir(self._workshop_name, dir_fd=self._root)

    def _set_attributes(
        self, target: int | bytes, inode: Inode, xattrs: Mapping[bytes, bytes]
    ) -> list[str]:
        """`target` is an open directory or a draft's name.

        The order matters: chown clears capabilities and setuid, and a mode or an ACL may take
        away the right to set other attributes.
        """
        is_open, mode = isinstance(target, int), stat.S_IMODE(inode.mode)
        at = None if is_open else self._workshop
        try:
            os.chown(target, inode.uid, inode.gid, dir_fd=at, follow_symlinks=is_open)
        except (OSError, OverflowError):
            self.owners_refused += 1
            with contextlib.suppress(OSError, OverflowError):
                os.chown(target, -1, inode.gid, dir_fd=at, follow_symlinks=is_open)
            if not is_open:
                # It would run as whoever exported it.
                mode &= ~(stat.S_ISUID | stat.S_ISGID)
        # The calls for extended attributes take no directory descriptor.
        workshop = b"/proc/self/fd/%d/" % self._workshop
        path = target if isinstance(target, int) else workshop + target
        calls: dict[str, Callable[[], None]] = {
            f"attribute {path_text(name)}": partial(
                os.setxattr, path, name, xattrs[name], follow_symlinks=is_open
            )
            for name in sorted(xattrs, key=lambda name: name in _ACLS)
        }
        if inode.target is None:
            calls["mode"] = partial(os.chmod, target, mode, dir_fd=at)
        calls["times"] = partial(
            os.utime, target, ns=(inode.atime, inode.mtime), dir_fd=at, follow_symlinks=is_open
        )
        refused = []
        for what, call in calls.items():
            try:
                call()
            except (OSError, OverflowError, ValueError) as error:
                refused.append(f"{what} ({reason(error)})")
        return refused


def write_at(fd: int, data: Buffer, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


def reason(error: Exception) -> str:
    return (error.strerror if isinstance(error, OSError) else None) or str(error)


def _draft(inode: Inode) -> bytes:
    return b"%d" % inode.ino


def _identity(fd: int) -> tuple[int, int]:
    status = os.fstat(fd)
    return status.st_dev, status.st_ino


def _exists(name: bytes, directory: int) -> bool:
    try:
        os.lstat(name, dir_fd=directory)
    except FileNotFoundError:
        return False
    return True


def _make_directory(name: bytes, directory: int | None) -> bool:
    try:
        os.mkdir(name, 0o700, dir_fd=directory)
    except FileExistsError:
        return False
    return True


def _drop_inherited_acls(fd: int) -> None:
    for name in _ACLS:
        with contextlib.suppress(OSError):
            os.removexattr(fd, name)
