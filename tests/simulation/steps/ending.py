"""What follows once all faults have ended: the volume heals, or `status` shows the way forward."""

from fsmount import requests
from tests.simulation.oracles.model import check_counts, state_of
from tests.simulation.oracles.onlooker import contents_of
from tests.simulation.oracles.progress import HEAL_S, SETTLE_S
from tests.simulation.steps.processes import FAILED, may_fail
from verify.status.record import Action, State


class Ending:
    def __init__(self, site, promises, verdicts, progress, cast):
        self._site = site
        self._promises = promises
        self._violation = verdicts.violation
        self._progress = progress
        self._cast = cast
        self._mounts, self._commands, self._operator = cast.mounts, cast.commands, cast.operator

    def end_faults(self):
        self._cast.disk_accidents.end_all()
        self._cast.state_accidents.make_room()

    def await_healing(self):
        """A writing mount returns to full redundancy by itself."""
        site, progress, mount = self._site, self._progress, self._mounts.current_writer()
        if mount and site.destroyed_s >= mount.process.started_s:
            # What has vanished in silence, a mount finds within a day, or when `status` is run.
            self._commands.request(mount.process.host, requests.Status(True), may_fail)
        site.sleep(0.001)
        began, wait_s = self._promises.moment(), SETTLE_S + 1
        while mount in self._mounts.all() and site.now_s < began.time_s + HEAL_S:
            site.sleep(wait_s)
            if progress.is_healed() or progress.why_not_healed(mount.process, began):
                break
            wait_s *= 2
        if mount in self._mounts.all() and site.struck_s < began.time_s:
            progress.check_healed(mount.process, began)

    def calm_down(self):
        self.end_faults()
        self.await_healing()

    def stop_everything(self):
        site = self._site
        self._cast.changes.is_careful = True
        for mount in self._mounts.all():
            if site.random.random() < 0.5:
                self._mounts.unmount(mount)
        for process in site.running():
            site.end(process, is_kill=True)
        site.sleep(3600)

    def check_crashes(self, host):
        """Where no disk has ever had a fault, the next writer leaves all whole at once."""
        rack = self._site.rack
        is_sound = all(rack.is_sound(d, 0) and not d.was_tight(0) for d in rack.disks)
        is_calm = is_sound and not any(disk.was_slow(0) for disk in rack.disks)
        known = [host.file.backends, *(each.urls for each in self._site.processes if each.term)]
        is_calm = is_calm and all(disk.place in urls for disk in rack.disks for urls in known)
        # Two writers that open at once can keep each other from a disk for a moment.
        is_calm = is_calm and not any(
            self._progress.has_rival(p) for p in self._site.processes if p.term
        )
        if is_calm and self._site.destroyed_s < 0 and not self._promises.changes:
            # Not a mount, which would heal what it finds.
            process = self._cast.processes.start(host, write=True, take_over=True)
            self._cast.processes.run(process, lambda: None, self._progress.refused_write)
            self._commands.status(host)
            census = self._promises.moment().census
            if process.term and not (census and census.is_whole):
                self._violation("crash", "after crashes alone, the volume is in need of repair")

    def follow_advice_once(self, host):
        """Returns the status once it advises nothing more."""
        status, advice = self._commands.status(host)
        if status is None:
            self._operator.force_open(host)
        elif advice.action is Action.NOTHING:
            return status
        else:
            self._operator.carry_out(host, status, advice)
            self._site.sleep(self._site.random.choice([0, 2, 20]))
        return None

    def check_whole(self, host, status):
        if status is None:
            self._violation("way forward", "the advice of status leads round in a circle")
        if status.state is not State.HEALTHY or status.can_lose < self._promises.spare:
            self._violation("way forward", f"status advises nothing, and is {status.state}")
        listed = [disk for disk in self._site.rack.disks if disk.place in host.file.backends]
        census = self._promises.onlooker.census(contents_of(listed))
        if census and census.is_changing:
            self._violation("unfinished", "status advises nothing, and a change is half done")
        if not self._takes_a_write(host):
            self._operator.free_space(host)
            self._site.sleep(30)
            if not self._takes_a_write(host):
                self._violation("way forward", "the volume takes no write with every file deleted")

    def roll_back_all(self, host):
        """A state directory that is ahead of every backend is believed, and is kept."""
        site, processes, disks = self._site, self._cast.processes, self._site.rack.disks
        earlier = contents_of(disks)
        if not (self._takes_a_write(host) and self._mounts.unmount(self._mounts.writing(host))):
            return
        site.sleep(10)
        later = contents_of(disks)
        for disk in disks:
            disk.objects = dict(earlier[disk])
        site.destroy("every disk is put back")
        processes.run(processes.start(host), lambda: None, may_fail)
        if site.random.random() < 0.5:
            self._promises.erased_commits.clear()
            self._mounts.mount(host)
            self._operator.accept_loss(host, is_meant=True)
            return
        # All that is left of the catalog besides the cache is its last commit.
        head = max(
            name for objects in later.values() for name in objects if name.startswith("commits/")
        )
        for disk in disks:
            kept = ("labels/", "leases/", head.partition(".")[0])
            disk.objects = {
                name: data for name, data in later[disk].items() if name.startswith(kept)
            }
        process = processes.start(host)
        seen = processes.run(process, lambda: state_of(process.volume, with_data=False), may_fail)
        if seen is FAILED or not seen.could_be(self._promises.model.now):
            self._violation("cache", "a reader has overwritten the last copy of the catalog")

    def _takes_a_write(self, host):
        def write(process):
            check_counts(process.volume)
            process.model.append(process.volume, 100)
            process.model.durably(process.volume.sync)

        mount = self._mounts.writing(host)
        is_writer = bool(mount and mount.process.is_writer)
        return is_writer and self._cast.programs.run(mount, write) is not FAILED
