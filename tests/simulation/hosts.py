"""The surroundings of one simulated volume: its disks, the clock, and processes that open it."""

import contextlib
import functools
import logging
import random
import shutil
from dataclasses import dataclass, replace

import pytest

from backends.protocol import BackendError
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.assembly.volume import Volume
from dispersal.base.layout import Layout
from dispersal.base.process import Process
from dispersal.base.world import Inline, World
from dispersal.upkeep.cleaner import ReplayLimit
from dispersal.upkeep.compaction import Thrift
from tests.simulation.disks import Disk, Wire
from tests.simulation.model import PAGE, Model

SHAPES = [
    (Layout("keyless", 2, 2), 4),
    (Layout("keyless", 2, 2), 5),
    (Layout("keyless", 4, 2), 6),
    (Layout("keyless", 2, 1), 3),
    (Layout("none", 1, 2), 3),
    (Layout("none", 2, 1), 4),
    (Layout("key", 2, 2), 4),
    (Layout("key", 2, 1), 1),
    (Layout("perfect", 1, 2, t=1), 4),
]
_SMALL = {
    "dispersal.base.keys.SCRYPT_LOG_COST": 1,
    "dispersal.stripes.write._FRAGMENT_BYTES": 2 * PAGE,
    "dispersal.commits.committer.INLINE_BYTES": PAGE,
    "dispersal.commits.packer.PARALLEL_STRIPES": 2,
    "dispersal.files.staging.START_BYTES": 8 * PAGE,
    "dispersal.files.staging.LIMIT_BYTES": 12 * PAGE,
    "dispersal.files.content._INLINE_UNMAP_PAGES": 2,
    "dispersal.upkeep.cleaner._PURGE_ROWS": 2,
    "dispersal.upkeep.cleaner._PRUNE_ROWS": 3,
    "dispersal.upkeep.cleaner._COMMIT_AFTER_CHANGES": 30,
    "dispersal.upkeep.cleaner._ROUND_BYTES": 4 * PAGE,
    "dispersal.upkeep.cleaner.WHILE_MOUNTED": ReplayLimit(2, 1 << 20),
    "dispersal.assembly.writer.AT_UNMOUNT": ReplayLimit(4, 1 << 20),
    "dispersal.upkeep.compaction.TINY_BYTES": PAGE,
    "dispersal.upkeep.compaction.BACKGROUND": Thrift(0.3, 2),
}


@contextlib.contextmanager
def small_volumes():
    """Shrinks the thresholds, so that a few pages reach what otherwise takes gigabytes."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _SMALL.items():
            patch.setattr(name, value)
        logging.disable()
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)


@dataclass
class Opening:
    wire: Wire
    volume: Volume | None = None
    model: Model | None = None


@functools.cache
def _new_volume(layout, count, compress):
    disks, source = {}, random.Random(0)
    world = World(
        now_ns=lambda: 0,
        random=source.randbytes,
        runner=Inline,
        open_backend=Wire(disks, source, []).open_backend,
        this_process=lambda: Process("", "", "", "", 0, ""),
    )
    urls = [f"memory://{slot}" for slot in range(count)]
    file, _ = create_volume(urls, Blueprint(layout, PAGE, compress, b"phrase"), world)
    return file, disks


class Site:
    def __init__(self, source, directory):
        self.random = source
        self.file, disks = _new_volume(*source.choice(SHAPES), source.random() < 0.3)
        self.disks = {url: Disk(disk.objects) for url, disk in disks.items()}
        self.directory = directory
        self.seconds = 0.0
        self._late = []
        self._wires = []

    def new_process(self):
        self._wires.append(Wire(self.disks, self.random, self._late))
        return Opening(self._wires[-1])

    def open(self, opening, *, local=False, **options):
        process = Process("host", "", "", "", self._wires.index(opening.wire), "")
        world = World(
            now_ns=lambda: int(self.seconds * 1e9),
            monotonic=lambda: self.seconds,
            sleep=self.wait,
            random=self.random.randbytes,
            runner=Inline,
            open_backend=opening.wire.open_backend,
            this_process=lambda: process,
            has_ended=lambda other: self._wires[other.pid].dead,
        )
        chosen = Options(
            cache_bytes=self.random.choice([0, 1 << 20]),
            passphrase=lambda: b"phrase",
            state_directory=lambda volume: self.directory if local else None,
            **options,
        )
        opening.volume = open_volume(self.file, chosen, world)
        return opening.volume

    def end(self, opening):
        """Kill a process. Its files stay as they are now, and not as closing would leave them."""
        opening.wire.die()
        if (volume := opening.volume) is not None:
            files = self.copy_state() if volume.state.directory else None
            volume.abandon()
            opening.volume = None
            if files is not None:
                self.restore_state(files)

    def save(self, urls):
        self.file = replace(self.file, backends=tuple(urls))

    def wait(self, seconds):
        self.seconds += seconds

    def land_late_changes(self):
        self.random.shuffle(self._late)
        for _ in range(self.random.randint(0, len(self._late))):
            with contextlib.suppress(BackendError):
                self._late.pop()()

    def copy_state(self):
        return {path.name: path.read_bytes() for path in self.directory.iterdir()}

    def restore_state(self, files):
        shutil.rmtree(self.directory)
        self.directory.mkdir()
        for name, data in files.items():
            (self.directory / name).write_bytes(data)
