"""Keeping the stored times of files the same as those that the kernel shows.

With the writeback cache the kernel stamps regular files itself, ignores the times in our answers,
and tells us of a stamp only if it differs from the last. Any stamp of our own would therefore
show up at the next mount, and backup programs would take the file for changed.
"""

import contextlib
import os
import time
from collections.abc import Callable

from dispersal.assembly.volume import Volume
from dispersal.commits.admission import Refused
from dispersal.files.attributes import Change


def file_clock() -> Callable[[], int]:
    """The clock that the kernel stamps files with, read off a file in memory.

    It moves in ticks of some milliseconds. By the exact clock, a new file could be younger than
    a change that the kernel stamps after it.
    """
    try:
        fd = os.memfd_create("strewfs-clock")
    except OSError:
        return time.time_ns

    def now_ns() -> int:
        os.utime(fd)
        return os.fstat(fd).st_ctime_ns

    return now_ns


class KernelCtimes:
    """A write moves the stored ctime, so that a file that is open in a crash shows as changed.
    Once the file is closed, the kernel's is put back, unless it has sent a newer one."""

    def __init__(self, volume: Volume) -> None:
        self._live = volume.catalog.live
        self._attributes = volume.attributes
        self._overwritten: dict[int, int] = {}

    def before_write(self, ino: int) -> None:
        if ino not in self._overwritten and (inode := self._live.inode(ino)) is not None:
            self._overwritten[ino] = inode.ctime

    def heard_from_kernel(self, ino: int) -> None:
        self._overwritten.pop(ino, None)

    def after_last_writer(self, ino: int) -> None:
        if (ctime := self._overwritten.pop(ino, None)) is not None:
            with contextlib.suppress(Refused):
                self._attributes.change(ino, Change(ctime=ctime))
