"""Clones beside their originals: of one disk, and of the whole volume to practise on."""

from dataclasses import replace
from functools import partial

from dispersal.assembly.opening import open_volume
from dispersal.base.progress import no_progress
from dispersal.catalog.view import ROOT
from dispersal.local import volume_file
from fsmount import requests
from fsmount.perform import perform
from tests.simulation.oracles.onlooker import contents_of
from tests.simulation.steps.processes import may_fail


class Twins:
    def __init__(self, site, promises, verdicts, processes, mounts, programs, changes):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._verdicts = verdicts
        self._processes = processes
        self._mounts = mounts
        self._programs = programs
        self._changes = changes
        # Of the last copy that was practised on: by original, its disk.
        self._practised = {}

    def second_copy(self):
        """A disk's clone takes another's place for a while. The original must stay in use."""
        site, rack, first_places = self._site, self._rack, self._site.first_places
        settled = [
            disk
            for disk in self._promises.members()
            if rack.is_sound(disk, 0)
            and not disk.was_slow(site.now_s)
            and first_places.get(disk.place) is disk
            and all(disk.place in host.file.backends for host in site.hosts)
        ]
        if len(settled) < 2:
            return
        original, displaced = site.random.sample(settled, 2)
        twin = rack.places[displaced.place] = self._copy_of(original, displaced.place)
        self._promises.untouchable[twin] = dict(twin.objects)
        site.strike(f"{twin} takes the place of {displaced}")
        mount = self._mounts.current_writer() or self._mounts.mount(site.hosts[0])
        for _ in range(2):
            if mount is not None and mount.process.is_writer:
                self._programs.run(mount, self._programs.save)
                site.sleep(5)
        rack.plug(displaced)
        site.strike(f"{displaced} is back")

    def keep_as_spare(self):
        """A disk is copied, as by a rescue tool, and the copy is put with the empty ones."""
        copy = self._copy_of(self._site.random.choice(self._promises.members() or self._rack.disks))
        self._promises.untouchable[copy] = dict(copy.objects)
        self._changes.spares.append(copy)
        self._site.note(f"{copy} is put with the spares")

    def practise(self):
        """All disks are copied elsewhere, and commands name the copy. Its disks become spares."""
        site, processes = self._site, self._processes
        host = site.random.choice([each.process.host for each in self._mounts.all()] or site.hosts)
        originals = {disk: self._copy_of(disk) for disk in self._rack.plugged()}
        if not (copies := list(originals.values())):
            return
        path, term = site.directory / "copy.toml", self._promises.onlooker.writer_term(copies)
        file = replace(host.file, backends=tuple(copy.place for copy in copies), path=path)
        volume_file.save(path, file, replace=True)
        site.note(f"{host}: commands on a copy")
        if self._mounts.writing(host, file):
            self._verdicts.violation("stranger", "a command that names a copy goes to the original")

        def work(options, world):
            with open_volume(file, options, world) as volume:
                for entry in list(volume.view().all_entries(ROOT))[:1]:
                    if entry.name in self._promises.model.now.files:
                        volume.tree.remove(ROOT, entry.name, directory=False)
                for request in (requests.CreateSnapshot(b"%d" % process.pid), requests.Collect()):
                    perform(request, volume, path, no_progress)

        for _ in range(site.random.choice([1, 3])):
            # A copy is given a state directory of its own.
            process = processes.start(
                host, write=True, take_over=True, state_directory=lambda file: None
            )
            processes.run_bare(process, partial(processes.with_options, process, work), may_fail)
            if changed := [disk for disk in process.wire.changed if disk not in copies]:
                self._verdicts.violation("stranger", f"a command on a copy has changed {changed}")
        site.sleep(10)
        self._promises.untouchable |= contents_of(copies)
        self._practised = originals if self._promises.onlooker.writer_term(copies) > term else {}
        self._changes.spares += copies * self._changes.takes_used_spares

    def mix_up(self):
        """A disk of the practice copy is put in its original's place for a while."""
        site, rack, promises = self._site, self._rack, self._promises
        members = promises.members()
        is_calm = all(rack.is_sound(d, site.now_s) and not d.was_slow(site.now_s) for d in members)
        is_known = all(disk.place in host.file.backends for disk in members for host in site.hosts)
        found = [each for each in members if self._practised.get(each) in promises.untouchable]
        if not (found and is_calm and is_known and len(members) > 1):
            return
        original = site.random.choice(found)
        twin = self._copy_of(self._practised[original])
        promises.untouchable[twin], promises.mixed_in = dict(twin.objects), True
        for mount in self._mounts.all():
            self._mounts.unmount(mount)
        rack.unplug(original)
        rack.places[original.place] = twin
        site.strike(f"{twin} takes the place of {original}")
        if (mount := self._mounts.mount(site.hosts[0])) and mount.process.is_writer:
            self._programs.run(mount, self._programs.save)
            site.sleep(20)
        rack.plug(original)
        promises.mixed_in = False
        site.strike(f"{original} is back")

    def _copy_of(self, disk, place=None):
        copy = self._rack.make_disk(f"a copy of {disk}", disk.objects)
        copy.place = place or self._rack.new_place(
            f"copy-{len(self._rack.places)}-of-{disk}", False
        )
        self._rack.places[copy.place] = copy
        return copy
