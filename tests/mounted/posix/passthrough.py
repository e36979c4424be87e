"""A disk that can be made ill: `python -m ... STORE MOUNTPOINT SWITCH`.

It shows the directory STORE and caches nothing. While the file SWITCH says `hang`, requests are
taken and not answered, which not even SIGKILL gets a caller out of; `stall` does that only to
requests on open files. While it names an errno, such as `EIO`, every request fails with that.
"""

import errno
import inspect
import os
import sys
import time
from itertools import count
from pathlib import Path

import pyfuse3
import trio

# Longer than any test waits. A test that fails would otherwise hang with its stuck processes.
_LONGEST_HANG_S = 70


class Passthrough(pyfuse3.Operations):
    def __init__(self, store, switch):
        super().__init__()
        self.paths, self.listings, self.numbers = {pyfuse3.ROOT_INODE: store}, {}, count(2)
        self.nodes = {}
        self.switch = switch
        for name, handler in vars(Passthrough).items():
            if inspect.iscoroutinefunction(handler) and not name.startswith("release"):
                setattr(self, name, self.ailing(handler))

    def ailing(self, handler):
        holding = ["hang", *["stall"] * (handler.__name__ in ("read", "write", "flush"))]

        async def call(*arguments):
            while (illness := self.switch.read_text()) in holding:
                if time.time() - self.switch.stat().st_mtime > _LONGEST_HANG_S:
                    break
                await trio.sleep(0.2)
            if illness.startswith("E"):
                raise pyfuse3.FUSEError(getattr(errno, illness))
            try:
                return await handler(self, *arguments)
            except OSError as error:
                raise pyfuse3.FUSEError(error.errno) from None

        return call

    def at(self, parent, name):
        return self.paths[parent] / os.fsdecode(name)

    def entry(self, path, node=None):
        status, entry = path.lstat(), pyfuse3.EntryAttributes()
        for field in ("mode", "nlink", "size", "uid", "gid", "mtime_ns", "ctime_ns", "blocks"):
            setattr(entry, f"st_{field}", getattr(status, f"st_{field}"))
        entry.st_ino = node or self.nodes.setdefault(path, next(self.numbers))
        entry.entry_timeout = entry.attr_timeout = 0
        self.paths[entry.st_ino] = path
        return entry

    async def lookup(self, parent, name, ctx):
        return self.entry(self.at(parent, name))

    async def getattr(self, node, ctx):
        return self.entry(self.paths[node], node)

    async def statfs(self, ctx):
        status, result = os.statvfs(self.paths[pyfuse3.ROOT_INODE]), pyfuse3.StatvfsData()
        for field in ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_namemax"):
            setattr(result, field, getattr(status, field))
        return result

    async def opendir(self, node, ctx):
        handle = next(self.numbers)
        self.listings[handle] = list(self.paths[node].iterdir())
        return handle

    async def readdir(self, handle, start, token):
        for cursor, path in enumerate(self.listings[handle][start:], start + 1):
            try:
                entry = self.entry(path)
            except FileNotFoundError:
                continue
            if not pyfuse3.readdir_reply(token, os.fsencode(path.name), entry, cursor):
                return

    async def releasedir(self, handle):
        del self.listings[handle]

    async def mkdir(self, parent, name, mode, ctx):
        self.at(parent, name).mkdir(mode)
        return self.entry(self.at(parent, name))

    async def rmdir(self, parent, name, ctx):
        self.at(parent, name).rmdir()
        self.nodes.pop(self.at(parent, name), None)

    async def unlink(self, parent, name, ctx):
        self.at(parent, name).unlink()
        self.nodes.pop(self.at(parent, name), None)

    async def rename(self, parent, name, new_parent, new_name, flags, ctx):
        # The kernel has already refused RENAME_NOREPLACE onto a name that exists.
        old, new = self.at(parent, name), self.at(new_parent, new_name)
        old.rename(new)
        self.nodes[new] = self.nodes.pop(old)
        self.paths[self.nodes[new]] = new

    async def create(self, parent, name, mode, flags, ctx):
        fd = os.open(self.at(parent, name), flags & ~os.O_DIRECT | os.O_CREAT, mode)
        return pyfuse3.FileInfo(fh=fd, direct_io=True), self.entry(self.at(parent, name))

    async def open(self, node, flags, ctx):
        return pyfuse3.FileInfo(fh=os.open(self.paths[node], flags & ~os.O_DIRECT), direct_io=True)

    async def read(self, fd, offset, size):
        return os.pread(fd, size, offset)

    async def write(self, fd, offset, data):
        return os.pwrite(fd, data, offset)

    async def flush(self, fd):
        """Nothing to do, but a sick disk can hold up `close` too."""

    async def release(self, fd):
        os.close(fd)


if __name__ == "__main__":
    store, mountpoint, switch = sys.argv[1:]
    pyfuse3.init(Passthrough(Path(store), Path(switch)), mountpoint, {"fsname=passthrough"})
    trio.run(pyfuse3.main)
