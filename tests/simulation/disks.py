"""Simulated disks, and the rack in which each lies at a place or on the shelf."""

import contextlib
from collections import defaultdict

from backends.protocol import LABEL_PREFIX, BackendError, Exists, Full, Space
from dispersal.fragments import fragment

# Nothing is there, so code that goes round the simulation finds no directory to write to.
ROOT = "/nonexistent/strewfs-simulation"
_PLENTY = 1 << 40


class Disk:
    """An object is published whole, so a torn write is one that never lands."""

    def __init__(self, name, objects=()):
        self.name = name
        self.objects = dict(objects)
        # Where it belongs, whether or not it is there now.
        self.place = ""
        self.has_moved = False
        # What fits on it, and less while another program has filled it.
        self.size_bytes = self.size_objects = self.filled_at_bytes = None
        # As on sshfs, a process sees another's changes only once its own listing is this old.
        self.listing_cache_s = 0
        # What it shows in place of its objects, if it lies.
        self.lies = None
        self.recover()

    def __repr__(self):
        return self.name

    def recover(self):
        self.offline = self.read_only = self.flaky = False
        # Its owner may do nothing, or may list the objects in `forbidden` but not read them.
        self.denied = False
        self.forbidden = set()
        self.filled_at_bytes = None

    @property
    def is_ailing(self):
        return self.offline or self.read_only or self.flaky or self.filled_at_bytes is not None

    @property
    def is_barred(self):
        return self.denied or not self.forbidden.isdisjoint(self.objects)

    @property
    def shown(self):
        return self.lies.show(self.objects) if self.lies else self.objects

    def labels(self):
        names = (name for name in self.shown if name.startswith(LABEL_PREFIX))
        return [name for name in names if not name.endswith(".retired")]

    def fragments(self):
        return {name for name in self.objects if fragment.parse_name(name)}

    def space(self):
        limits = [each for each in (self.size_bytes, self.filled_at_bytes) if each is not None]
        if not limits and self.size_objects is None:
            return None
        free_bytes = max(0, min(limits, default=_PLENTY) - self.used_bytes)
        free_objects = self.size_objects and max(0, self.size_objects - len(self.objects))
        total_bytes = self.size_bytes or _PLENTY
        return Space(total_bytes, free_bytes, "", free_objects, self.size_objects or 0)

    @property
    def used_bytes(self):
        return sum(map(len, self.objects.values()))

    def put(self, name, data, replace):
        if name in self.objects and not replace:
            if self.objects[name] != data:
                raise Exists(name)
        elif (space := self.space()) and (space.free_bytes < len(data) or space.free_objects == 0):
            raise Full(name)
        else:
            self.objects[name] = data
            self.forbidden.discard(name)

    def delete(self, name):
        self.objects.pop(name, None)
        self.forbidden.discard(name)


class Rack:
    def __init__(self):
        self.places = {}
        # The volume's own disks, wherever they lie, until they die.
        self.disks = []
        # Changes that were given up on and are still in flight.
        self.late = []
        self._made = 0

    def new_disk(self, objects=(), place=None):
        """One more of the volume's own, at a new place unless `place` is given."""
        disk = Disk(f"d{self._made}", objects)
        self._made += 1
        disk.place = place or f"{ROOT}/{disk.name}"
        self.disks.append(disk)
        self.places[disk.place] = disk
        return disk

    def plugged(self):
        return [disk for disk in self.disks if self.places.get(disk.place) is disk]

    def shelved(self):
        return [disk for disk in self.disks if self.places.get(disk.place) is not disk]

    def reachable(self):
        return [disk for disk in self.plugged() if not (disk.offline or disk.denied)]

    def unplug(self, disk):
        if self.places.get(disk.place) is disk:
            del self.places[disk.place]

    def plug(self, disk):
        """A stranger in its place makes way. If one of our own has taken it, it gets another."""
        if self.places.get(disk.place) in set(self.disks) - {disk}:
            disk.place, disk.has_moved = f"{ROOT}/{disk.name}-again", True
        self.places[disk.place] = disk

    def land_late_changes(self, random):
        random.shuffle(self.late)
        for _ in range(random.randint(0, len(self.late))):
            with contextlib.suppress(BackendError):
                self.late.pop()()


def holdings(contents):
    """For each stripe: how many of its fragments are among `contents`, and how many it needs."""
    indices, needed = defaultdict(set), {}
    for objects in contents:
        for name, data in objects.items():
            if parsed := fragment.parse_name(name):
                key = parsed.stripe_id, parsed.is_commit
                indices[key].add(parsed.index)
                if key not in needed:
                    needed[key] = fragment.parse_header(data).stripe.layout.needed
    return {key: (len(indices[key]), needed[key]) for key in needed}
