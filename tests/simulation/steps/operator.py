"""The operator, who mounts and unmounts at bad moments and does whatever `status` advises."""

import stat
from collections import Counter
from functools import partial

from dispersal.admin import snapshots
from dispersal.catalog.view import ROOT
from fsmount import requests
from tests.simulation.steps.processes import FAILED, may_fail
from tests.simulation.world.disks import Ailment, is_bucket
from verify.status.advice import command_for
from verify.status.record import Action, State

_AFTER_OLD_DISKS = (Action.ACCEPT_LOSS, Action.REPAIR, Action.FREE_SPACE)
_AWAY = {Ailment.OFFLINE, Ailment.CUT_OFF, Ailment.HUNG}


class Operator:
    def __init__(self, site, promises, progress, mounts, programs, commands, changes):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._progress = progress
        self._mounts = mounts
        self._programs = programs
        self._commands = commands
        self._changes = changes
        self._gc_rounds = Counter()

    @property
    def _is_careful(self):
        """Then nothing that was acknowledged may be given up."""
        return self._changes.is_careful

    def host(self):
        """Mostly the one with the mount."""
        writer, random = self._mounts.current_writer(), self._site.random
        if random.random() < 0.8:
            return writer.process.host if writer else self._site.hosts[0]
        return random.choice(self._site.hosts)

    def writer(self):
        """Mounts if need be. Where the volume does not come up writable, may ask why."""
        mounts, random = self._mounts, self._site.random
        mount = mounts.current_writer() or mounts.mount(
            self.host(), take_over=random.random() < 0.1
        )
        if mount and mount.process.is_writer:
            return mount
        if random.random() < 0.5:
            self.follow_advice(self.host())
        return None

    def take_over(self):
        """From the other host, while the writer goes on."""
        if (old := self._mounts.current_writer()) is not None:
            host = next(host for host in self._site.hosts if host is not old.process.host)
            new = self._mounts.mount(host, take_over=True)
            for mount in (new, old):
                if mount and mount.process.is_writer:
                    self._programs.run(mount, self._programs.save)

    def mount_elsewhere(self):
        """On the host that did not write last, whether or not that one still does."""
        last = [each.host for each in self._site.processes if each.term][-1:]
        mount = self._mounts.mount(next(host for host in self._site.hosts if host not in last))
        if mount and mount.process.is_writer:
            self._programs.run(mount, self._programs.save)

    def race(self):
        """Both hosts mount at nearly the same moment, and each writes if it may."""
        site, ended = self._site, []
        for mount in self._mounts.all():
            self._mounts.unmount(mount)
        site.sleep(30)

        def mount_and_write(host):
            site.sleep(site.random.uniform(0.002, 0.01) * (host is site.hosts[1]))
            if (mount := self._mounts.mount(host)) and mount.process.is_writer:
                self._programs.run(mount, self._programs.save)
            ended.append(host)

        for host in site.hosts:
            site.scheduler.start(site.people, partial(mount_and_write, host))
        while len(ended) < len(site.hosts):
            site.sleep(1)

    def use_old_writer(self):
        """One that has been followed by another, and may not know it yet."""
        current = self._mounts.current_writer()
        if old := [mount for mount in self._mounts.writers() if mount is not current]:
            self._programs.run(self._site.random.choice(old), self._programs.save)

    def unmount(self):
        if mounts := self._mounts.all():
            self._mounts.unmount(self._site.random.choice(mounts))

    def collect(self, host):
        self._commands.request(host, requests.Collect(), self._progress.refused_write)

    def verify(self, host):
        random = self._site.random
        level = random.choice(["signatures", "sample", "challenge", "full", "full"])
        self._commands.verify(host, level, repair=random.random() < 0.8)

    def attach_too_few(self, host):
        """A slip: one place is left out."""
        if len(urls := list(host.file.backends)) > 1:
            urls.remove(self._site.random.choice(urls))
            self._commands.attach(host, urls)

    def move_disk(self, host):
        """It comes back at another path, and only this host is told. Its mounts stay up."""
        rack, urls = self._rack, host.file.backends
        found = [d for d in self._promises.members() if rack.is_plugged(d) and d.place in urls]
        if not (found := [disk for disk in found if not is_bucket(disk.place)]):
            return
        disk = self._site.random.choice(found)
        rack.unplug(disk)
        old, disk.place = (
            disk.place,
            rack.new_place(f"{disk}-at-{len(self._site.processes)}", False),
        )
        rack.plug(disk)
        self._site.strike(f"{disk} moves to {disk.place}")
        if self._commands.attach(host, [disk.place if url == old else url for url in urls]):
            disk.note_trouble()
            for mount in self._mounts.serving(host, host.file):
                mount.process.urls.setdefault(disk.place, self._site.now_s)

    def follow_advice(self, host):
        status, advice = self._commands.status(host)
        if status is not None:
            self.carry_out(host, status, advice)
        elif self._site.random.random() < 0.7:
            self.accept_loss(host)

    def carry_out(self, host, status, advice):
        if advice.action in _AFTER_OLD_DISKS and self._has_found_old_disk(host, status, advice):
            return
        match advice.action:
            case Action.NOTHING:
                pass
            case Action.WAIT:
                self._site.sleep(10)
            case Action.MOUNT | Action.REMOUNT:
                # One that was asleep when it died has a lease that never runs out.
                self._mounts.mount(host, take_over=self._is_careful)
            case Action.FIX_ACCESS:
                self._cure([disk for disk in self._rack.disks if disk.is_barred])
            case Action.ATTACH:
                self._attach_or_replace(host, advice)
            case Action.BRING_BACK:
                self._bring_back(host, advice)
            case Action.REPLACE:
                self._changes.replace(host, advice.url)
            case Action.REPAIR:
                self._repair_or_give_up(host)
            case Action.FREE_SPACE:
                self._make_room(host, status, advice)
            case Action.ACCEPT_LOSS:
                self.accept_loss(host)
            case Action.RESUME_REPLACE:
                is_done = self._changes.finish_replacing(
                    host, f"slot:{advice.slot}", advice.new_url
                )
                if not is_done and self._is_careful:
                    self._after_failed_replace(host, advice)
            case Action.RESUME_REMOVE:
                self._make_room_unless(self._changes.remove(host, advice.url), host)
            case Action.RESUME_RESHAPE:
                self._make_room_unless(self._changes.reshape(host, status.k, status.m), host)
            case Action.RESUME_ADD:
                self._changes.finish_adding(host, advice.url)
            case Action.RESUME_REBALANCE:
                self._changes.rebalance(host)
            case Action.CANCEL:
                self._changes.give_up(host, f"slot:{advice.slot}")
            case other:
                raise NotImplementedError(f"the operator cannot follow the advice {other}")

    def force_open(self, host):
        """`status` was refused. These are the two ways on that such a refusal can name."""
        self._attach_all(host)
        self.accept_loss(host)

    def free_space(self, host):
        """False if no writer would open."""

        def delete_all(process):
            self._programs.discard(process)
            process.changes_s.clear()
            for name in list(process.model.now.snapshots):
                process.model.snapshot(process.volume, name)
            _delete_the_rest(process.volume)

        mount = self._mounts.writing(host)
        if not (mount and mount.process.is_writer):
            mount = self._mounts.mount(host, take_over=self._is_careful)
        if can_write := bool(mount and mount.process.is_writer):
            self._site.note("all files and snapshots are deleted")
            if any(self._promises.schedule.possible):
                self._changes.schedule(host, keep=0)
            self._programs.run(mount, delete_all)
        self._commands.request(host, requests.Collect(), may_fail)
        return can_write

    def _make_room_unless(self, is_done, host):
        """Where data cannot be moved for lack of room, as the refusal says."""
        is_tight = any(disk.was_tight(self._site.now_s) for disk in self._promises.members())
        if self._is_careful and is_tight and not is_done:
            self.free_space(host)
            self._changes.add(host)

    def _after_failed_replace(self, host, advice):
        """As its refusal says: another place, or a repair where a stripe cannot be rebuilt."""
        disk = self._rack.places.get(advice.new_url)
        if disk is None or disk.was_tight(self._site.now_s):
            self._changes.replace(host, advice.url, f"slot:{advice.slot}")
        else:
            self._repair_or_give_up(host)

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
        self._gc_rounds[advice.url] += self._is_careful
        # A full disk that lacks the new catalog keeps the old one, and so stays full.
        is_stuck = is_stuck or self._gc_rounds[advice.url] > 3
        has_had_faults = self._site.struck_s >= 0 or self._promises.changes
        is_behind = status.can_lose < status.m
        if is_stuck and advice.url and self._is_careful and (has_had_faults or is_behind):
            self._changes.replace(host, advice.url)

    def _attach_all(self, host):
        for mount in self._mounts.all(host):
            self._mounts.unmount(mount)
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
        rack = self._rack
        if away := [disk for disk in rack.disks if disk.ailments & _AWAY or disk in rack.shelved()]:
            self._cure(away)
            return
        self._attach_all(host)
        status, _ = self._commands.status(host)
        if status is None or status.state is State.HEALTHY:
            return
        if is_short := status.in_doubt or status.state is State.LOST:
            (self.accept_loss if status.in_doubt else self._repair_or_give_up)(host)
        # Giving up takes a quorum too, and its refusal says so.
        lacks_quorum = self._is_careful and self._mounts.current_writer() is None
        if advice.url and (not is_short or lacks_quorum):
            self._changes.replace(host, advice.url, f"slot:{advice.slot}")

    def _cure(self, disks):
        for disk in disks:
            disk.recover()
            self._rack.plug(disk)
        self._site.strike(f"{disks} are put right")

    def _repair_or_give_up(self, host):
        report = self._commands.verify(host, "full")
        # A mount that accepts a loss may store its first commit and still be refused.
        may_be_lost = self._promises.may_have_lost_pages or self._promises.is_forgiven
        if report is not FAILED and report.unrepaired and may_be_lost:
            # The lost files are given up.
            self.free_space(host)

    def accept_loss(self, host, *, is_meant=False):
        if mount := self._mounts.writing(host):
            self._mounts.unmount(mount)
        self._promises.is_forgiven |= is_meant or not self._is_careful
        self._mounts.mount(host, accept_loss=True, take_over=True)


def _delete_the_rest(volume):
    """What the model does not know: a golden volume's files, and snapshots of other names."""

    def empty(directory):
        for entry in list(volume.view().all_entries(directory)):
            if is_directory := stat.S_ISDIR(volume.view().inode(entry.ino).mode):
                empty(entry.ino)
            volume.tree.remove(directory, entry.name, directory=is_directory)

    empty(ROOT)
    for each in volume.catalog.history.snapshots():
        snapshots.delete(volume, each.name)
