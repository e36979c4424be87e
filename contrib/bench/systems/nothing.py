"""The ceiling: a pyfuse3 filesystem that keeps names and sizes in memory, and reads as zeros.

It has strewfs's event loop, the writeback cache, the kernel's permission checks and extended
attributes.
"""

import errno
import itertools
import os
import stat
import sys

import pyfuse3
import trio

from fsmount.fuse.serving import RequestLoop

_ZEROS = memoryview(bytes(4 << 20))


class Nothing(pyfuse3.Operations):
    enable_writeback_cache = True

    def __init__(self):
        super().__init__()
        self._numbers = itertools.count(pyfuse3.ROOT_INODE)
        self._inodes, self._children = {}, {}
        self._new(stat.S_IFDIR | 0o755)

    def _new(self, mode):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_mode = next(self._numbers), mode
        self._inodes[entry.st_ino] = entry
        if stat.S_ISDIR(mode):
            self._children[entry.st_ino] = {}
        return entry

    async def lookup(self, parent, name, ctx):
        if (entry := self._children[parent].get(name)) is None:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return entry

    async def getattr(self, inode, ctx):
        return self._inodes[inode]

    async def setattr(self, inode, attributes, fields, handle, ctx):
        if fields.update_size:
            self._inodes[inode].st_size = attributes.st_size
        return self._inodes[inode]

    async def getxattr(self, inode, name, ctx):
        raise pyfuse3.FUSEError(pyfuse3.ENOATTR)

    async def mkdir(self, parent, name, mode, ctx):
        self._children[parent][name] = entry = self._new(stat.S_IFDIR | mode)
        return entry

    async def create(self, parent, name, mode, flags, ctx):
        self._children[parent][name] = entry = self._new(mode)
        return pyfuse3.FileInfo(fh=entry.st_ino), entry

    async def open(self, inode, flags, ctx):
        if flags & os.O_TRUNC:
            self._inodes[inode].st_size = 0
        return pyfuse3.FileInfo(fh=inode)

    async def opendir(self, inode, ctx):
        return inode

    async def read(self, handle, offset, size):
        return _ZEROS[: max(0, min(size, self._inodes[handle].st_size - offset))]

    async def write(self, handle, offset, data):
        entry = self._inodes[handle]
        entry.st_size = max(entry.st_size, offset + len(data))
        return len(data)

    async def statfs(self, ctx):
        return pyfuse3.StatvfsData()

    async def flush(self, *arguments):
        pass

    release = releasedir = fsync = fsyncdir = flush


if __name__ == "__main__":
    pyfuse3.init(Nothing(), sys.argv[1], {"default_permissions", "noatime", "fsname=nothing"})
    trio.run(RequestLoop().run)
    pyfuse3.close(unmount=False)
