"""The surroundings of one simulated volume: its rack, the clock, two hosts and their processes."""

import contextlib
import os
import resource
import shutil
import sys
from dataclasses import dataclass, field, replace
from random import Random

from dispersal.assembly.options import Options
from dispersal.assembly.volume import Volume
from dispersal.base.process import Process
from dispersal.base.world import Inline, World
from dispersal.local import volume_file
from tests.simulation.disks import Rack
from tests.simulation.model import Model
from tests.simulation.volumes import PASSPHRASE
from tests.simulation.wire import Wire

_STATVFS = os.statvfs, os.fstatvfs
_FILE_LIMITS = resource.getrlimit(resource.RLIMIT_FSIZE)
_WRITES_NO_BYTECODE = sys.dont_write_bytecode


class Host:
    """Its volume file and its state directory are real ones."""

    def __init__(self, name, directory, file, keeps_state):
        self.name = name
        self.path = directory / f"{name}.toml"
        self.state = directory / name if keeps_state else None
        # While its disk is full, no file can grow past this.
        self.limit_bytes = None
        self.is_garbled = False
        volume_file.save(self.path, file, replace=False)

    def __repr__(self):
        return self.name

    @property
    def file(self):
        return volume_file.load(self.path)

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


@dataclass(eq=False)
class Opening:
    """One process."""

    host: Host
    wire: Wire
    pid: int
    volume: Volume | None = None
    model: Model | None = None
    # Its state directory has been deleted, replaced or filled while it ran.
    is_disturbed: bool = False
    options: dict = field(default_factory=dict)

    def __repr__(self):
        return f"{self.host}{self.pid}"

    @property
    def is_writer(self):
        return bool(self.volume and self.volume.writer and not self.volume.admission.closed)


class Site:
    def __init__(self, stored, directory, keeps_state, on_note):
        self.stored = stored
        self.directory = directory
        self.rack = Rack()
        for objects in stored.contents:
            self.rack.new_disk(objects)
        self.hosts = [Host(name, directory, stored.file, keeps_state) for name in "AB"]
        self.openings = []
        self.seconds = 0.0
        # The story's choices, the volume's secrets and the fate of requests draw apart, so that a
        # change to the code changes a story as little as it can.
        self.random, self._secrets, self._fates = Random(), Random(), Random()
        self._on_note = on_note
        self._limit_bytes = None

    def reseed(self, text):
        for number, source in enumerate((self.random, self._secrets, self._fates)):
            source.seed(f"{text}/{number}")

    def note(self, text):
        with self.limited(None):
            self._on_note(text)

    def wait(self, seconds):
        self.seconds += seconds

    def land_late_changes(self):
        self.rack.land_late_changes(self._fates)

    def new_process(self, host):
        wire = Wire(self.rack, self._fates, lambda: self.seconds)
        opening = Opening(host, wire, len(self.openings), is_disturbed=bool(host.limit_bytes))
        self.openings.append(opening)
        return opening

    def running(self, host=None):
        return [each for each in self.openings if not each.wire.dead and host in (None, each.host)]

    def world_of(self, opening):
        host = opening.host.name
        return World(
            now_ns=lambda: int(self.seconds * 1e9),
            monotonic=lambda: self.seconds,
            sleep=self.wait,
            random=self._secrets.randbytes,
            runner=Inline,
            open_backend=opening.wire.open_backend,
            this_process=lambda: Process(host, host, "", "", opening.pid, ""),
            has_ended=lambda other: other.host == host and self.openings[other.pid].wire.dead,
        )

    def options_of(self, opening):
        usual = Options(passphrase=lambda: PASSPHRASE, state_directory=opening.host.state_directory)
        return replace(usual, **opening.options)

    def end(self, opening):
        """Kill a process. Its files stay as they are now, and not as closing would leave them."""
        opening.wire.die()
        if (volume := opening.volume) is not None:
            opening.volume = None
            with self.limited(None):
                files = opening.host.copy_state()
                volume.abandon()
                opening.host.rewrite_state(files)

    @contextlib.contextmanager
    def limited(self, limit_bytes):
        """Within this, the local disk is full. SQLite's own writes fail, as they would."""
        before = self._limit_bytes
        self._limit(limit_bytes)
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
