"""Simulated backends, and one process's link to them.

Faults of a disk: offline, read-only, full, put back from an old copy, and flaky. A flaky change
reports failure and then has landed, lands late, or never does. An object is published whole, so
a torn write is one that never lands. Faults of a process: it dies, is cut off or is interrupted
at a chosen backend operation.
"""

import copy
from functools import partial

from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    Denied,
    Entry,
    Exists,
    Full,
    Piece,
    Space,
    Traffic,
    Unreachable,
    WrongBackend,
)


class Crash(BaseException):
    """Not an Exception, so that no handler in the volume sees it."""


class Disk:
    def __init__(self, objects=()):
        self.objects = dict(objects)
        self.mend()

    def mend(self):
        self.offline = self.read_only = self.flaky = self.denied = False
        self.capacity_bytes = None

    @property
    def used_bytes(self):
        return sum(map(len, self.objects.values()))

    def labels(self):
        names = (name for name in self.objects if name.startswith(LABEL_PREFIX))
        return [name for name in names if not name.endswith(".retired")]

    def put(self, name, data, replace):
        if name in self.objects and not replace:
            if self.objects[name] != data:
                raise Exists(name)
        elif self.capacity_bytes is not None and self.used_bytes + len(data) > self.capacity_bytes:
            raise Full(name)
        else:
            self.objects[name] = data

    def delete(self, name):
        self.objects.pop(name, None)


class Wire:
    """All that one process sends to the disks. `late` collects changes that are still in flight."""

    def __init__(self, disks, random, late):
        self.disks = disks
        self.random = random
        self.late = late
        self.dead = self.cut_off = False
        self._countdown, self._event = 0, None
        self._last_batch = None

    def open_backend(self, url):
        return Link(url, self.disks.setdefault(url, Disk()), self)

    def before_operation(self, number, event):
        self._countdown, self._event = number, event

    @property
    def has_plans(self):
        return self._event is not None

    def die(self):
        self.dead = True

    def cut(self):
        """As with a death amid parallel requests: any subset lands, and no answer comes back."""
        self.cut_off = True

    def tick(self, batch=None):
        """`batch` is the same for changes that are sent together."""
        if self._event is not None:
            self._countdown -= 1
            if self._countdown < 0:
                event, self._event = self._event, None
                event()
        if self.cut_off and batch:
            self._last_batch = self._last_batch or batch
            self.dead |= batch != self._last_batch
        if self.dead:
            raise Crash


class Link:
    costly = computes = False

    def __init__(self, url, disk, wire):
        self.url = url
        self.traffic = Traffic()
        self._disk = disk
        self._wire = wire
        self._label_prefix = None

    def prepare(self):
        self._reach()
        return []

    def put(self, name, parts, *, replace=False, proof=b""):
        change = partial(self._disk.put, name, b"".join(parts), replace)
        self._change(change, name.partition(".")[0], is_label=name.startswith(LABEL_PREFIX))

    def delete(self, name):
        self._change(partial(self._disk.delete, name), "delete")

    def get(self, name, offset, length, *, fresh=False):
        self._reach()
        if (data := self._disk.objects.get(name)) is None:
            self._check_label()
            raise Absent(name)
        return Piece(data[offset : offset + length], len(data))

    def list(self, prefix, after="", limit=None):
        self._reach()
        self._check_label()
        objects = self._disk.objects
        names = sorted(name for name in objects if name.startswith(prefix) and name > after)
        return [Entry(name, len(objects[name])) for name in names[:limit]]

    def discard_unfinished(self):
        self._reach()
        self._check_label()

    def space(self):
        self._reach()
        total = self._disk.capacity_bytes
        return None if total is None else Space(total, max(0, total - self._disk.used_bytes))

    def bound_to(self, label_prefix):
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def failure_domain(self):
        return ""

    def caching_hazard(self):
        return ""

    def close(self):
        pass

    def _reach(self):
        self._wire.tick()
        if self._disk.offline or self._wire.cut_off:
            raise Unreachable("no answer")
        if self._disk.denied:
            raise Denied("permission denied")

    def _check_label(self, *, is_label=False):
        if (prefix := self._label_prefix) is not None:
            ours = [name.startswith(prefix) for name in self._disk.labels()]
            if not (all(ours) if is_label else any(ours)):
                raise WrongBackend(f"backend {self.url} does not hold the label {prefix}")

    def _change(self, change, batch, *, is_label=False):
        disk, wire = self._disk, self._wire
        wire.tick(batch)
        if disk.offline or disk.read_only:
            raise Unreachable("takes no change")
        if disk.denied:
            raise Denied("permission denied")
        self._check_label(is_label=is_label)
        if wire.cut_off or (disk.flaky and wire.random.random() < 0.3):
            fate = wire.random.random()
            if fate < 0.5:
                change()
            elif fate < 0.75:
                wire.late.append(change)
            raise Unreachable("no answer")
        change()
