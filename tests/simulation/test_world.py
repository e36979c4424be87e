"""The simulated world does what the oracles take it to do."""

from random import Random

import pytest

from backends.protocol import Unreachable, WrongBackend
from dispersal.base.layout import Layout
from tests.simulation.world.disks import Ailment, Torn
from tests.simulation.world.site import Died, Setting, open_site
from tests.simulation.world.volumes import new_volume

_NAME = "stripes/000/new"


def in_a_process(work, *, bucket_share=0, seed=0):
    """Returns what `work(site, world)` does, and the site."""
    stored, results = new_volume(Layout("none", 1, 1), 2, False), []
    with open_site(stored, Setting(bucket_share=bucket_share, preemption=0.5), Random(0)) as site:
        site.reseed(seed)
        process = site.new_process(site.hosts[0])

        def step():
            try:
                results.append(site.call(process, lambda: work(site, site.world_of(process))))
            except Died:
                results.append(Died)

        site.scheduler.start(site.people, step, Random(0))
        site.scheduler.run(3600)
        return results[0], site


def test_the_seed_decides_who_gets_a_lock_and_only_one_holds_it():
    def work(site, world):
        lock, runner, order = world.lock(), world.runner("takers", 3), []

        def take(name):
            with lock:
                order.append(name)
                world.sleep(1)
                order.append(name)

        world.wait([runner.submit(lambda name=name: take(name)) for name in "abc"], 60, True)
        return "".join(order)

    orders = [in_a_process(work, seed=seed)[0] for seed in (*range(12), 0)]
    assert all(order[::2] == order[1::2] and len(order) == 6 for order in orders)
    assert len(set(orders)) > 2 and orders[0] == orders[-1]


@pytest.mark.parametrize("bucket_share", [0, 1], ids=["directory", "bucket"])
def test_only_a_directory_checks_its_label_before_a_put(bucket_share):
    def work(site, world):
        backend = world.open_backend(site.rack.disks[0].place).bound_to("labels/another")
        with pytest.raises(WrongBackend):
            backend.delete(_NAME)
        try:
            backend.put(_NAME, [b"x"])
        except WrongBackend:
            return False
        return True

    is_put, site = in_a_process(work, bucket_share=bucket_share)
    assert is_put == bool(bucket_share) == (_NAME in site.rack.disks[0].objects)


def test_the_real_client_gives_a_silent_bucket_three_attempts_of_ten_seconds():
    def work(site, world):
        site.rack.disks[0].ailments.add(Ailment.HUNG)
        with pytest.raises(Unreachable):
            world.open_backend(site.rack.disks[0].place).list("labels/")
        return world.monotonic()

    assert 30 < in_a_process(work, bucket_share=1)[0] < 31


def test_the_put_of_a_killed_process_lands_or_is_torn_or_never_does():
    def work(site, world):
        disk, process = site.rack.disks[0], site.processes[0]
        world.runner("put", 1).submit(lambda: world.open_backend(disk.place).put(_NAME, [b"whole"]))
        while _NAME not in disk.received:
            world.sleep(0.00001)
        site.end(process, is_kill=True)

    fates = set()
    for seed in range(40):
        result, site = in_a_process(work, seed=seed)
        assert result is Died
        fates.add(type(site.rack.disks[0].objects.get(_NAME)))
    assert fates == {bytes, Torn, type(None)}
