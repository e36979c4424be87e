"""Commands that change what the volume is made of, with whatever disk lies to hand."""

import re

from fsmount import requests
from tests.simulation.oracles.promises import Attempt
from tests.simulation.steps.processes import may_fail
from tests.simulation.world.disks import is_bucket

_MAX_DISKS = 12
# The first two are too small even for an empty volume.
_SMALL_BYTES = (3000, 30_000, 300_000)
_RATES = (None, None, 30_000, 3000)
_ERASE = re.compile(r"(\S+) is no longer used.*erase it")


class Changes:
    """Each method takes the host at which it is typed."""

    def __init__(self, site, promises, progress, commands, *, groups):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._progress = progress
        self._commands = commands
        self._groups = groups
        # Then every new disk is large and empty, and no command is held to a rate.
        self.is_careful = False
        # Disks that hold an old copy of one of the volume's.
        self.spares = []
        self._last_replace = None

    @property
    def takes_used_spares(self):
        return "used spares" in self._groups

    def add(self, host):
        if len(self._rack.disks) < _MAX_DISKS:
            url, is_fit = self._new_place()
            layout, is_single = self._site.stored.layout, len(self._site.stored.contents) == 1
            self._request(
                host, requests.AddBackend(url), is_fit and not (is_single or layout.binary)
            )

    def finish_adding(self, host, url):
        """Or else gives it up, as the advice says."""
        if self._request(host, requests.AddBackend(url), is_right=False) is None:
            self.give_up(host, url)

    def give_up(self, host, name):
        self._request(host, requests.Cancel(name), is_right=False)

    def remove(self, host, url=None):
        url, census = url or self._site.random.choice(host.file.backends), self._census()
        is_right = census and self._rack.places.get(url) in census.members
        is_right = is_right and len(census.holders) > census.layout.width
        return self._request(host, requests.RemoveBackend(url, self._rate()), is_right)

    def replace(self, host, url=None, old=None):
        """Onto a new place, onto a new disk at the old place, or by a slip onto what is there."""
        random, rack = self._site.random, self._rack
        if url is None:
            if len(rack.disks) >= _MAX_DISKS:
                return
            away = [each for each in host.file.backends if each not in rack.places]
            url = random.choice(away if away and random.random() < 0.7 else host.file.backends)
        roll, there = random.random(), rack.places.get(url)
        if there in self._promises.untouchable and roll < 0.3:
            self.finish_replacing(host, url, url)
        elif there in rack.disks and "two names" in self._groups and roll < 0.4:
            self.finish_replacing(host, url, self._second_name(there))
        else:
            # A new volume is made in memory, so a slot's recorded place may be none of a story.
            is_free = there not in rack.disks and not url.startswith("memory://")
            new, is_fit = self._new_place(url if is_free and roll < 0.6 else None)
            self.finish_replacing(host, old or url, new, is_fit)

    def replace_again(self, host):
        """The last such command, from the shell's history."""
        if last := self._last_replace:
            self.finish_replacing(host, last.old, last.url)

    def cancel(self, host):
        """All that is under way, or what one backend is in."""
        url = self._site.random.choice([None, None, self._site.random.choice(host.file.backends)])
        # It may bring any earlier code back.
        code, now_s = self._promises.code, self._site.now_s
        attempts = [Attempt(value, now_s) for value in set(code.ever)]
        code.attempts += attempts
        self._request(host, requests.Cancel(url, self._rate()), is_right=False)
        for attempt in attempts:
            attempt.ended_s = self._site.now_s

    def keep(self, host):
        """A disk that is being removed is added again."""
        if (census := self._census()) and (leaving := list(filter(None, census.leaving))):
            self._request(host, requests.AddBackend(leaving[0].place), is_right=False)

    def finish_replacing(self, host, old, new, is_fit=False):
        """Returns whether it exits 0. The operator erases the old disk if told to, or keeps it."""
        site, census = self._site, self._census()
        places, began_s = dict(self._rack.places), site.now_s
        self._promises.retired.pop(places.get(new), None)
        is_right = is_fit and census and places.get(old) in census.members
        outcome = self._request(host, requests.ReplaceBackend(old, new, self._rate()), is_right)
        for advice in filter(None, map(_ERASE.match, outcome.warnings if outcome else ())):
            disk = self._rack.places.get(advice[1])
            is_meant = disk in self._rack.disks and disk is places.get(advice[1])
            if is_meant and site.random.random() < 0.6:
                site.note(f"{disk} is erased, as advised")
                disk.objects.clear()
            elif is_meant and not is_bucket(disk.place):
                self._promises.retired[disk] = began_s, dict(disk.received)
        return outcome is not None

    def reshape(self, host, k=None, m=None):
        random, layout, census = self._site.random, self._site.stored.layout, self._census()
        if k is None:
            # Liars are fewer than the k that the volume starts with.
            min_k = layout.k if "liars" in self._groups else 1
            if (room := len(host.file.backends) - layout.t) <= min_k:
                return None
            m = random.randint(1, room - min_k)
            k = random.randint(min_k, room - m)
        is_right = census and not layout.binary and k + layout.t + m <= len(census.holders)
        request = requests.Reshape(k, m, self._rate())
        return self._request(host, request, is_right, self._promises.code, (k, m))

    def rebalance(self, host):
        self._request(host, requests.Rebalance(self._rate()), True)

    def change_passphrase(self, host):
        setting = self._promises.passphrase
        if self._site.stored.layout.secrecy == "key":
            phrase = f"passphrase {len(setting.attempts)}".encode()
            outcome = self._request(host, requests.ChangePassphrase(phrase), True, setting, phrase)
            if outcome and outcome.warnings:
                # It has said which backends still open with the old one.
                next(a for a in setting.attempts if a.value == phrase).has_succeeded = False

    def schedule(self, host, keep=None):
        """Sets the rule for snapshots, or removes it."""
        setting, every_s = self._promises.schedule, 120
        keep = self._site.random.choice([0, 1, 2, 2]) if keep is None else keep
        setting.attempts.append(attempt := Attempt(every_s if keep else None, self._site.now_s))
        judge = self._progress.refused_write if keep else may_fail
        outcome = self._commands.request(host, requests.ScheduleSnapshots(every_s, keep), judge)
        self._ended(attempt, outcome)

    def _request(self, host, request, is_right, setting=None, value=None):
        """If it `is_right` it must succeed while all is well. It gives `setting` that `value`."""
        promises, attempt = (
            self._promises,
            Attempt(
                value, self._site.now_s, kind=type(request).__name__, began=self._promises.moment()
            ),
        )
        if is_replacing := isinstance(request, requests.ReplaceBackend):
            self._last_replace, listed = request, host.file.backends
            attempt.lacked_a_majority = self._lacks_a_majority(listed, attempt)
        promises.changes.append(attempt)
        if setting is not None:
            setting.attempts.append(attempt)
        judge = self._progress.refused_change if is_right else may_fail
        outcome = self._commands.request(host, request, judge)
        if is_replacing:
            attempt.lacked_a_majority |= self._lacks_a_majority(listed, attempt)
        self._ended(attempt, outcome)
        return outcome

    def _lacks_a_majority(self, urls, attempt):
        census, since_s = attempt.began.census, attempt.started_s
        sound = [
            disk
            for disk in (census.members if census else ())
            if self._rack.is_sound(disk, since_s) and disk.place in urls
            if not (disk.was_tight(since_s) or disk.was_slow(since_s))
        ]
        return census is None or 2 * len(sound) <= len(census.holders)

    def _ended(self, attempt, outcome):
        attempt.ended_s, attempt.has_succeeded = self._site.now_s, outcome is not None

    def _new_place(self, place=None):
        """And whether it is empty and large."""
        site, random = self._site, self._site.random
        if self.spares and not self.is_careful and random.random() < 0.6:
            return self._used_place(self.spares.pop(random.randrange(len(self.spares)))), False
        disk = self._rack.new_disk(
            place=place, is_bucket=random.random() < site.setting.bucket_share
        )
        is_small = "small disks" in self._groups and not self.is_careful and random.random() < 0.5
        if is_small and not is_bucket(disk.place):
            disk.size_bytes = random.choice(_SMALL_BYTES)
        site.note(f"{disk} is new at {disk.place}, of size {disk.size_bytes}")
        return disk.place, disk.size_bytes is None

    def _used_place(self, disk):
        self._promises.untouchable.pop(disk, None)
        self._rack.offered.append(disk)
        self._site.note(f"{disk} is taken for an empty spare")
        return disk.place

    def _second_name(self, disk):
        """A bind mount, a node in front of the directory, or another endpoint of the bucket."""
        if not disk.alias:
            disk.alias = self._rack.new_place(f"{disk}-alias", is_bucket(disk.place))
            self._rack.places[disk.alias] = disk
        return disk.alias

    def _census(self):
        return self._promises.moment().census

    def _rate(self):
        return None if self.is_careful else self._site.random.choice(_RATES)
