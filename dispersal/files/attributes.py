"""Changing modes, owners, times and extended attributes. The kernel checks who may."""

import errno
import stat
from dataclasses import dataclass

from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import NS, Inode
from dispersal.commits.admission import WriteAdmission
from dispersal.files import acl
from dispersal.files.content import refuse

MAX_XATTR_BYTES = 64 * 1024
# More names than this could not be listed by the kernel.
MAX_XATTR_NAMES_BYTES = 64 * 1024
# The kernel lets anybody set any name under `system.`, and leaves the judgement to us.
_NAMESPACES = (b"user.", b"trusted.", b"security.")


@dataclass(frozen=True, slots=True)
class Change:
    """None leaves a field as it is, but for ctime, which then becomes the present."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime: int | None = None
    mtime: int | None = None
    ctime: int | None = None


class Attributes:
    def __init__(self, catalog: Catalog, admission: WriteAdmission, world: World) -> None:
        self._catalog = catalog
        self._edits = catalog.edits
        self._admission = admission
        self._world = world

    def change(self, ino: int, change: Change) -> Inode:
        self._admission.admit_removal()
        with self._catalog.lock:
            inode, columns, rules = self._existing(ino), {}, None
            if change.mode is not None:
                columns["mode"] = stat.S_IFMT(inode.mode) | stat.S_IMODE(change.mode)
                rules = self._catalog.live.xattr(ino, acl.ACCESS)
            if change.uid is not None:
                columns["uid"] = change.uid
            if change.gid is not None:
                columns["gid"] = change.gid
            ctime = self._world.now_ns() if change.ctime is None else change.ctime
            for name, time in (("atime", change.atime), ("mtime", change.mtime), ("ctime", ctime)):
                if time is not None:
                    columns[f"{name}_s"], columns[f"{name}_ns"] = divmod(time, NS)
            if rules:
                with self._catalog.database:
                    self._edits.set_xattr(ino, acl.ACCESS, acl.with_mode(rules, columns["mode"]))
                    self._edits.update_inode(ino, **columns)
            else:
                self._edits.update_inode(ino, **columns)
            return self._existing(ino)

    def set_xattr(self, ino: int, name: bytes, value: bytes) -> None:
        if not name.startswith(_NAMESPACES) and name not in (acl.ACCESS, acl.DEFAULT):
            raise refuse(errno.EOPNOTSUPP)
        if name in _NAMESPACES:
            raise refuse(errno.EINVAL)
        if len(value) > MAX_XATTR_BYTES:
            raise refuse(errno.E2BIG)
        self._admission.admit(len(value))
        with self._catalog.database:
            inode = self._existing(ino)
            names = {name, *self._catalog.live.xattr_names(ino)}
            if sum(len(each) + 1 for each in names) > MAX_XATTR_NAMES_BYTES:
                raise refuse(errno.ENOSPC)
            self._edits.set_xattr(ino, name, value)
            mode = None
            if name == acl.ACCESS:
                mode = inode.mode & ~0o777 | acl.mode_bits(value)
                if not acl.says_more_than_mode(value):
                    self._edits.remove_xattr(ino, name)
            self.change(ino, Change(mode=mode))

    def remove_xattr(self, ino: int, name: bytes) -> None:
        self._admission.admit_removal()
        with self._catalog.database:
            if self._catalog.live.xattr(ino, name) is not None:
                self._edits.remove_xattr(ino, name)
                self.change(ino, Change())
            elif name not in (acl.ACCESS, acl.DEFAULT):
                raise refuse(errno.ENODATA)

    def _existing(self, ino: int) -> Inode:
        if (inode := self._catalog.live.inode(ino)) is None:
            raise refuse(errno.ESTALE)
        return inode
