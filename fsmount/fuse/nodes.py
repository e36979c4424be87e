"""The kernel's inode numbers: what each stands for, and which ones the kernel still holds."""

import errno
import os
import stat
from collections.abc import Container

from pyfuse3 import EntryAttributes, FUSEError

from dispersal.admin.snapshots import EPOCH_SHIFT
from dispersal.assembly.volume import Volume
from dispersal.catalog.view import LIVE, ROOT, Inode, View
from fsmount.fuse.refused import RefusedWrites

_INO_MASK = (1 << EPOCH_SHIFT) - 1
# No inode has the number 0, so this is no snapshot's.
SNAPSHOTS = 1 << EPOCH_SHIFT
# All changes to a writer's tree pass through its kernel, which may therefore cache at will.
_WRITER_TIMEOUT_S = 3600.0
# A follower invalidates what changes; the timeout covers a catalog that is replaced whole.
_FOLLOWER_TIMEOUT_S = 3.0


class Nodes:
    """A node is an inode number with, above it, the epoch of the snapshot that it is seen in."""

    def __init__(
        self, volume: Volume, root: View, being_written: Container[int], refused: RefusedWrites
    ) -> None:
        self.lookups = volume.tree.in_use
        self._refused = refused
        # A file's signature map has the file's number, until a truncation gives it a new map.
        self._new_maps: dict[int, int] = {}
        self._written_directly: set[int] = set()
        # A volume uses no inode number twice, so NFS need only tell one volume from the next.
        self._generation = int.from_bytes(volume.configuration.volume[:4], "little")
        self.root = root
        self._last_live = _INO_MASK if root.epoch == LIVE else 0
        self._being_written = being_written
        self._volume = volume
        self._timeout_s = _WRITER_TIMEOUT_S if volume.writer else _FOLLOWER_TIMEOUT_S

    def find(self, node: int) -> tuple[View, int]:
        if node <= self._last_live:
            return self.root, node
        if node == SNAPSHOTS:
            return self.root, 0
        view = self.root if node <= _INO_MASK else self._volume.catalog.view(node >> EPOCH_SHIFT)
        self.confirm(view)
        return view, node & _INO_MASK

    def confirm(self, snapshot: View) -> None:
        """The view of a deleted snapshot decays into a mix of old rows, new rows and holes."""
        if all(each.epoch != snapshot.epoch for each in self._volume.catalog.history.snapshots()):
            raise FUSEError(errno.ESTALE)

    def inode(self, node: int) -> tuple[View, Inode]:
        view, ino = self.find(node)
        if (inode := view.inode(ino)) is None:
            raise FUSEError(errno.ESTALE)
        return view, inode

    def changeable(self, node: int) -> int:
        if node > self._last_live:
            raise FUSEError(errno.EROFS)
        return node

    def describe(self, view: View, inode: Inode) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino = inode.ino if view is self.root else view.epoch << EPOCH_SHIFT | inode.ino
        entry.st_mode, entry.st_nlink, entry.st_rdev = inode.mode, inode.nlink, inode.rdev
        entry.st_uid, entry.st_gid, entry.st_size = inode.uid, inode.gid, inode.size
        entry.st_atime_ns, entry.st_mtime_ns = inode.atime, inode.mtime
        entry.st_ctime_ns = inode.ctime
        if inode.map != inode.ino and view is self.root:
            self._new_maps[inode.ino] = inode.map
        entry.generation = self._generation
        entry.st_blksize = self._volume.content.page_bytes
        # The kernel may hold a writer's pages, and `tar -S` takes no blocks to mean no data.
        blocks = -(-self._volume.content.allocated_bytes(inode, view.epoch) // 512)
        entry.st_blocks = blocks = blocks or entry.st_ino in self._being_written
        entry.entry_timeout = entry.attr_timeout = self._timeout_s
        if not blocks and stat.S_ISREG(inode.mode) and view.epoch == LIVE:
            # Nor may it remember "no blocks", which it would keep through a later write.
            entry.attr_timeout = 0
        if inode.ino == ROOT and view is not self.root:
            # Snapshots come and go without the kernel's knowledge.
            entry.entry_timeout = entry.attr_timeout = 0
        return entry

    def attributes(self, node: int) -> EntryAttributes:
        return self.describe_snapshots() if node == SNAPSHOTS else self.describe(*self.inode(node))

    def above(self, node: int) -> EntryAttributes:
        """What `..` stands for in the directory `node`."""
        if node == SNAPSHOTS:
            return self.attributes(ROOT)
        view, inode = self.inode(node)
        if not stat.S_ISDIR(inode.mode):
            raise FUSEError(errno.ENOTDIR)
        if inode.ino == ROOT and view is not self.root:
            return self.describe_snapshots()
        return self.describe(view, view.inode(inode.parent) or inode)

    def describe_snapshots(self) -> EntryAttributes:
        entry = self.describe(*self.inode(ROOT))
        entry.st_ino, entry.st_nlink = SNAPSHOTS, 1
        entry.st_mode = stat.S_IFDIR | entry.st_mode & 0o555
        entry.attr_timeout = 0
        return entry

    def opened(self, node: int, flags: int) -> bool:
        """Whether the kernel may keep the pages that it has cached of the file.

        It keeps those that a reader fetched while an asynchronous direct write was under way.
        """
        if flags & os.O_DIRECT and flags & os.O_ACCMODE:
            self._written_directly.add(node)
        return node not in self._written_directly

    def with_maps(self, maps: set[int]) -> set[int]:
        """Of the live files that the kernel holds, those with one of these signature maps."""
        renumbered = {ino for ino, number in list(self._new_maps.items()) if number in maps}
        return renumbered | {number for number in maps if number in self.lookups}

    def absent(self) -> EntryAttributes:
        """Unlike ENOENT, this lets the kernel remember that there is no such name."""
        entry = EntryAttributes()
        entry.entry_timeout = self._timeout_s
        return entry

    def remember(self, entry: EntryAttributes) -> EntryAttributes:
        node = entry.st_ino
        self.lookups[node] = self.lookups.get(node, 0) + 1
        return entry

    def forget(self, node: int, count: int) -> None:
        if (left := self.lookups.get(node, 0) - count) > 0:
            self.lookups[node] = left
            return
        self.lookups.pop(node, None)
        self._refused.pop(node, None)
        self._new_maps.pop(node, None)
        self._written_directly.discard(node)
        if node <= _INO_MASK and not self._volume.admission.closed:
            self._volume.tree.release(node)
