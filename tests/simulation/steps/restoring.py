"""A file is beyond repair, and the operator writes it again from a backup."""

from fsmount import requests
from tests.simulation.oracles.excuses import Excuse
from tests.simulation.oracles.onlooker import contents_of
from tests.simulation.steps.processes import FAILED, may_fail


class Restoring:
    def __init__(self, site, promises, verdicts, mounts, programs, commands, accidents):
        self._site = site
        self._promises = promises
        self._verdicts = verdicts
        self._mounts = mounts
        self._programs = programs
        self._commands = commands
        self._accidents = accidents

    def ruin_and_restore(self):
        """The loss is found by a read or by `export`, or by nobody and `noskip` is used."""
        site, mount = self._site, self._mounts.current_writer()
        if mount is None or not self._mounts.unmount(mount):
            return
        if not (names := self._fragments_of_file_data()):
            return
        self._accidents.ruin(names)
        way, host = site.random.choice(["read", "export", "noskip"]), mount.process.host
        if way == "export" and (host.state is None or host.limit_bytes):
            way = "read"
        site.note(f"restoring after {way}")
        if way == "export" and self._commands.export(host) is FAILED:
            return
        mount = self._mounts.mount(host, skip_known_pages=way != "noskip")
        if mount is None or not mount.process.is_writer:
            return
        if way == "read":
            self._programs.run(mount, self._programs.read)
        if names := self._restore(mount):
            seen = self._promises.onlooker.look(contents_of(site.rack.disks)).state
            self._check(names, seen.files, "with every disk")

    def restore_while_disks_are_away(self):
        """What a writer cannot read just now, it must not skip."""
        mount, began_s = self._mounts.current_writer(), self._site.now_s
        if mount is None or mount.process.options["cache_bytes"] or self._promises.doomed:
            return
        # That makes the mount look at its backends.
        has_looked = self._commands.request(mount.process.host, requests.Status(True), may_fail)
        if has_looked and (names := self._restore(mount)):
            seen = self._programs.run(mount, self._programs.read)
            if seen is not FAILED and self._site.struck_s < began_s:
                # Listings do not show that an object may not be read.
                is_hidden = any(
                    disk.forbidden & disk.objects.keys() for disk in self._site.rack.disks
                )
                excuse = Excuse.SKIPPED_UNREAD if is_hidden else None
                self._check(names, seen.files, "through the mount", excuse)

    def _restore(self, mount):
        """Returns the names of the files that were written again and acknowledged."""

        def write_again(process):
            names = [name for name, file in process.model.now.files.items() if file.data]
            for name in names:
                process.model.restore(process.volume, name)
            process.model.durably(process.volume.sync)
            return names

        return [] if (names := self._programs.run(mount, write_again)) is FAILED else names

    def _check(self, names, files, how, excuse=None):
        if lost := [name for name in names if files[name].data is None]:
            self._verdicts.unless(
                excuse, "restore", f"{lost} were written again, and cannot be read {how}"
            )

    def _fragments_of_file_data(self):
        """Of one stripe that holds live pages and is no commit."""
        with self._promises.onlooker.open(contents_of(self._site.rack.disks)) as volume:
            storage = volume.catalog.storage
            stripes = [row.keyed.stripe for row in storage.stripes()]
            stripes = [s for s in stripes if not s.is_commit and storage.live_pages(s.id)]
        # The older ones of a released volume hold files that the model does not know.
        inherited = set().union(*self._site.stored.contents)
        if not (stripes := [s for s in stripes if s.name(0) not in inherited]):
            return set()
        stripe = self._site.random.choice(stripes)
        return {stripe.name(index) for index in range(stripe.layout.width)}
