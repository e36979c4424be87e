"""Fewer than k backends that lie together. They know one another's objects, and all names."""

from random import Random

from dispersal.base import signing
from tests.simulation.oracles.known_faults import Hazard
from tests.simulation.steps.forgery import STYLES, forged_objects
from tests.simulation.world.lies import Lies
from tests.simulation.world.mutation import mutated_name, mutated_object

_FOLDERS = ("labels/", "leases/", "commits/", "stripes/")
_WAYS = ("forging", "inventing", "posing", "hiding", "going back", "garbling", "whims")


class Liars:
    def __init__(self, site, promises, verdicts):
        self._site = site
        self._promises = promises
        self._verdicts = verdicts
        self._first_seen = {}

    def lie(self, *ways):
        """The same backends each time, with new lies: in those `ways`, or in any."""
        site, promises, random = self._site, self._promises, self._site.random
        if not all(signing.is_bound_to_key(h.file.id) or h.file.public_key for h in site.hosts):
            self._verdicts.hazards.add(Hazard.UNSIGNED)
        if not promises.liars and len(site.stored.contents) > 1:
            honest = promises.members()
            count = min(len(honest), site.stored.layout.needed - 1)
            promises.liars = random.sample(honest, random.choice([count, min(1, count)]))
            self._first_seen = {disk: dict(disk.objects) for disk in promises.liars}
        ways = ways or random.sample(_WAYS, random.choice([1, 1, 2, 3]))
        folders = tuple(random.sample(_FOLDERS, random.choice([1, 1, 2, 3, 4])))
        # Those that draw the same numbers tell much the same lies.
        seed, are_alike = random.random(), random.random() < 0.7
        for disk in promises.liars:
            disk.lies = self._lies_of(
                disk, ways, folders, Random(seed if are_alike else random.random())
            )
            site.destroy(
                f"{disk} lies by {ways} about {folders}: it hides {disk.lies.hidden_prefixes} "
                f"and makes up {list(disk.lies.invented)[:6]}"
            )

    def stop(self):
        for disk in self._promises.liars:
            disk.stop_lying()
            self._site.strike(f"{disk} tells the truth")

    def _lies_of(self, disk, ways, folders, random):
        lies = Lies(random, plays_along=random.random() < 0.6, garbles="garbling" in ways)
        own = {name: data for name, data in disk.objects.items() if name.startswith(folders)}
        if "forging" in ways:
            forged = forged_objects(
                self._site.stored, self._first_seen[disk], random.choice(STYLES)
            )
            shown = folders if random.random() < 0.5 else _FOLDERS
            lies.invented |= {name: data for name, data in forged.items() if name.startswith(shown)}
            lies.hidden_prefixes += ("labels/",) * ("labels/" in shown)
        if "inventing" in ways and own:
            for name in random.choices(sorted(own), k=random.choice([1, 3, 10])):
                new = mutated_name(name, random) if random.random() < 0.7 else name
                is_edited = new == name or random.random() < 0.6
                lies.invented[new] = mutated_object(own[name], random) if is_edited else own[name]
        if "posing" in ways:
            rack = self._site.rack
            other = random.choice(
                [d for d in rack.shelved() or rack.disks if d is not disk] or [disk]
            )
            shown = random.choice([folders, ("labels/",), _FOLDERS])
            for name in sorted(name for name in other.objects if name.startswith(shown)):
                like = [data for n, data in sorted(disk.objects.items()) if n[:6] == name[:6]]
                lies.invented[name] = mutated_object(random.choice(like or [b""]), random)
            lies.hidden_prefixes += shown
        if "hiding" in ways:
            lies.hidden_prefixes += random.choice([folders, tuple(sorted(own)[-3:])])
        if "going back" in ways:
            lies.earlier = self._first_seen[disk]
        if "whims" in ways:
            lies.whim = random.choice([0.05, 0.3])
        return lies
