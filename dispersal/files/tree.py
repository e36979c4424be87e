"""The tree of names, by the rules of POSIX. The kernel checks who may."""

import errno
import stat
from dataclasses import dataclass

from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import NS, ROOT, Inode, View
from dispersal.commits.admission import WriteAdmission
from dispersal.files import acl
from dispersal.files.content import Content, refuse

MAX_NAME_BYTES = 255
MAX_LINKS = 65000
SNAPSHOTS_NAME = b".snapshots"
# About what a name and its inode add to the commits and checkpoints.
_ENTRY_BYTES = 256


@dataclass(frozen=True, slots=True)
class NewFile:
    mode: int
    uid: int
    gid: int
    rdev: int = 0
    target: bytes | None = None


def new_inode(ino: int, parent: int, new: NewFile, now_ns: int) -> Inode:
    is_directory, now = stat.S_ISDIR(new.mode), divmod(now_ns, NS)
    return Inode(
        *(
            ino,
            new.mode,
            new.uid,
            new.gid,
            2 if is_directory else 1,
            len(new.target or b""),
            new.rdev,
        ),
        *(*now, *now, *now),
        map=ino,
        pages=0,
        parent=parent if is_directory else 0,
        target=new.target,
    )


def resolve(view: View, path: bytes) -> Inode | None:
    """From the root, following no symbolic link."""
    inode = view.inode(ROOT)
    for name in path.split(b"/"):
        if inode is not None and name not in (b"", b"."):
            inode = view.inode(inode.parent) if name == b".." else view.lookup(inode.ino, name)
    return inode


class Tree:
    def __init__(
        self, catalog: Catalog, content: Content, admission: WriteAdmission, world: World
    ) -> None:
        # Inodes that the kernel still knows, each with its count of lookups. They outlive their
        # last name, until `release`.
        self.in_use: dict[int, int] = {}
        self._catalog = catalog
        self._view = catalog.live
        self._edits = catalog.edits
        self._content = content
        self._admission = admission
        self._world = world

    def create(self, parent: int, name: bytes, new: NewFile) -> Inode:
        self._admission.admit(_ENTRY_BYTES)
        with self._catalog.database:
            directory, now = self._vacancy(parent, name), self._world.now_ns()
            inode = new_inode(self._catalog.new_id(), parent, new, now)
            is_directory = stat.S_ISDIR(new.mode)
            if directory.mode & stat.S_ISGID:
                inode = inode._replace(
                    gid=directory.gid, mode=new.mode | is_directory * stat.S_ISGID
                )
            if new.target is None and (rules := self._view.xattr(parent, acl.DEFAULT)):
                inode = self._inherit(inode, rules)
            self._edits.add_inode(inode)
            self._edits.set_entry(parent, name, inode.ino, inode.ino)
            self._edits.touch_directory(parent, now, is_directory)
            return inode

    def link(self, ino: int, parent: int, name: bytes) -> Inode:
        self._admission.admit(_ENTRY_BYTES)
        with self._catalog.database:
            self._vacancy(parent, name)
            inode, now = self._view.inode(ino), self._world.now_ns()
            if inode is None or inode.nlink == 0:
                raise refuse(errno.ENOENT)
            if stat.S_ISDIR(inode.mode):
                raise refuse(errno.EPERM)
            if inode.nlink >= MAX_LINKS:
                raise refuse(errno.EMLINK)
            self._edits.set_entry(parent, name, ino, self._catalog.new_id())
            self._edits.touch_directory(parent, now, 0)
            return self._set_links(inode, inode.nlink + 1, now)

    def remove(self, parent: int, name: bytes, *, directory: bool) -> None:
        self._admission.admit_removal()
        with self._catalog.database:
            inode, now = self._named(parent, name), self._world.now_ns()
            self._check_removable(inode, directory)
            self._edits.remove_entry(parent, name)
            self._edits.touch_directory(parent, now, -directory)
            self._drop_link(inode, now)

    def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, *, replace: bool = True
    ) -> None:
        self._admission.admit_removal()
        with self._catalog.database:
            inode, now = self._named(parent, name), self._world.now_ns()
            victim, is_directory = self._view.lookup(new_parent, new_name), stat.S_ISDIR(inode.mode)
            if victim is None or not replace:
                self._vacancy(new_parent, new_name)
            elif victim.ino == inode.ino:
                return
            self._move(inode, parent, new_parent, new_name, now)
            self._edits.remove_entry(parent, name)
            if victim is not None:
                self._check_removable(victim, is_directory)
                self._edits.touch_directory(new_parent, now, -is_directory)
                self._drop_link(victim, now)

    def exchange(self, parent: int, name: bytes, other_parent: int, other_name: bytes) -> None:
        self._admission.admit_removal()
        with self._catalog.database:
            one, other = self._named(parent, name), self._named(other_parent, other_name)
            if one.ino != other.ino:
                now = self._world.now_ns()
                self._move(one, parent, other_parent, other_name, now)
                self._move(other, other_parent, parent, name, now)

    def release(self, ino: int) -> None:
        """Free an inode that is no longer in use, if it has no name left."""
        with self._catalog.lock:
            if (inode := self._view.inode(ino)) is not None and inode.nlink == 0:
                with self._catalog.database:
                    self._free(inode)

    def _vacancy(self, parent: int, name: bytes) -> Inode:
        """The directory in which `name` can be made."""
        if len(name) > MAX_NAME_BYTES:
            raise refuse(errno.ENAMETOOLONG)
        if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
            raise refuse(errno.EINVAL)
        directory = self._view.inode(parent)
        if directory is None or directory.nlink == 0:
            raise refuse(errno.ENOENT)
        if not stat.S_ISDIR(directory.mode):
            raise refuse(errno.ENOTDIR)
        if (parent, name) == (ROOT, SNAPSHOTS_NAME) or self._view.lookup(parent, name):
            raise refuse(errno.EEXIST)
        return directory

    def _named(self, parent: int, name: bytes) -> Inode:
        if (inode := self._view.lookup(parent, name)) is None:
            raise refuse(errno.EPERM if (parent, name) == (ROOT, SNAPSHOTS_NAME) else errno.ENOENT)
        return inode

    def _check_removable(self, inode: Inode, as_directory: bool) -> None:
        if stat.S_ISDIR(inode.mode) != as_directory:
            raise refuse(errno.ENOTDIR if as_directory else errno.EISDIR)
        if as_directory and self._view.entries(inode.ino, limit=1):
            raise refuse(errno.ENOTEMPTY)

    def _move(self, inode: Inode, parent: int, new_parent: int, new_name: bytes, now: int) -> None:
        is_directory = stat.S_ISDIR(inode.mode)
        if is_directory and parent != new_parent:
            # With the set, a loop in a hostile catalog ends as well.
            above, seen = self._view.inode(new_parent), {inode.ino}
            while above is not None and above.ino != ROOT:
                if above.ino in seen:
                    raise refuse(errno.EINVAL)
                seen.add(above.ino)
                above = self._view.inode(above.parent)
            self._edits.update_inode(inode.ino, parent=new_parent)
        self._edits.set_entry(new_parent, new_name, inode.ino, self._catalog.new_id())
        self._edits.touch(inode.ino, now)
        self._edits.touch_directory(parent, now, -is_directory)
        self._edits.touch_directory(new_parent, now, is_directory)

    def _inherit(self, inode: Inode, default: bytes) -> Inode:
        mode = inode.mode & (~0o777 | acl.mode_bits(default))
        if acl.says_more_than_mode(default):
            self._edits.set_xattr(inode.ino, acl.ACCESS, acl.with_mode(default, mode))
        if stat.S_ISDIR(mode):
            self._edits.set_xattr(inode.ino, acl.DEFAULT, default)
        return inode._replace(mode=mode)

    def _set_links(self, inode: Inode, nlink: int, now: int) -> Inode:
        seconds, nanoseconds = divmod(now, NS)
        self._edits.update_inode(inode.ino, nlink=nlink, ctime_s=seconds, ctime_ns=nanoseconds)
        return inode._replace(nlink=nlink, ctime_s=seconds, ctime_ns=nanoseconds)

    def _drop_link(self, inode: Inode, now: int) -> None:
        nlink = 0 if stat.S_ISDIR(inode.mode) else inode.nlink - 1
        if nlink or inode.ino in self.in_use:
            self._set_links(inode, nlink, now)
        else:
            self._free(inode)

    def _free(self, inode: Inode) -> None:
        self._edits.remove_inode(inode.ino)
        if stat.S_ISREG(inode.mode):
            self._content.discard(inode)
