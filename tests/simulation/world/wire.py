"""One process's way to the disks: how long each request takes, and what becomes of it."""

import contextlib
import math
from functools import partial

from backends.protocol import BackendError, Denied, Unreachable
from dispersal.members.marks import LEASE_PREFIX
from tests.simulation.world.disks import Ailment, Torn, is_bucket
from tests.simulation.world.scheduler import Killed

# The least and the most that a request takes.
_DISK_S = (0.0001, 0.004)
_BUCKET_S = (0.003, 0.03)
_SLOW_DISK_S = (0.1, 1.2)
_FLAKY_SHARE = 0.3
_THROTTLED_SHARE = 0.8
# How long after it was given up a change can still land, on a disk that does not hang.
LATEST_S = 5.0


class Silence(Unreachable):
    """The client's own time-out has ended the request."""


class SlowDown(Unreachable):
    pass


class Wire:
    """`recovered` is signalled when a disk may have stopped hanging. `tell` hears of changes."""

    def __init__(self, scheduler, rack, recovered, host_name, tell):
        self._tell = tell
        self.rack = rack
        self.requests = 0
        # The disks that it has sent a change.
        self.changed = {}
        # It has reached a bucket that is not the one which it first met at that URL.
        self.has_strayed = False
        self._first_met = {}
        self._scheduler = scheduler
        self._recovered = recovered
        self._is_on_b = host_name == "B"

    @property
    def now_s(self):
        return self._scheduler.now_s

    def ask(self, url, answer, timeout_s=math.inf):
        """What `answer` makes of the disk that lies at `url` when the request arrives."""
        self.requests += 1
        disk = self._arrive(url, timeout_s)
        try:
            return disk.lies.distort(answer, disk) if disk.lies else answer(disk)
        finally:
            self._come_back(disk, timeout_s)

    def put(self, url, name, data, change, check=lambda disk: None, timeout_s=math.inf):
        """`check` looks at the disk, and some time later `change` is made on that same disk."""

        def receive(disk):
            check(disk)
            disk.received[name] = data

        self.rack.troughs += self.rack.has_deleted
        self.rack.has_deleted = False
        # A store takes an upload whole or not at all, and so does a rename over an older file.
        tear = None if is_bucket(url) else partial(self._tear, name, data)
        self._change(url, f"puts {name}", change, receive, timeout_s, tear)

    def delete(self, url, name, check=lambda disk: None, timeout_s=math.inf):
        self._change(url, f"deletes {name}", lambda disk: disk.delete(name), check, timeout_s, None)
        self.rack.has_deleted |= not name.startswith(LEASE_PREFIX)

    def _change(self, url, text, change, check, timeout_s, tear):
        self.requests += 1
        disk, random = self._arrive(url, timeout_s, may_hang=not is_bucket(url)), self._random
        check(disk)
        if Ailment.READ_ONLY in disk.ailments:
            raise Unreachable(f"backend {url} is read-only")
        self.changed[disk] = None
        self.rack.note_write(disk)
        try:
            self._travel(disk, timeout_s)
            self._require_there(url, disk)
            if Ailment.FLAKY in disk.ailments and random.random() < _FLAKY_SHARE:
                raise Unreachable(f"backend {url} does not answer")
        except (Killed, Unreachable):
            self._leave_to_fate(disk, change, tear)
            raise
        try:
            disk.lies.distort(change, disk) if disk.lies else change(disk)
            self._tell(f"{text} on {disk}")
        finally:
            self._come_back(disk, timeout_s)

    def transfer(self, seconds):
        self._scheduler.sleep(seconds)

    @property
    def _random(self):
        return self._scheduler.random

    def _arrive(self, url, timeout_s, may_hang=True):
        if (disk := self.rack.places.get(url)) is None:
            self._scheduler.sleep(self._random.uniform(*_DISK_S))
            raise Unreachable(f"backend {url} is not there (is the disk mounted?)")
        self.has_strayed |= is_bucket(url) and self._first_met.setdefault(url, disk) is not disk
        if may_hang:
            self._travel(disk, timeout_s)
        self._require_there(url, disk)
        if Ailment.DENIED in disk.ailments:
            raise Denied(f"backend {url}: permission denied")
        if Ailment.THROTTLED in disk.ailments and self._random.random() < _THROTTLED_SHARE:
            raise SlowDown(f"backend {url} asks to slow down")
        return disk

    def _require_there(self, url, disk):
        is_cut_off = Ailment.CUT_OFF in disk.ailments and self._is_on_b
        if self.rack.places.get(url) is not disk or Ailment.OFFLINE in disk.ailments or is_cut_off:
            raise Unreachable(f"backend {url} does not answer")

    def _travel(self, disk, timeout_s):
        usual = _BUCKET_S if is_bucket(disk.place) else _SLOW_DISK_S if disk.is_slow else _DISK_S
        self._scheduler.sleep(self._random.uniform(*usual))
        place = disk.place

        def has_answer():
            """A disk that is pulled out fails what it has been sitting on."""
            return Ailment.HUNG not in disk.ailments or self.rack.places.get(place) is not disk

        if not self._recovered.wait_for(has_answer, timeout_s):
            raise Silence(f"{disk} is silent")

    def _come_back(self, disk, timeout_s):
        """An answer can be overtaken, or hang although the request was carried out."""
        if self._random.random() < 0.25:
            self._travel(disk, timeout_s)

    def _leave_to_fate(self, disk, change, tear):
        def land():
            if Ailment.HUNG in disk.ailments:
                self._scheduler.after(LATEST_S, land)
            else:
                with contextlib.suppress(BackendError):
                    change(disk)

        fate = self._random.random()
        if fate < 0.4:
            self._scheduler.after(0, land)
        elif fate < 0.6:
            self._scheduler.after(LATEST_S * self._random.random() ** 3, land)
        elif fate < 0.75 and tear is not None:
            tear(disk)

    def _tear(self, name, data, disk):
        if name not in disk.objects:
            with contextlib.suppress(BackendError):
                disk.put(name, Torn(data[: self._random.randrange(len(data))], data), False)
                disk.note_trouble()


class InstantWire:
    """For a process that is alone with `rack`, outside the story's time."""

    now_s = 0.0

    def __init__(self, rack):
        self.rack = rack

    def ask(self, url, answer):
        if (disk := self.rack.places.get(url)) is None:
            raise Unreachable(f"backend {url} is not there (is the disk mounted?)")
        return answer(disk)

    def put(self, url, name, data, change, check):
        self.ask(url, check)
        self.ask(url, change)

    def delete(self, url, name, check):
        self.ask(url, check)
        self.ask(url, lambda disk: disk.delete(name))
