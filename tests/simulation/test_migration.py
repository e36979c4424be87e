"""A volume of format 1 is migrated by its first writer, which may be killed at any request."""

import contextlib
from functools import partial
from random import Random

import pytest

from dispersal.members.label import parse_label
from dispersal.members.trust import Trust
from tests.format.contents import STATES
from tests.format.make_golden import KINDS
from tests.simulation.oracles.onlooker import contents_of, without
from tests.simulation.plots import Plot
from tests.simulation.story import Story
from tests.simulation.world.site import Setting, open_site
from tests.simulation.world.volumes import released_volume
from tests.support.volumes import read_file

_FILES = ("/noise", "/d/late", "/d/linked")


@contextlib.contextmanager
def migrating(kind, seed):
    """Until the first writer has made `seed` requests, or has opened."""
    with open_site(released_volume(kind), Setting(keeps_state=True), Random(seed)) as site:
        story = Story(Plot(seed, (), (), (), ()), site, is_strict=True)
        mount = partial(story.cast.mounts.mount, site.hosts[0])
        thread = site.scheduler.start(site.people, mount, Random(0))
        site.scheduler.run(60, lambda: thread.dead or site.requests >= seed)
        yield site, story


def check_old_files(site, story, random):
    """Without any m disks."""
    lost = random.sample(site.rack.disks, story.promises.spare)
    with story.promises.onlooker.open(without(contents_of(site.rack.disks), lost)) as volume:
        for path in _FILES:
            assert read_file(volume, path) == STATES[None][path].data
        assert read_file(volume, "/gone", b"first") == STATES["first"]["/gone"].data


def write_and_unmount(cast, host):
    mount = cast.mounts.mount(host)
    assert mount.process.is_writer
    cast.programs.run(mount, cast.programs.save)
    assert cast.mounts.unmount(mount)


@pytest.mark.parametrize("kind", KINDS)
def test_a_migration_that_is_killed_at_any_step_loses_nothing_and_is_finished(kind, long):
    with migrating(kind, 1 << 30) as (site, _):
        requests, random = range(1, site.requests), Random(kind)
    for at in requests if long else random.sample(requests, 6):
        with migrating(kind, at) as (site, story):
            story.step(0, "kill", story.cast.processes.kill)
            assert [each.was_killed for each in site.processes] == [True]
            story.step(1, "late requests land", partial(site.sleep, 10))
            check_old_files(site, story, random)

            # The same host again, or one that has only the old volume file.
            host = random.choice(site.hosts)
            story.step(2, "write", partial(write_and_unmount, story.cast, host))
            story.safety.check_durability()
            check_old_files(site, story, random)
            for disk, inherited in zip(site.rack.disks, site.stored.contents, strict=True):
                name = max(name for name in disk.objects if name.startswith("labels/"))
                label = parse_label(disk.objects[name])
                assert host.file.public_key, at
                assert Trust(host.file.id, host.file.public_key).believes(label), at
                data = {name for name in inherited if name.startswith("stripes/")}
                assert all(
                    disk.objects[name] == inherited[name] for name in data & disk.fragments()
                )
