"""Commands that are typed wrongly. Each must be refused, and none may do harm."""

from functools import partial

from dispersal.admin.creating import Blueprint, create_volume, find_volume
from dispersal.base.layout import Layout
from fsmount import requests
from tests.simulation.oracles.model import PAGE
from tests.simulation.steps.processes import FAILED, may_fail
from tests.simulation.world.disks import ROOT
from tests.simulation.world.volumes import new_volume


class Slips:
    def __init__(self, site, promises, verdicts, processes, commands):
        self._site = site
        self._promises = promises
        self._verdicts = verdicts
        self._processes = processes
        self._commands = commands

    def mistype(self, host):
        random, urls = self._site.random, host.file.backends
        ours, nowhere, foreign = random.choice(urls), f"{ROOT}/nowhere", self._foreign_place()
        inside = ours.replace("?", "/inside?") if "?" in ours else f"{ours}/inside"
        request = random.choice(
            [
                *map(requests.AddBackend, (inside, nowhere, foreign)),
                *(requests.ReplaceBackend(ours, new) for new in (inside, nowhere, foreign)),
                requests.ReplaceBackend(nowhere, ours),
                requests.ReplaceBackend("slot:99", nowhere),
                requests.RemoveBackend(nowhere),
                requests.Reshape(30, 2),
                requests.CreateSnapshot(b"a/b"),
                requests.DeleteSnapshot(b"never taken"),
                requests.ScheduleSnapshots(0, 1),
                requests.ScheduleSnapshots(7, 0),
                requests.ChangePassphrase(b""),
                requests.ReplaceBackend(foreign, nowhere),
            ]
        )
        if self._commands.request(host, request, may_fail):
            self._verdicts.violation("slip", f"{request} is not refused")

    def misname_places(self, host):
        """`create` or `attach`, with a place that is taken, named twice or another volume's."""
        site, random = self._site, self._site.random
        members, foreign = self._promises.members(), self._foreign_place()
        if not (ours := [disk.place for disk in members if site.rack.is_sound(disk, site.now_s)]):
            return
        process, blueprint = self._processes.start(host), Blueprint(Layout("none", 1, 1), PAGE)
        one, world = random.choice(ours), site.world_of(process)
        command = random.choice(
            [
                partial(create_volume, [one, foreign], blueprint, world),
                partial(create_volume, [foreign, foreign], blueprint, world),
                partial(create_volume, [f"{ROOT}/a", f"{ROOT}/a/b"], blueprint, world),
                partial(find_volume, [foreign], world, expected_id=host.file.id),
                partial(find_volume, [f"{ROOT}/nowhere"], world),
                partial(find_volume, [foreign, self._foreign_place(seed=2)], world),
                partial(create_volume, [f"{ROOT}/a", f"{ROOT}/b"], blueprint, world),
            ]
        )
        site.note(f"{process}: {command.func.__name__} {command.args[0]}")
        if self._processes.run_bare(process, command, may_fail) is not FAILED:
            self._verdicts.violation("slip", f"{command.args[0]} are not refused")

    def _foreign_place(self, seed=1):
        rack = self._site.rack
        other = new_volume(Layout("none", 1, 1), 2, False, seed=seed)
        disk = rack.make_disk("a foreign disk", other.contents[0])
        disk.place = rack.new_place(f"foreign-{len(rack.places)}", True)
        rack.places[disk.place], self._promises.untouchable[disk] = disk, dict(disk.objects)
        return disk.place
