"""Simulated disks, and the rack in which each lies at a place or on the shelf.

A disk is whatever holds one backend's objects: the one behind a directory, or a bucket.
"""

import enum
import math
from collections import defaultdict

from backends.binding import is_label
from backends.protocol import Absent, Denied, Exists, Full, Space, Unreadable
from dispersal.base.envelope import Malformed
from dispersal.fragments import fragment
from dispersal.members.label import parse_label

# Nothing is there, so code that goes round the simulation finds no directory to write to.
ROOT = "/nonexistent/strewfs-simulation"
_PLENTY = 1 << 40


class Ailment(enum.StrEnum):
    OFFLINE = "offline"
    # For the second host alone.
    CUT_OFF = "cut off from B"
    READ_ONLY = "read-only"
    # Some changes report failure, and then have landed, land late, are torn, or never land.
    FLAKY = "flaky"
    # Requests wait, and are carried out when it recovers.
    HUNG = "hung"
    DENIED = "denying access"
    # A bucket asks most requests to slow down.
    THROTTLED = "throttled"


class Spoilt(bytes):
    """What has become of the object `original`."""

    def __new__(cls, data, original):
        spoilt = super().__new__(cls, data)
        spoilt.original = original
        return spoilt


class Torn(Spoilt):
    """Cut short, which a listing shows."""


class Rotten(Spoilt):
    """Of the right length, so that only a read can tell."""


class BadSector(Rotten):
    """Reading it fails."""


class Disk:
    def __init__(self, name, objects, clock):
        self.name = name
        self.objects = dict(objects)
        # The last bytes that it was sent under each name, whether or not it took or kept them.
        self.received = dict(objects)
        # Fragments that it has lost with no sign of trouble.
        self.vanished = {}
        # When it was given each commit that came after a later one, as in a repair.
        self.late_commits_s = {}
        # Where it belongs, whether or not it is there now; and a second name for the same store.
        self.place = self.alias = ""
        self.ailments = set()
        # Objects that may be listed and not read.
        self.forbidden = set()
        # What fits on it, and less while another program has filled it.
        self.size_bytes = self.size_objects = self.filled_at_bytes = None
        self.is_slow = self.has_had_bad_sectors = False
        # As on sshfs, a process sees another's changes only once its own listing is this old.
        self.listing_cache_s = 0
        self.lies = None
        # Each name under which it has given wrong bytes, with those.
        self.wrong_answers = set()
        # When it last ceased to be in trouble, slow, hung, short of room, and filled by another.
        self.troubled_s = self._slow_s = self._hung_s = self._tight_s = self._filled_s = -math.inf
        self.relabelled_s = self._throttled_s = -math.inf
        self._clock = clock

    def __repr__(self):
        return self.name

    @property
    def is_barred(self):
        return Ailment.DENIED in self.ailments or not self.forbidden.isdisjoint(self.objects)

    @property
    def is_ailing(self):
        return bool(self.ailments or self.is_slow or self.filled_at_bytes is not None)

    @property
    def is_troubled(self):
        return bool(self.ailments or self.lies or self.is_barred)

    def note_trouble(self):
        """For one that is over at once, or that is just ending."""
        self.troubled_s = self._clock()

    def recover(self):
        """Whatever has been lost or spoilt stays so."""
        self._note_tightness()
        if self.ailments or self.forbidden:
            self.note_trouble()
        now_s = self._clock()
        self._slow_s = now_s if self.is_slow else self._slow_s
        self._hung_s = now_s if Ailment.HUNG in self.ailments else self._hung_s
        self._throttled_s = now_s if Ailment.THROTTLED in self.ailments else self._throttled_s
        self._filled_s = self._filled_s if self.filled_at_bytes is None else now_s
        self.ailments, self.forbidden = set(), set()
        self.is_slow, self.filled_at_bytes = False, None

    def stop_lying(self):
        if self.lies is not None:
            self.lies = None
            self.note_trouble()

    def was_slow(self, since_s, *, or_hung=True):
        was_hung = Ailment.HUNG in self.ailments or self._hung_s >= since_s
        # A store's client asks again and again for an object that cannot be read.
        is_retried = is_bucket(self.place) and self.has_had_bad_sectors
        return self.is_slow or is_retried or self._slow_s >= since_s or (or_hung and was_hung)

    def was_throttled(self, since_s):
        return Ailment.THROTTLED in self.ailments or self._throttled_s >= since_s

    def was_tight(self, since_s):
        return self._is_tight or self._tight_s >= since_s

    def was_filled(self, since_s):
        return self.filled_at_bytes is not None or self._filled_s >= since_s

    @property
    def shown(self):
        return self.lies.show(self.objects) if self.lies else self.objects

    def fragments(self):
        return {name for name in self.objects if fragment.parse_name(name)}

    @property
    def used_bytes(self):
        return sum(map(len, self.objects.values()))

    def space(self):
        limits = [each for each in (self.size_bytes, self.filled_at_bytes) if each is not None]
        if not limits and self.size_objects is None:
            return None
        free_bytes = max(0, min(limits, default=_PLENTY) - self.used_bytes)
        free_objects = self.size_objects and max(0, self.size_objects - len(self.objects))
        total_bytes = self.size_bytes or _PLENTY
        return Space(total_bytes, free_bytes, "", free_objects, self.size_objects or 0)

    @property
    def _is_tight(self):
        return self.is_tight_after(0, 0)

    def is_tight_after(self, more_bytes, more_objects):
        """Near what strewfs holds back: an eighth and the catalog, or half the inodes."""
        if (space := self.space()) is None:
            return False
        objects = space.free_objects
        if objects is not None and objects - more_objects <= space.total_objects // 2 + 8:
            return True
        return space.free_bytes - more_bytes < min(space.total_bytes // 8, 64 << 20) + 200_000

    def read(self, name):
        if (data := self.shown.get(name)) is None:
            raise Absent(f"{self} has no {name}")
        if name in self.forbidden:
            raise Denied(f"{self}: permission denied for {name}")
        if isinstance(data, BadSector):
            self.has_had_bad_sectors = True
            raise Unreadable(f"{self} cannot read {name}")
        if self.lies and (answer := self.lies.answer(name, data)) != data:
            self.wrong_answers.add((name, answer))
            return answer
        return data

    def put(self, name, data, replace):
        if self.lies:
            self.lies.hear_of_change(name)
        if name in self.objects and not replace:
            if isinstance(self.objects[name], Spoilt) or self.objects[name] != data:
                raise Exists(f"{self} already holds other bytes as {name}")
        elif (space := self.space()) and (space.free_bytes < len(data) or space.free_objects == 0):
            raise Full(f"{self} has no room for {name}")
        else:
            if is_commit(name) and any(is_commit(each) and each > name for each in self.objects):
                self.late_commits_s[name] = self._clock()
            if is_label(name) and not _only_names_a_writer(data, self.objects):
                self.relabelled_s = self._clock()
            self.objects[name] = data
            self._unforbid(name)

    def delete(self, name):
        if self.lies:
            self.lies.hear_of_change(name)
        self._note_tightness()
        self.objects.pop(name, None)
        self.vanished.pop(name, None)
        self._unforbid(name)

    def _unforbid(self, name):
        if name in self.forbidden:
            self.forbidden.remove(name)
            self.note_trouble()

    def _note_tightness(self):
        if self._is_tight:
            self._tight_s = self._clock()


class Rack:
    def __init__(self, clock=lambda: 0.0):
        self.places = {}
        # The volume's own disks, wherever they lie, until they die.
        self.disks = []
        # Used ones that the operator has named as new, and those of them that have been written
        # to, which makes them the volume's own.
        self.offered, self.taken = [], []
        self._clock = clock
        self._made = 0
        # How often an object was sent after some were deleted. Just then the least is stored.
        self.troughs, self.has_deleted = 0, False

    def make_disk(self, name, objects=()):
        """One that is not the volume's."""
        return Disk(name, objects, self._clock)

    def new_place(self, name, is_bucket):
        # No request ever reaches the endpoint. Its port keeps the buckets' failure domains apart.
        self._made += 1
        endpoint = f"http://127.0.0.1:{self._made}"
        return f"s3://bucket/{name}?endpoint={endpoint}" if is_bucket else f"{ROOT}/{name}"

    def new_disk(self, objects=(), place=None, *, is_bucket=False):
        """One more of the volume's own, at a new place unless `place` is given."""
        disk = self.make_disk(f"d{self._made}", objects)
        unused = self.new_place(disk.name, is_bucket)
        disk.place = place or unused
        self.disks.append(disk)
        self.places[disk.place] = disk
        return disk

    def note_write(self, disk):
        if disk in self.offered and disk not in self.taken:
            self.taken.append(disk)
            self.disks.append(disk)

    def is_plugged(self, disk):
        return self.places.get(disk.place) is disk

    def plugged(self):
        return [disk for disk in self.disks if self.is_plugged(disk)]

    def shelved(self):
        return [disk for disk in self.disks if not self.is_plugged(disk)]

    def reachable(self):
        out_of_reach = {Ailment.OFFLINE, Ailment.DENIED}
        return [disk for disk in self.plugged() if out_of_reach.isdisjoint(disk.ailments)]

    def unplug(self, disk):
        for name in (disk.place, disk.alias):
            if self.places.get(name) is disk:
                del self.places[name]

    def plug(self, disk):
        """A stranger in its place makes way. If one of our own has taken it, it gets another."""
        if self.is_plugged(disk):
            return
        if self.places.get(disk.place) in self.disks:
            disk.place = self.new_place(f"{disk}-again", is_bucket(disk.place))
        self.places |= dict.fromkeys(filter(None, (disk.place, disk.alias)), disk)
        disk.note_trouble()

    def is_sound(self, disk, since_s):
        """Whether it has been in its place and done all that it was asked, ever since then."""
        return self.is_plugged(disk) and not disk.is_troubled and disk.troubled_s < since_s


def is_bucket(place):
    return place.startswith("s3://")


def is_commit(name):
    return name.startswith(fragment.COMMIT_PREFIX)


def holdings(contents):
    """For each stripe: how many of its fragments are sound among `contents`, and how many it needs.

    A stripe is known by its id, and by whether it is a commit.
    """
    indices, needed = defaultdict(set), {}
    for objects in contents:
        for name, data in objects.items():
            if (parsed := fragment.parse_name(name)) and not isinstance(data, Spoilt):
                key = parsed.stripe_id, parsed.is_commit
                try:
                    needed[key] = (
                        needed.get(key) or fragment.parse_header(data).stripe.layout.needed
                    )
                except Malformed:
                    continue
                indices[key].add(parsed.index)
    return {key: (len(indices[key]), needed[key]) for key in needed}


def _only_names_a_writer(label, objects):
    """Each writer begins with such a label, which changes nothing."""
    try:
        before = parse_label(objects[max(filter(is_label, objects))])
        return parse_label(label).configuration.content == before.configuration.content
    except (Malformed, ValueError):
        return False
