"""A volume of format 1 is migrated by its first writer, which may be killed at any step."""

from random import Random

import pytest

from dispersal.members.label import parse_label
from tests.format.contents import STATES
from tests.format.make_golden import KINDS
from tests.simulation.hosts import Site
from tests.simulation.onlooker import contents_of, open_copy, without
from tests.simulation.oracles import Oracles
from tests.simulation.processes import Processes
from tests.simulation.programs import Programs
from tests.simulation.promises import Promises
from tests.simulation.volumes import released_volume, small_volumes
from tests.support.volumes import read_file

_FILES = ("/noise", "/d/late", "/d/linked")


class Migration:
    def __init__(self, kind, directory):
        directory.mkdir()
        self.site = site = Site(released_volume(kind), directory, True, lambda text: None)
        site.reseed(directory.name)
        self.promises = Promises(site)
        self.oracles = Oracles(site, self.promises)
        self.processes = Processes(site, self.promises, self.oracles, [], 0)

    def mount(self, host, kill=None, at=0):
        def prepare(opening):
            if kill is not None:
                opening.wire.before_operation(at, getattr(opening.wire, kill))

        return self.processes.mount(host, prepare=prepare)

    def check_old_files(self, file):
        """Without any m disks."""
        disks = self.site.rack.disks
        lost = self.site.random.sample(disks, self.promises.spare)
        with open_copy(file, without(contents_of(disks), lost)) as volume:
            for path in _FILES:
                assert read_file(volume, path) == STATES[None][path].data
            assert read_file(volume, "/gone", b"first") == STATES["first"]["/gone"].data


@pytest.mark.parametrize("kind", KINDS)
def test_a_migration_that_is_killed_at_any_step_loses_nothing_and_is_finished(kind, tmp_path, long):
    with small_volumes():
        whole = Migration(kind, tmp_path / "whole")
        operations = (mount := whole.mount(whole.site.hosts[0])).wire.operations
        whole.site.end(mount)
        kills = [(how, at) for how in ("die", "cut") for at in range(operations)]
        for how, at in kills if long else Random(kind).sample(kills, 6):
            migration = Migration(kind, tmp_path / f"{how}-{at}")
            site, (first, second) = migration.site, migration.site.hosts
            assert migration.mount(first, how, at) is None
            site.land_late_changes()
            migration.check_old_files(first.file)
            # The same host again, or one that has only the old volume file.
            host = site.random.choice([first, second])
            mount = migration.mount(host)
            assert mount.is_writer, (how, at)
            Programs(site, migration.oracles).save(mount)
            migration.processes.unmount(mount)
            migration.oracles.check_durability()
            migration.check_old_files(host.file)
            for disk in site.rack.disks:
                label = parse_label(disk.objects[max(disk.labels())])
                assert label.is_signed() and label.public_key == host.file.public_key, (how, at)
                inherited = site.stored.contents[site.rack.disks.index(disk)]
                data = {name for name in inherited if name.startswith("stripes/")}
                assert all(
                    disk.objects[name] == inherited[name] for name in data & disk.fragments()
                )
