"""What a host with no state would get back from a set of disks. It changes and mends nothing."""

import random
from dataclasses import dataclass, replace

from backends.protocol import StrewfsError
from dispersal.assembly.opening import open_volume
from tests.simulation.disks import Rack
from tests.simulation.model import State, state_of
from tests.simulation.volumes import lone_world, stateless


@dataclass(frozen=True)
class Sight:
    # None if the volume does not open.
    state: State | None
    remark: str = ""

    def has(self, path, file):
        return self.state is not None and self.state.by_path().get(path) == file


def open_copy(file, contents):
    """`contents` gives the objects of each disk that is to be seen."""
    rack = Rack()
    for disk, objects in contents.items():
        taken = disk.place in rack.places
        rack.new_disk(
            objects, f"{disk.place}-{disk.name}" if taken else disk.place
        ).read_only = True
    world = lone_world(rack, random.Random(0))
    return open_volume(replace(file, backends=tuple(rack.places)), stateless(), world)


def look(file, contents):
    try:
        with open_copy(file, contents) as volume:
            return Sight(state_of(volume), volume.head_status.doubt)
    except StrewfsError as error:
        return Sight(None, str(error))


def contents_of(disks):
    return {disk: dict(disk.objects) for disk in disks}


def without(contents, lost):
    return {disk: objects for disk, objects in contents.items() if disk not in lost}
