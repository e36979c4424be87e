"""The operator, who changes the volume at bad moments and does whatever `status` advises."""

import stat
from collections import Counter

from dispersal.admin import snapshots
from dispersal.catalog.view import ROOT
from fsmount import requests
from tests.simulation.oracles import Violation
from tests.simulation.processes import FAILED
from tests.simulation.volumes import PASSPHRASE
from verify.scrubbing.scrubber import Scrubber
from verify.status.advice import command_for
from verify.status.record import Action, State

_MAX_DISKS = 12
# Too small even for an empty volume.
_AFTER_OLD_DISKS = (Action.ACCEPT_LOSS, Action.REPAIR, Action.FREE_SPACE)
_TINY_BYTES = (3000, 30_000)


def _delete_inherited(volume):
    """The files and snapshots of a golden volume, which the model does not know."""

    def empty(directory):
        for entry in list(volume.view().all_entries(directory)):
            if is_directory := stat.S_ISDIR(volume.view().inode(entry.ino).mode):
                empty(entry.ino)
            volume.tree.remove(directory, entry.name, directory=is_directory)

    empty(ROOT)
    for each in volume.catalog.history.snapshots():
        snapshots.delete(volume, each.name)


class Operator:
    def __init__(self, site, promises, oracles, processes, commands, *, min_k, has_small_disks):
        self._site, self._rack, self._random = site, site.rack, site.random
        self._promises = promises
        self._oracles = oracles
        self._processes = processes
        self._commands = commands
        self._min_k = min_k
        self._has_small_disks = has_small_disks
        # Then every new disk is large, and nothing that was acknowledged may be given up.
        self._is_careful = False
        self._gc_rounds = Counter()

    def host(self):
        """Mostly the one with the mount."""
        writer = self._processes.current_writer()
        if self._random.random() < 0.8:
            return writer.host if writer else self._site.hosts[0]
        return self._random.choice(self._site.hosts)

    def mount(self):
        """Returns the writer, if the volume comes up writable."""
        options = {"take_over": self._random.random() < 0.1}
        self._promises.is_troubled |= options["take_over"] and bool(self._site.running())
        mount = self._processes.mount(self.host(), **options)
        return mount if mount and mount.is_writer else None

    def unmount(self):
        if mounts := self._processes.mounts():
            self._processes.unmount(self._random.choice(mounts))

    def kill(self):
        if mounts := self._processes.mounts():
            self._site.end(mount := self._random.choice(mounts))
            self._site.note(f"{mount} is killed")

    def collect(self):
        self._commands.request(self.host(), requests.Collect())

    def repair(self):
        report = self._commands.verify(self.host(), self._random.choice(["signatures", "full"]))
        is_calm = not (self._promises.is_troubled or self._promises.has_seen_a_kill)
        if report is not FAILED and report.damaged and is_calm:
            raise Violation("alarm", f"with nothing wrong, verify finds {report.damaged[0]}")

    def export(self):
        self._commands.export(self.host())

    def status(self):
        status, advice = self._commands.status(host := self.host())
        if status is not None and status.state is State.HEALTHY:
            self._note_members(status)
        return host, status, advice

    def follow_advice(self):
        host, status, advice = self.status()
        if status is not None:
            self.carry_out(host, status, advice)
        elif self._random.random() < 0.7:
            self._accept_loss(host)

    def add(self):
        if len(self._rack.disks) < _MAX_DISKS:
            disk = self._new_disk()
            if self._request(self.host(), requests.AddBackend(disk.place)):
                self._promises.members.add(disk)

    def remove(self):
        host = self.host()
        self._remove(host, self._random.choice(host.file.backends))

    def replace(self):
        if len(self._rack.disks) < _MAX_DISKS:
            host = self.host()
            away = [url for url in host.file.backends if url not in self._rack.places]
            urls = away if away and self._random.random() < 0.7 else host.file.backends
            self._replace(host, self._random.choice(urls))

    def reshape(self):
        layout, host = self._site.stored.layout, self.host()
        room = len(host.file.backends) - layout.t
        if room > self._min_k:
            m = self._random.randint(1, room - self._min_k)
            self._reshape(host, self._random.randint(self._min_k, room - m), m)

    def rebalance(self):
        self._request(self.host(), requests.Rebalance())

    def change_passphrase(self):
        if self._site.stored.layout.secrecy == "key":
            self._request(self.host(), requests.ChangePassphrase(PASSPHRASE))

    def attach_too_few(self):
        """A slip: one place is left out."""
        host = self.host()
        if len(urls := list(host.file.backends)) > 1:
            self._promises.is_troubled = True
            urls.remove(self._random.choice(urls))
            self._commands.attach(host, urls)

    def carry_out(self, host, status, advice):
        if advice.action in _AFTER_OLD_DISKS and self._has_found_old_disk(host, status, advice):
            return
        match advice.action:
            case Action.NOTHING | Action.WAIT:
                pass
            case Action.MOUNT | Action.REMOUNT:
                # One that was asleep when it died has a lease that never runs out.
                self._processes.mount(host, take_over=self._is_careful)
            case Action.FIX_ACCESS:
                for disk in self._rack.disks:
                    disk.denied, disk.forbidden = False, set()
            case Action.ATTACH:
                self._attach_or_replace(host, advice)
            case Action.BRING_BACK:
                self._bring_back(host, advice)
            case Action.REPLACE:
                self._replace(host, advice.url)
            case Action.REPAIR:
                self._repair_or_give_up(host)
            case Action.FREE_SPACE:
                self._make_room(host, status, advice)
            case Action.ACCEPT_LOSS:
                self._accept_loss(host)
            case Action.RESUME_REPLACE:
                is_done = self._finish_replacing(host, f"slot:{advice.slot}", advice.new_url)
                if not is_done and self._is_careful:
                    # As its refusal says, where a stripe cannot be rebuilt.
                    self._repair_or_give_up(host)
            case Action.RESUME_REMOVE:
                self._remove(host, advice.url)
            case Action.RESUME_RESHAPE:
                self._reshape(host, status.k, status.m)
            case other:
                raise Violation("advice", f"the operator cannot follow the advice {other}")

    def put_everything_right(self):
        """At the end of a story: every surviving disk is plugged in, and every ailment cured."""
        self._is_careful = True
        for disk in self._rack.disks:
            disk.recover()
            disk.lies = None
            if disk.size_bytes in _TINY_BYTES:
                disk.size_bytes = None
            self._rack.plug(disk)
        for host in self._site.hosts:
            host.limit_bytes = None
        self._site.wait(3600)

    def force_open(self, host):
        """`status` was refused. These are the two ways on that such a refusal can name."""
        self._attach_all(host)
        self._accept_loss(host)

    def free_space(self, host):
        """False if no writer would open."""

        def delete_all(opening):
            for name in list(opening.model.now.files):
                opening.model.remove(opening.volume, name)
            for name in list(opening.model.now.snapshots):
                opening.model.snapshot(opening.volume, name)
            _delete_inherited(opening.volume)

        mount = self._processes.writing_mount(host)
        if not (mount and mount.is_writer):
            mount = self._processes.mount(host, take_over=self._is_careful)
        if can_write := bool(mount and mount.is_writer):
            self._site.note("all files and snapshots are deleted")
            self._processes.play(mount, delete_all)
        self._commands.request(host, requests.Collect())
        return can_write

    def _has_found_old_disk(self, host, status, advice):
        """Where the advice begins with naming a disk that was replaced. True if that helped."""
        if not command_for(advice, status, "v").startswith("strewfs attach"):
            return False
        before = set(host.file.backends)
        self._attach_all(host)
        return set(host.file.backends) != before

    def _make_room(self, host, status, advice):
        """A volume that has filled sound disks by itself must get by without a larger one."""
        is_stuck = not self.free_space(host) and status.state is State.READ_ONLY
        if self._is_careful and advice.url and not is_stuck:
            # A full disk that lacks the new catalog keeps the old one, and so stays full.
            self._gc_rounds[advice.url] += 1
            is_stuck = self._gc_rounds[advice.url] > 3
            self._promises.has_lacked_a_disk |= is_stuck and status.can_lose < status.m
        if is_stuck and advice.url and self._is_careful and self._promises.has_lacked_a_disk:
            self._replace(host, advice.url)

    def _request(self, host, request):
        # It may be refused for the layout alone, and it leaves the other host's file stale.
        self._promises.is_troubled = True
        return self._commands.request(host, request)

    def _new_disk(self, place=None):
        disk = self._rack.new_disk(place=place)
        if not self._is_careful and self._has_small_disks and self._random.random() < 0.5:
            disk.size_bytes = self._random.choice([*_TINY_BYTES, 300_000])
        self._site.note(f"{disk} is new at {disk.place}, of size {disk.size_bytes}")
        return disk

    def _remove(self, host, url):
        self._promises.members.discard(self._rack.places.get(url))
        self._request(host, requests.RemoveBackend(url))

    def _replace(self, host, url, old=None):
        """Onto a new place, onto a new disk at the old place, or by a slip onto what is there."""
        if len(self._site.stored.contents) == 1 and any(d.lies for d in self._promises.liars):
            # Its successor would have nothing but its lies, and no promise covers that.
            return
        roll, there = self._random.random(), self._rack.places.get(url)
        self._promises.members -= {disk for disk in self._rack.disks if disk.place == url}
        if there in self._promises.untouchable and roll < 0.3:
            self._finish_replacing(host, url, url)
        else:
            is_vacant = there not in self._rack.disks
            disk = self._new_disk(url if is_vacant and roll < 0.6 else None)
            self._finish_replacing(host, old or url, disk.place)

    def _finish_replacing(self, host, old, url):
        disk = self._rack.places.get(url)
        is_done = self._request(host, requests.ReplaceBackend(old, url))
        if is_done and disk in self._rack.disks:
            self._promises.members.add(disk)
            self._erase_unretired(old, disk)
        return is_done

    def _erase_unretired(self, old, new):
        """As the manual asks: no other backend could tell a stale host of its successor."""
        was = self._rack.places.get(old)
        is_old = was in self._rack.disks and was is not new
        if self._site.stored.can_split and is_old and was.labels() and not was.offline:
            was.objects.clear()

    def _reshape(self, host, k, m):
        promises = self._promises
        promises.spare = min(promises.spare, m)
        if self._request(host, requests.Reshape(k, m)) and len(host.file.backends) > 1:
            promises.spare = m

    def _attach_all(self, host):
        for mount in self._processes.mounts(host):
            self._processes.unmount(mount)
        urls = [disk.place for disk in self._rack.plugged() if disk.objects]
        return bool(urls) and self._commands.attach(host, urls)

    def _attach_or_replace(self, host, advice):
        """If the disk is not among those that can be found, it is gone."""
        self._attach_all(host)
        _, again = self._commands.status(host)
        if again == advice:
            self._bring_back(host, advice)

    def _bring_back(self, host, advice):
        """All that can be found. Where nothing can, the rest of the advice applies."""
        away = [d for d in self._rack.disks if d.offline or d in self._rack.shelved()]
        for disk in away:
            disk.offline = False
            self._rack.plug(disk)
        self._site.note(f"{away} are brought back")
        if not away:
            self._attach_all(host)
            status, _ = self._commands.status(host)
            if status is None or status.state is State.HEALTHY:
                return
            if is_short := status.in_doubt or status.state is State.LOST:
                (self._accept_loss if status.in_doubt else self._repair_or_give_up)(host)
            # Giving up takes a quorum too, and its refusal says so.
            lacks_quorum = self._is_careful and self._processes.current_writer() is None
            if not is_short or (lacks_quorum and advice.url):
                self._replace(host, advice.url, f"slot:{advice.slot}")

    def _repair_or_give_up(self, host):
        report = self._commands.verify(host, "full")
        if self._is_careful and (writer := self._processes.current_writer()):
            # A mount remembers damage until its own healing, which never rests, has looked again.
            self._processes.play(writer, lambda opening: Scrubber(opening.volume).heal())
        if report is not FAILED and report.unrepaired and self._promises.may_have_lost_pages:
            # The lost files are given up.
            self.free_space(host)

    def _accept_loss(self, host):
        self._promises.is_forgiven |= not self._is_careful
        self._processes.mount(host, accept_loss=True, take_over=True)

    def _note_members(self, status):
        disks = {self._rack.places.get(each.url) for each in status.backends}
        if not status.unfinished and not status.mounted and disks <= set(self._rack.disks):
            self._promises.members = disks
