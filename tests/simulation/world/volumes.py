"""The volumes that stories start from, and thresholds so low that a few pages reach them."""

import contextlib
import functools
import random
import tarfile
import tomllib
from dataclasses import dataclass, replace

import pytest

from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base import keys
from dispersal.base.layout import Layout
from dispersal.base.process import Process
from dispersal.base.world import Inline, World
from dispersal.local.volume_file import VolumeFile
from dispersal.upkeep.cleaner import ReplayLimit
from dispersal.upkeep.compaction import Thrift
from tests.format import contents
from tests.format.make_golden import GOLDEN, KINDS
from tests.simulation.oracles.model import EMPTY, PAGE, Model
from tests.simulation.world.directories import Directory
from tests.simulation.world.disks import Rack
from tests.simulation.world.wire import InstantWire

PASSPHRASE = contents.PASSPHRASE.encode()
SHAPES = (
    (Layout("keyless", 2, 2), 4),
    (Layout("keyless", 2, 2), 5),
    (Layout("keyless", 4, 2), 6),
    (Layout("keyless", 2, 1), 3),
    (Layout("keyless", 1, 1), 2),
    (Layout("none", 1, 2), 3),
    (Layout("key", 3, 1), 4),
    (Layout("none", 2, 1), 4),
    (Layout("key", 2, 2), 4),
    (Layout("key", 3, 2), 5),
    (Layout("key", 2, 1), 1),
    (Layout("perfect", 1, 2, t=1), 4),
    (Layout("perfect", 1, 3, t=3, binary=True), 7),
)
_SMALL = {
    "dispersal.base.keys.SCRYPT_LOG_COST": 1,
    "dispersal.stripes.write._FRAGMENT_BYTES": 2 * PAGE,
    "dispersal.commits.committer.INLINE_BYTES": PAGE,
    "dispersal.commits.checkpoint_writer._SMALL_BYTES": 1024,
    "dispersal.catalog.saving.SAVE_COMMITS": 3,
    "dispersal.catalog.saving.SAVE_BLOCKS": 12,
    "dispersal.catalog.image.storing.RECENT_BLOCKS": 4,
    "dispersal.catalog.image.block_file._CACHED_RECENT": 8,
    "dispersal.commits.checkpoint_fetching._CACHED_NODES": 2,
    "dispersal.commits.checkpoint_writer._MAX_SMALL_STRIPES": 1,
    "dispersal.commits.follower._RECENT_COMMITS": 6,
    "dispersal.upkeep.compaction.CANDIDATES": 16,
    "verify.changes.rebuild.MAX_SUSPECTS": 8,
    "dispersal.commits.packer.PARALLEL_STRIPES": 2,
    "dispersal.files.staging.START_BYTES": 8 * PAGE,
    "dispersal.files.staging.LIMIT_BYTES": 12 * PAGE,
    "dispersal.files.content._INLINE_UNMAP_PAGES": 2,
    "dispersal.files.purging.STEP_ROWS": 2,
    "dispersal.files.content.STEP_ROWS": 2,
    "dispersal.files.content.REWRITE_HOLD_S": 10,
    "dispersal.upkeep.cleaner.REWRITE_HOLD_S": 10,
    "dispersal.admin.snapshot_rollback._EXTENTS_IN_SWITCH": 4,
    "dispersal.admin.snapshot_rollback._EXTENTS_PER_COPY": 2,
    "dispersal.catalog.signature_trees.FAN_OUT": 3,
    "dispersal.files.purging.COMMIT_AFTER_CHANGES": 30,
    "dispersal.upkeep.freeing.COMMIT_AFTER_CHANGES": 30,
    "dispersal.upkeep.survey.PAGE_ENTRIES": 16,
    "dispersal.upkeep.cleaner._ROUND_BYTES": 4 * PAGE,
    # With fewer, the commits that follow a checkpoint would call for the next one, for ever.
    "dispersal.upkeep.cleaner.WHILE_MOUNTED": ReplayLimit(5, 1 << 20),
    "fsmount.pacing._STEP_ALLOWANCE_BYTES": 16 * PAGE,
    "dispersal.assembly.writer.AT_UNMOUNT": ReplayLimit(4, 1 << 20),
    "dispersal.upkeep.compaction.TINY_BYTES": PAGE,
    "dispersal.upkeep.compaction.BACKGROUND": Thrift(0.3, 2),
}
_CRYPT_ONCE = functools.lru_cache(64)(keys._crypt)


@contextlib.contextmanager
def small_volumes():
    """Shrinks the thresholds, so that a few pages reach what otherwise takes gigabytes."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _SMALL.items():
            patch.setattr(name, value)
        # A golden volume's passphrase is stretched at the full cost, so that is done only once.
        patch.setattr(keys, "_crypt", _CRYPT_ONCE)
        yield


@dataclass(frozen=True)
class Stored:
    """A volume at rest."""

    layout: Layout
    file: VolumeFile
    # Each backend's objects, in the order of the volume file.
    contents: tuple[dict, ...]


def lone_world(rack, source):
    """For a process that is alone with `rack`, and to which nothing happens."""
    return World(
        now_ns=lambda: 0,
        monotonic=lambda: 0.0,
        sleep=lambda seconds: None,
        random=source.randbytes,
        runner=Inline,
        open_backend=lambda url: Directory(url, InstantWire(rack)),
        this_process=lambda: Process("", "", "", "", 0, ""),
    )


def stateless(passphrase=PASSPHRASE, **options):
    return Options(passphrase=lambda: passphrase, state_directory=lambda file: None, **options)


@functools.cache
def new_volume(layout, count, compress, *, seed=0, mounts=0):
    """Each of the `mounts` leaves some files. Another `seed` gives another volume."""
    rack, source = Rack(), random.Random(seed)
    world = lone_world(rack, source)
    # Creating looks for the directories of paths, so it is given URLs.
    disks = [rack.new_disk(place=f"memory://{slot}") for slot in range(count)]
    file, _ = create_volume(list(rack.places), Blueprint(layout, PAGE, compress, PASSPHRASE), world)
    moved = Rack()
    disks = [moved.new_disk(disk.objects) for disk in disks]
    file, model = replace(file, backends=tuple(moved.places)), Model(EMPTY, source)
    for number in range(1 + mounts):
        with open_volume(file, stateless(write=True), lone_world(moved, source)) as volume:
            for _ in range(3 if number else 0):
                model.change(volume)
    return Stored(layout, file, tuple(disk.objects for disk in disks))


@functools.cache
def released_volume(kind):
    """As the first release wrote it. None of its names is one that the model uses."""
    layout, count = KINDS[kind]
    with tarfile.open(GOLDEN / f"v1-{kind}.tar.xz") as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    table, rack = tomllib.loads(files.pop("volume.toml").decode()), Rack()
    disks = [rack.new_disk() for _ in range(count)]
    for path, data in files.items():
        backend, _, name = path.partition("/")
        disks[table["backends"].index(backend)].objects[name] = data
    file = VolumeFile(bytes.fromhex(table["id"]), table["secrecy"], tuple(rack.places))
    return Stored(layout, file, tuple(disk.objects for disk in disks))
