"""Fewer than k backends that lie together.

They forge a volume of their own under our id, coded so that one backend can read it, and show
parts of it beside or in place of what they hold. They also hide objects, invent leases and give
wrong bytes under right checksums. They keep what they are sent, so the truth stays known.
"""

import functools
import stat
from dataclasses import dataclass, field, replace
from random import Random

import msgspec
import pytest

from backends.protocol import LABEL_PREFIX
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.base import signing
from dispersal.base.layout import Layout
from dispersal.catalog.view import ROOT
from dispersal.commits.lease import LEASE_PREFIX, claim_name
from dispersal.files.tree import NewFile
from dispersal.fragments import fragment
from dispersal.members.label import Label, parse_label, write_label
from tests.simulation.disks import Rack
from tests.simulation.model import NAMES, PAGE
from tests.simulation.volumes import lone_world, stateless
from tests.simulation.wire import Wire

_FORGED_TERM = 900
_FORGED_GENERATION = 1000


@dataclass
class Lies:
    forged: dict = field(default_factory=dict)
    hidden_prefixes: tuple = ()
    # If it is given, no other true object is shown: the disk plays an earlier self.
    earlier: dict | None = None
    garbles: bool = False

    def show(self, objects):
        shown = objects if self.earlier is None else self.earlier
        hidden = self.hidden_prefixes
        return {
            name: data for name, data in shown.items() if not name.startswith(hidden)
        } | self.forged

    def given(self, objects):
        """Less the fragments that it hides or garbles."""
        shown = {} if self.garbles else self.show(objects)
        return {
            name: data
            for name, data in objects.items()
            if shown.get(name) == data or not fragment.parse_name(name)
        }

    def answer(self, name, data):
        if not (self.garbles and fragment.parse_name(name)):
            return data
        header, random = fragment.parse_header(data), Random(name)
        payload = random.randbytes(header.stripe.payload_bytes)
        if random.random() < 0.5:
            header = replace(header, share=random.randbytes(len(header.share)))
        return fragment.pack_front(header, payload) + payload


class Liars:
    def __init__(self, site, promises, *, may_hide_leases):
        self._site, self._random = site, site.random
        self._promises = promises
        self._may_hide_leases = may_hide_leases
        self._first_seen = {}

    def lie(self):
        """The same backends each time, with new lies."""
        site, promises, random = self._site, self._promises, self._random
        # Nothing outside the backends vouches for a volume of format 1.
        files = [host.file for host in site.hosts]
        if not all(file.public_key or signing.is_bound_to_key(file.id) for file in files):
            return
        if not promises.liars:
            honest = [
                disk for disk in site.rack.disks if disk in promises.members and disk.labels()
            ]
            count = min(len(honest), site.stored.layout.needed - 1)
            promises.liars = random.sample(honest, random.choice([count, min(1, count)]))
            self._first_seen = {disk: dict(disk.objects) for disk in promises.liars}
        promises.is_troubled = True
        kinds = [
            kind for kind in ("labels", "commits", "leases", "answers") if random.random() < 0.6
        ]
        style = random.choice(["own key", "own key", "format 1", "our key's name"])
        hides = random.choice(["nothing", "nothing", "commits", "stripes", "the present"])
        for disk in promises.liars:
            disk.lies = self._lies_of(disk, kinds, style, hides)
        site.note(f"{promises.liars} forge {kinds} ({style}) and hide {hides}")

    def stop(self):
        for disk in self._promises.liars:
            disk.lies = None

    def _lies_of(self, disk, kinds, style, hides):
        stored, earlier = self._site.stored, self._first_seen[disk]
        label = parse_label(earlier[max(n for n in earlier if n.startswith(LABEL_PREFIX))])
        slots = max(len(stored.contents), label.slot + 1, 3)
        forgery = _forgery(stored.file.id, stored.layout.secrecy, slots, style, label.public_key)
        prefixes = {
            "labels": (LABEL_PREFIX,),
            "commits": (fragment.COMMIT_PREFIX, fragment.STRIPE_PREFIX),
            "leases": (LEASE_PREFIX,),
        }
        shown = tuple(prefix for kind in kinds for prefix in prefixes.get(kind, ()))
        forged = {
            name: data for name, data in forgery[label.slot].items() if name.startswith(shown)
        }
        hidden = [LABEL_PREFIX] * ("labels" in kinds)
        hidden += [f"{hides}/"] * (hides in ("commits", "stripes"))
        hidden += [LEASE_PREFIX] * ("leases" in kinds and self._may_hide_leases)
        is_earlier = hides == "the present" and self._may_hide_leases
        return Lies(forged, tuple(hidden), earlier if is_earlier else None, "answers" in kinds)


@functools.cache
def _forgery(volume_id, secrecy, slots, style, true_key):
    """For each slot, the objects of a volume that is later than ours in term and in generation."""
    rack, source = Rack(), Random(2)
    world, t = lone_world(rack, source), int(secrecy == "perfect")
    disks = [rack.new_disk(place=f"memory://{slot}") for slot in range(slots)]
    blueprint = Blueprint(Layout(secrecy, 1, slots - 1 - t, t), PAGE, False, b"a guess")
    options = replace(stateless(write=True), passphrase=lambda: b"a guess")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(signing, "volume_id", lambda public_key: volume_id)
        file, _ = create_volume(list(rack.places), blueprint, world)
        for disk in disks:
            disk.objects[claim_name(_FORGED_TERM)] = b""
        with open_volume(file, options, world) as volume:
            ino = volume.tree.create(ROOT, NAMES[0], NewFile(stat.S_IFREG | 0o7777, 0, 0)).ino
            volume.content.write(ino, 0, b"forged", {})
            later = msgspec.structs.replace(volume.settings, generation=_FORGED_GENERATION)
            volume.backend_set.adopt(later)
            volume.writer.change_settings(later)
    for disk in disks:
        _restyle_label(
            Wire(rack, source, lambda: 0).open_backend(disk.place), disk, style, true_key
        )
    return [disk.objects for disk in disks]


def _restyle_label(backend, disk, style, true_key):
    label = parse_label(disk.objects[max(disk.labels())])
    if style == "format 1":
        write_label(backend, Label(label.slot, label.settings, label.mac))
    elif style == "our key's name":
        write_label(backend, msgspec.structs.replace(label, public_key=true_key))
