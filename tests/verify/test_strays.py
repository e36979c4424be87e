"""Fragments that lie on another backend than their own, as after disks have traded places."""

from functools import partial

import pytest

from dispersal.assembly.opening import open_backends
from dispersal.base.layout import Layout
from dispersal.catalog.storage import Kind
from dispersal.fragments.fragment import parse_name
from tests.node.stripes import make
from tests.support.volumes import LAYOUTS, random_bytes, write_file
from tests.verify.clock import scrub
from tests.verify.harm import assert_readable, check, contents, filled, targets
from verify.check import open_and_verify


def scatter(cluster, is_chosen, slots=(0, 1, 2)):
    """Each of these backends passes its chosen fragments on to the next."""
    places = [cluster.backends[slot] for slot in slots]
    chosen = [[n for n in each.objects if parse_name(n) and is_chosen(n)] for each in places]
    taken = [{n: p.objects.pop(n) for n in names} for p, names in zip(places, chosen, strict=True)]
    for place, objects in zip(places[1:] + places[:1], taken, strict=True):
        place.objects.update(objects)


def repair(cluster):
    def backends():
        backend_set = open_backends(cluster.file, cluster.options, cluster.world)
        backend_set.roster.unlock(cluster.options.passphrase)
        return backend_set

    return open_and_verify(cluster.open, backends, "signatures", repair=True)


def test_scattered_data_is_named_and_brought_home():
    cluster = filled()
    sound = contents(cluster)
    data_id = targets(cluster)[0].stripe.id
    scatter(cluster, lambda name: parse_name(name).stripe_id == data_id)
    before, report = contents(cluster), check(cluster, "signatures")
    assert report.files_lost == ("/big",) and "brings them home" in report.notes[0]
    assert contents(cluster) == before
    report = check(cluster, "signatures", repair=True)
    assert report.exit_code == 1 and all("it lay on" in each.problem for each in report.damaged)
    assert contents(cluster) == sound


def test_the_scrubber_looks_for_strays_once_a_stripe_lacks_too_much():
    cluster = filled()
    sound, data_id = contents(cluster), targets(cluster)[0].stripe.id
    scatter(cluster, lambda name: parse_name(name).stripe_id == data_id)
    with cluster.open() as volume:
        assert scrub(volume).exit_code == 1
    assert contents(cluster) == sound


@pytest.mark.parametrize("mode", ["keyless", "key", "perfect"])
@pytest.mark.parametrize("all_of_it", [False, True])
def test_scattered_commits_and_checkpoints_come_home(mode, all_of_it):
    cluster = filled(*LAYOUTS[mode])
    early = {name for objects in contents(cluster).values() for name in objects}
    cluster.files["/later"] = random_bytes(1100_000, 5)
    with cluster.open(write=True) as volume:
        write_file(volume, "/later", cluster.files["/later"])
        volume.writer.cleaner.collect()
    sound = contents(cluster)
    scatter(cluster, lambda name: all_of_it or name not in early, range(6))
    assert repair(cluster).exit_code == 1
    assert contents(cluster) == sound
    assert_readable(cluster)


def test_a_stray_is_kept_until_its_stripe_is_whole():
    cluster = filled()
    target = targets(cluster)[0]
    scatter(cluster, lambda name: parse_name(name).stripe_id == target.stripe.id)
    cluster.backends[1].read_only, count = True, partial(_fragment_count, cluster, target)
    assert check(cluster, "signatures", repair=True).exit_code == 4
    assert count() == 8
    cluster.backends[1].read_only = False
    assert check(cluster, "signatures", repair=True).exit_code == 1
    assert count() == 6


def _fragment_count(cluster, target):
    names = {target.stripe.name(index) for index in range(6)}
    return sum(len(names & objects.keys()) for objects in contents(cluster).values())


def test_a_forged_stray_is_not_spread():
    cluster = filled()
    target = targets(cluster)[0]
    target.lie(0)
    target.backend(5).objects[target.stripe.name(0)] = target.get(0)
    target.remove(0, 1, 2)
    before = contents(cluster)
    assert check(cluster, "signatures", repair=True).files_lost == ("/big",)
    assert contents(cluster) == before


@pytest.mark.parametrize("layout", [Layout("none", 4, 2), Layout("none", 1, 5)], ids=str)
def test_fewer_than_k_backends_cannot_have_a_commit_of_theirs_spread(layout, monkeypatch):
    cluster = filled()
    monkeypatch.setattr("tests.node.stripes.VOLUME", cluster.file.id)
    made = make(1, layout=layout, commit=True, placement=tuple(range(6)))
    assert made.stripe.id > max(each.stripe.id for each in targets(cluster, Kind.COMMIT))
    for index in range(6):
        cluster.backends[index % 3].objects[made.stripe.name(index)] = made.fragment(index)
    before = contents(cluster)
    repair(cluster)
    assert contents(cluster) == before
