"""How a story ends: there is always a way forward, and `status` shows it."""

from dispersal.admin.membership import unfinished_change
from tests.simulation.model import state_of
from tests.simulation.onlooker import contents_of
from tests.simulation.oracles import Violation, check_counts
from tests.simulation.processes import FAILED
from verify.status.record import Action, State


class Ending:
    def __init__(self, site, promises, oracles, processes, commands, operator):
        self._site, self._random = site, site.random
        self._promises = promises
        self._oracles = oracles
        self._processes = processes
        self._commands = commands
        self._operator = operator

    def stop_everything(self):
        for mount in self._processes.mounts():
            if self._random.random() < 0.5:
                self._processes.unmount(mount)
            self._site.end(mount)
        self._site.rack.late.clear()
        self._operator.put_everything_right()

    def check_crashes(self, host):
        """Where nothing but crashes has happened, the next mount is whole at once."""
        if not self._promises.is_troubled:
            self._processes.mount(host, take_over=True)
            status, _ = self._commands.status(host)
            if status is not None and status.state is not State.HEALTHY:
                raise Violation("crash", f"after crashes alone, it is {status.state}")

    def follow_advice_once(self, host):
        """Returns the status once it advises nothing more."""
        status, advice = self._commands.status(host)
        if status is None:
            self._operator.force_open(host)
        elif advice.action is Action.NOTHING:
            return status
        else:
            self._operator.carry_out(host, status, advice)
        return None

    def check_whole(self, host, status):
        if status is None:
            raise Violation("way forward", "the advice of status leads round in a circle")
        if status.state is not State.HEALTHY or status.can_lose < self._promises.spare:
            raise Violation("way forward", f"status advises nothing, and is {status.state}")
        if unfinished_change(self._commands.writing_mount(host, host.file).volume):
            raise Violation("unfinished", "status advises nothing, and a change is half done")
        if not self._takes_a_write(host):
            self._operator.free_space(host)
            self._site.wait(30)
            if not self._takes_a_write(host):
                raise Violation("way forward", "the volume takes no write with every file deleted")
        self._oracles.check_durability()

    def roll_back_all(self, host):
        """A state directory that is ahead of every backend is believed, and is kept."""
        site, processes, disks = self._site, self._processes, self._site.rack.disks
        earlier = contents_of(disks)
        if (
            not self._takes_a_write(host)
            or processes.unmount(processes.writing_mount(host)) is FAILED
        ):
            return
        later, self._promises.is_troubled = contents_of(disks), True
        site.note("every disk is put back")
        for disk in disks:
            disk.objects = dict(earlier[disk])
        processes.run(host, lambda opening: None)
        if self._random.random() < 0.5:
            self._promises.erased_commits.clear()
            processes.mount(host)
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
        seen = processes.run(host, lambda opening: state_of(opening.volume, with_data=False))
        if seen is FAILED or not seen.could_be(self._promises.model.now):
            raise Violation("cache", "a reader has overwritten the last copy of the catalog")

    def _takes_a_write(self, host):
        def write(opening):
            check_counts(opening.volume)
            opening.volume.writer.watch()
            opening.model.append(opening.volume, 100)
            opening.model.durably(opening.volume.sync)

        mount = self._processes.writing_mount(host)
        return bool(mount and mount.is_writer) and self._processes.play(mount, write) is not FAILED
