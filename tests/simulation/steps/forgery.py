"""A volume that liars make up under our id, coded so that one backend can read it."""

import functools
import stat
from random import Random

import pytest
from msgspec.structs import replace

from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.base import signing
from dispersal.base.layout import Layout
from dispersal.catalog.view import ROOT
from dispersal.files.tree import NewFile
from dispersal.members.label import identify
from dispersal.members.marks import claim_name
from tests.simulation.oracles.model import NAMES, PAGE
from tests.simulation.world.disks import Rack
from tests.simulation.world.volumes import lone_world, stateless
from tests.support.labels import first_format_label, overwrite_label

STYLES = ("own key", "own key", "format 1", "our key's name")
_TERM = 900
_NUMBER = 1000


def forged_objects(stored, objects, style):
    """What the disk that holds `objects` would hold of the forgery."""
    rack = Rack()
    identity = identify(lone_world(rack, Random(0)).open_backend(rack.new_disk(objects).place))
    if identity is None or identity.label is None:
        return {}
    slots, key = max(len(stored.contents), identity.slot + 1, 3), identity.label.public_key
    return _forgery(stored.file.id, stored.layout.secrecy, slots, style, key)[identity.slot]


@functools.cache
def _forgery(volume_id, secrecy, slots, style, true_key):
    """For each slot, the objects of a volume that is later than ours in term and in number."""
    rack = Rack()
    world, t = lone_world(rack, Random(2)), int(secrecy == "perfect")
    disks = [rack.new_disk(place=f"memory://{slot}") for slot in range(slots)]
    blueprint = Blueprint(Layout(secrecy, 1, slots - 1 - t, t), PAGE, False, b"a guess")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(signing, "volume_id", lambda public_key: volume_id)
        file, _ = create_volume(list(rack.places), blueprint, world)
        for disk in disks:
            disk.objects[claim_name(_TERM)] = b""
        with open_volume(file, stateless(b"a guess", write=True), world) as volume:
            ino = volume.tree.create(ROOT, NAMES[0], NewFile(stat.S_IFREG | 0o7777, 0, 0)).ino
            volume.content.write(ino, 0, b"forged", {})
            trust, later = volume.backend_set.trust, replace(volume.configuration, number=_NUMBER)
    for slot, disk in enumerate(disks):
        label = trust.label(slot, 0, later)
        if style == "format 1":
            label = first_format_label(slot, later)
        elif style == "our key's name":
            label = replace(label, configuration=replace(later, public_key=true_key))
        overwrite_label(world.open_backend(disk.place), label)
    return [disk.objects for disk in disks]
