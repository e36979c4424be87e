"""A host, whose volume file and state directory are real ones, and a process on it."""

import contextlib
import math
import os
import resource
import shutil
import sys

from dispersal.local import volume_file
from tests.simulation.world.scheduler import Owner

_STATVFS = os.statvfs, os.fstatvfs
_FILE_LIMITS = resource.getrlimit(resource.RLIMIT_FSIZE)
_WRITES_NO_BYTECODE = sys.dont_write_bytecode


class Host:
    def __init__(self, name, directory, file, keeps_state):
        self.name = name
        self.path = directory / f"{name}.toml"
        self.state = directory / name if keeps_state else None
        # While its disk is full, no file can grow past this.
        self.limit_bytes = None
        self.was_full_s = -math.inf
        self.is_garbled = False
        self._loaded = b"", None
        volume_file.save(self.path, file, replace=False)

    def __repr__(self):
        return self.name

    @property
    def file(self):
        if (text := self.path.read_bytes()) != self._loaded[0]:
            self._loaded = text, volume_file.load(self.path)
        return self._loaded[1]

    def state_directory(self, file):
        if self.state is not None:
            self.state.mkdir(exist_ok=True)
        return self.state

    def copy_state(self):
        paths = sorted(self.state.rglob("*")) if self.state else ()
        return {path: path.read_bytes() for path in paths if path.is_file()}

    def replace_state(self, files):
        """With new files, so that processes which have the old ones open keep those."""
        shutil.rmtree(self.state, ignore_errors=True)
        self.rewrite_state(files)

    def rewrite_state(self, files):
        now = self.copy_state()
        for path in now.keys() - files.keys():
            path.unlink()
        for path, data in files.items():
            if now.get(path) != data:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)


class Process(Owner):
    def __init__(self, host, pid, wire, options, started_s):
        super().__init__()
        self.host = host
        self.pid = pid
        self.wire = wire
        # What it opens the volume with, besides the usual.
        self.options = options
        self.started_s, self.ended_s = started_s, math.inf
        self.was_killed = False
        # The places that it knows of, and since when.
        self.urls = {}
        self.volume = None
        # Of a writer: what it should hold, its term, and when it got that.
        self.model, self.term, self.opened_s = None, 0, math.inf
        self.is_mount = self.takes_the_lease = self.is_ending = False
        # Of a mount: its `-o sleep`, and when each change since the last snapshot began and ended.
        self.sleep_s, self.changes_s = 0, []
        # Called when it ends.
        self.at_end = []

    def __repr__(self):
        return f"{self.host}{self.pid}"

    @property
    def wants_to_write(self):
        return self.options.get("write", False)

    @property
    def is_writer(self):
        return bool(self.volume and self.volume.writer and not self.volume.admission.closed)


class LocalDisk:
    """Makes the real disk full for whichever process runs. SQLite's own writes then fail."""

    def __init__(self):
        self._limit_bytes = None

    def switch_to(self, owner):
        self._limit(owner.host.limit_bytes if isinstance(owner, Process) else None)

    @contextlib.contextmanager
    def with_room(self):
        before = self._limit_bytes
        self._limit(None)
        try:
            yield
        finally:
            self._limit(before)

    def _limit(self, limit_bytes):
        if limit_bytes != self._limit_bytes:
            self._limit_bytes = limit_bytes
            limits = (limit_bytes, _FILE_LIMITS[1]) if limit_bytes else _FILE_LIMITS
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            os.statvfs, os.fstatvfs = map(_without_room, _STATVFS) if limit_bytes else _STATVFS
            # A module that is first imported now would leave its bytecode cut short.
            sys.dont_write_bytecode = bool(limit_bytes) or _WRITES_NO_BYTECODE


def _without_room(statvfs):
    def full(where):
        found = statvfs(where)
        return os.statvfs_result((*found[:3], 0, 0, *found[5:]))

    return full
