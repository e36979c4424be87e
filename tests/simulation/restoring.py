"""A file is beyond repair, and the operator writes it again from a backup."""

from tests.simulation.onlooker import contents_of, open_copy
from tests.simulation.oracles import Violation
from tests.simulation.processes import FAILED
from verify.status import health


class Restoring:
    def __init__(self, site, promises, oracles, processes, commands, accidents):
        self._site, self._random = site, site.random
        self._promises = promises
        self._oracles = oracles
        self._processes = processes
        self._commands = commands
        self._accidents = accidents

    def ruin_and_restore(self):
        """The loss is found by a read or by `export`, or by nobody and `noskip` is used."""
        processes, writer = self._processes, self._processes.current_writer()
        if writer is None or processes.unmount(writer) is FAILED:
            return
        if not (names := self._fragments_of_file_data()):
            return
        self._accidents.ruin(names)
        way, host = self._random.choice(["read", "export", "noskip"]), writer.host
        if way == "export" and (host.state is None or host.limit_bytes):
            way = "read"
        self._site.note(f"restoring after {way}")
        with processes.calm():
            if way == "export" and self._commands.export(host) is FAILED:
                return
            writer = processes.mount(host, skip_known_pages=way != "noskip")
            if writer is None or not writer.is_writer:
                return
            if way == "read":
                processes.play(writer, self._oracles.check_reads)
            if names := self._restore(writer):
                seen = self._oracles.look(contents_of(self._site.rack.disks)).state
                self._check(names, seen.files, "with every disk")

    def restore_while_disks_are_away(self):
        """What a writer cannot read just now, it must not skip."""
        writer = self._processes.current_writer()
        if writer is None or writer.options["cache_bytes"] or self._promises.doomed:
            return
        with self._processes.calm():
            if self._processes.play(writer, _notice_outages) is FAILED:
                return
            if names := self._restore(writer):
                seen = self._processes.play(writer, self._oracles.check_reads)
                if seen is not FAILED:
                    self._check(names, seen.files, "through the mount")

    def _restore(self, writer):
        """Returns the names of the files that were written again and acknowledged."""
        names = [name for name, file in writer.model.now.files.items() if file.data]

        def write_again(opening):
            for name in names:
                opening.model.restore(opening.volume, name)
            opening.model.durably(opening.volume.sync)

        return [] if self._processes.play(writer, write_again) is FAILED else names

    def _check(self, names, files, how):
        if lost := [name for name in names if files[name].data is None]:
            raise Violation("restore", f"{lost} were written again, and cannot be read {how}")

    def _fragments_of_file_data(self):
        """Of one stripe that holds live pages and is no commit."""
        with open_copy(self._site.stored.file, contents_of(self._site.rack.disks)) as volume:
            storage = volume.catalog.storage
            stripes = [row.keyed.stripe for row in storage.stripes()]
            stripes = [s for s in stripes if not s.is_commit and storage.live_pages(s.id)]
        # The older ones of a released volume hold files that the model does not know.
        inherited = set().union(*self._site.stored.contents)
        if not (stripes := [s for s in stripes if s.name(0) not in inherited]):
            return set()
        stripe = self._random.choice(stripes)
        return {stripe.name(index) for index in range(stripe.layout.width)}


def _notice_outages(opening):
    health.of_mount(opening.volume)
