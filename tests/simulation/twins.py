"""Clones beside their originals: of one disk, and of the whole volume to practise on."""

from dataclasses import replace

from dispersal.assembly.opening import open_volume
from dispersal.base.progress import no_progress
from dispersal.local import volume_file
from fsmount import requests
from fsmount.perform import perform
from tests.simulation.disks import ROOT, Disk
from tests.simulation.onlooker import contents_of
from tests.simulation.oracles import Violation


class Twins:
    def __init__(self, site, promises, processes, commands, programs):
        self._site, self._rack, self._random = site, site.rack, site.random
        self._promises = promises
        self._processes = processes
        self._commands = commands
        self._programs = programs

    def second_copy(self):
        """A disk's clone takes another's place for a while. The original must stay in use."""
        rack, promises, files = self._rack, self._promises, [h.file for h in self._site.hosts]
        settled = [
            disk
            for disk in rack.reachable()
            if disk in promises.members
            and not (disk.is_ailing or disk.is_barred or disk.lies or disk.has_moved)
            and disk.place in self._site.stored.file.backends
            and all(disk.place in file.backends for file in files)
        ]
        if len(settled) < 2:
            return
        original, displaced = self._random.sample(settled, 2)
        twin = rack.places[displaced.place] = Disk(f"a clone of {original}", original.objects)
        promises.untouchable[twin], promises.is_troubled = dict(twin.objects), True
        self._site.note(f"{twin} takes the place of {displaced}")
        with self._processes.calm():
            writer = self._processes.current_writer() or self._processes.mount(self._site.hosts[0])
            for program in (self._programs.save, self._programs.idle, self._programs.save):
                if writer is not None and writer.is_writer:
                    self._processes.play(writer, program)
        rack.plug(displaced)

    def practise(self):
        """All disks are copied elsewhere, and a command names the copy."""
        site, rack, processes = self._site, self._rack, self._processes
        host = self._random.choice([mount.host for mount in processes.mounts()] or site.hosts)
        copies = {
            f"{ROOT}/copy-{len(rack.places)}/{disk}": Disk(f"a copy of {disk}", disk.objects)
            for disk in rack.plugged()
        }
        if not copies:
            return
        rack.places |= copies
        path, file = site.directory / "copy.toml", replace(host.file, backends=tuple(copies))
        volume_file.save(path, file, replace=True)
        request = self._random.choice([requests.Collect(), requests.CreateSnapshot(b"practice")])
        site.note(f"{host}: {request} on a copy")

        def carry_out(opening):
            perform(request, opening.volume, path, no_progress)

        def open_and_carry_out(opening):
            world = site.world_of(opening)
            with open_volume(volume_file.load(path), site.options_of(opening), world) as volume:
                perform(request, volume, path, no_progress)

        self._promises.is_troubled, before = True, contents_of(rack.disks)
        if mount := self._commands.writing_mount(host, file):
            processes.play(mount, carry_out, mortal=False)
        else:
            # A copy is given a state directory of its own.
            opening = processes.start(
                host, write=True, take_over=True, state_directory=lambda file: None
            )
            processes.play(opening, open_and_carry_out, mortal=False)
        if contents_of(rack.disks) != before:
            raise Violation("stranger", "a command that named a copy has changed the original")
        self._promises.untouchable |= contents_of(copies.values())
