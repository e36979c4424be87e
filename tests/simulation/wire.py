"""One process's way to the disks.

The process can die, be cut off or be interrupted at a chosen backend operation. A change that is
cut off, or sent to a flaky disk, reports failure and then has landed, lands late, or never does.
"""

import copy
from functools import partial

from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    Denied,
    Entry,
    Piece,
    Traffic,
    Unreachable,
    WrongBackend,
)
from dispersal.commits.lease import LEASE_PREFIX


class Crash(BaseException):
    """Not an Exception, so that no handler in the volume sees it."""


class Wire:
    def __init__(self, rack, random, now_s):
        self.rack = rack
        self.random = random
        self.now_s = now_s
        self.dead = self.cut_off = False
        self.operations = 0
        # Of disks that cache listings: when this process listed the leases, and what it saw.
        self.listings = {}
        self._plans = []
        self._last_batch = None

    def open_backend(self, url):
        return Link(url, self)

    def before_operation(self, number, event):
        self._plans.append((self.operations + number, event))

    def drop_plans(self):
        self._plans.clear()

    def die(self):
        self.dead = True

    def cut(self):
        """As with a death amid parallel requests: any subset lands, and no answer comes back."""
        self.cut_off = True

    def tick(self, batch=None):
        """`batch` is the same for changes that are sent together."""
        while due := next((plan for plan in self._plans if plan[0] <= self.operations), None):
            self._plans.remove(due)
            due[1]()
        self.operations += 1
        if self.cut_off and batch:
            self._last_batch = self._last_batch or batch
            self.dead |= batch != self._last_batch
        if self.dead:
            raise Crash


class Link:
    """A path, which leads to whichever disk lies there at the moment of each call."""

    costly = computes = False

    def __init__(self, url, wire):
        self.url = url
        self.traffic = Traffic()
        self._wire = wire
        self._label_prefix = None

    def prepare(self):
        self._reach()
        return []

    def bound_to(self, label_prefix):
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def put(self, name, parts, *, replace=False, proof=b""):
        disk = self._reach(name.partition(".")[0])
        self._check_label(disk, is_label=name.startswith(LABEL_PREFIX))
        self._change(disk, name, partial(disk.put, name, b"".join(parts), replace))

    def delete(self, name):
        disk = self._reach("delete")
        self._check_label(disk)
        self._change(disk, name, partial(disk.delete, name))

    def get(self, name, offset, length, *, fresh=False):
        disk = self._reach()
        if (data := disk.shown.get(name)) is None:
            self._check_label(disk)
            raise Absent(name)
        if name in disk.forbidden:
            raise Denied(f"backend {self.url}: permission denied for {name}")
        if disk.lies:
            data = disk.lies.answer(name, data)
        return Piece(data[offset : offset + length], len(data))

    def list(self, prefix, after="", limit=None):
        disk = self._reach()
        self._check_label(disk)
        objects = self._cached(disk) if prefix == LEASE_PREFIX else disk.shown
        names = sorted(name for name in objects if name.startswith(prefix) and name > after)
        return [Entry(name, len(objects[name])) for name in names[:limit]]

    def discard_unfinished(self):
        self._check_label(self._reach())

    def space(self):
        return self._reach().space()

    def failure_domain(self):
        return ""

    def caching_hazard(self):
        disk = self._wire.rack.places.get(self.url)
        is_caching = disk is not None and disk.listing_cache_s
        return "caches listings; mount it with -o dir_cache=no" if is_caching else ""

    def close(self):
        pass

    def _reach(self, batch=None):
        wire = self._wire
        wire.tick(batch)
        disk = wire.rack.places.get(self.url)
        if disk is None:
            raise Unreachable(f"backend {self.url} is not there (is the disk mounted?)")
        if disk.offline or (wire.cut_off and not batch):
            raise Unreachable(f"backend {self.url} does not answer")
        if disk.denied:
            raise Denied(f"backend {self.url}: permission denied")
        return disk

    def _check_label(self, disk, *, is_label=False):
        if (prefix := self._label_prefix) is not None:
            ours = [name.startswith(prefix) for name in disk.labels()]
            if not (all(ours) if is_label else any(ours)):
                raise WrongBackend(f"backend {self.url} does not hold the label {prefix}")

    def _change(self, disk, name, change):
        wire = self._wire
        if disk.read_only:
            raise Unreachable(f"backend {self.url} is read-only")
        if name.startswith(LEASE_PREFIX):
            wire.listings.pop(disk, None)
        if wire.cut_off or (disk.flaky and wire.random.random() < 0.3):
            fate = wire.random.random()
            if fate < 0.5:
                change()
            elif fate < 0.75:
                wire.rack.late.append(change)
            raise Unreachable(f"backend {self.url} does not answer")
        change()

    def _cached(self, disk):
        if not disk.listing_cache_s:
            return disk.shown
        wire = self._wire
        listed_s, objects = wire.listings.get(disk, (None, None))
        if listed_s is None or wire.now_s() - listed_s >= disk.listing_cache_s:
            _, objects = wire.listings[disk] = wire.now_s(), dict(disk.shown)
        return objects
