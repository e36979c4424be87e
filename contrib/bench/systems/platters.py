"""A FUSE filesystem of disk images that answer as slowly as disks that seek.

usage: python -m contrib.bench.systems.platters IMAGES MOUNTPOINT SEEK_S BYTES_PER_S

It shows each file in IMAGES. A disk serves one request at a time: the one that starts where its
head is, or else the oldest. Any other place costs a seek, or the time for the gap to pass under
the head if that is less. A flush loses the head's place, as a missed turn of the platter does.
The attribute `user.counts` of an image says how many seeks and flushes it has had.
"""

import errno
import json
import os
import stat
import sys
from dataclasses import dataclass, field
from pathlib import Path

import pyfuse3
import trio

_NOWHERE = -1 << 60


@dataclass
class Request:
    # None for a flush.
    offset: int | None
    length: int
    arrived_at: float
    served: trio.Event = field(default_factory=trio.Event)


class Disk:
    def __init__(self, image: Path, seek_s: float, bytes_per_s: float) -> None:
        self.name = os.fsencode(image.name)
        self.fd = os.open(image, os.O_RDWR)
        self.counts = {"seeks": 0, "flushes": 0}
        self._seek_s = seek_s
        self._bytes_per_s = bytes_per_s
        self._head = _NOWHERE
        self._waiting: list[Request] = []
        self._arrival = trio.Event()

    async def turn_of(self, offset: int | None, length: int = 0) -> None:
        self._waiting.append(request := Request(offset, length, trio.current_time()))
        self._arrival.set()
        await request.served.wait()

    async def run(self) -> None:
        # Kept apart from the clock, so that our own lateness does not slow a busy disk.
        free_at = 0.0
        while True:
            if not self._waiting:
                self._arrival = trio.Event()
                await self._arrival.wait()
            following = (each for each in self._waiting if each.offset == self._head)
            self._waiting.remove(request := next(following, self._waiting[0]))
            free_at = max(free_at, request.arrived_at) + self._serve(request)
            await trio.sleep_until(free_at)
            request.served.set()

    def _serve(self, request: Request) -> float:
        if request.offset is None:
            self.counts["flushes"] += 1
            self._head = _NOWHERE
            return 0.0
        travel_s = (request.offset - self._head) / self._bytes_per_s
        if not 0 <= travel_s < self._seek_s:
            self.counts["seeks"] += 1
            travel_s = self._seek_s
        self._head = request.offset + request.length
        return travel_s + request.length / self._bytes_per_s


class Platters(pyfuse3.Operations):
    def __init__(self, disks: list[Disk]) -> None:
        super().__init__()
        self._disks = dict(enumerate(disks, pyfuse3.ROOT_INODE + 1))

    async def getattr(self, inode, ctx=None):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_mode = inode, stat.S_IFDIR | 0o700
        if disk := self._disks.get(inode):
            entry.st_mode, entry.st_size = stat.S_IFREG | 0o600, os.fstat(disk.fd).st_size
        return entry

    async def lookup(self, parent, name, ctx):
        for inode, disk in self._disks.items():
            if disk.name == name:
                return await self.getattr(inode)
        raise pyfuse3.FUSEError(errno.ENOENT)

    async def getxattr(self, inode, name, ctx):
        if name != b"user.counts":
            raise pyfuse3.FUSEError(pyfuse3.ENOATTR)
        return json.dumps(self._disks[inode].counts).encode()

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode)

    async def read(self, inode, offset, size):
        await self._disks[inode].turn_of(offset, size)
        return os.pread(self._disks[inode].fd, size, offset)

    async def write(self, inode, offset, data):
        await self._disks[inode].turn_of(offset, len(data))
        return os.pwrite(self._disks[inode].fd, data, offset)

    async def fsync(self, inode, only_data):
        await self._disks[inode].turn_of(None)

    async def statfs(self, ctx):
        return pyfuse3.StatvfsData()


async def serve(disks: list[Disk]) -> None:
    async with trio.open_nursery() as nursery:
        for disk in disks:
            nursery.start_soon(disk.run)
        await pyfuse3.main(max_tasks=1024)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    images, mountpoint, *speeds = sys.argv[1:]
    disks = [Disk(image, *map(float, speeds)) for image in sorted(Path(images).iterdir())]
    pyfuse3.init(Platters(disks), mountpoint, {"fsname=platters"})
    trio.run(serve, disks)
    pyfuse3.close(unmount=False)
