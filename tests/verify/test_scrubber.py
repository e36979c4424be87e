"""The scrubber, stepped by hand under a clock that the tests move."""

import threading
from dataclasses import replace

import pytest

from dispersal.base.progress import Cancelled
from dispersal.base.world import Threads
from dispersal.catalog.storage import Kind
from tests.support.mounts import eventually
from tests.support.volumes import random_bytes, read_file, write_file
from tests.verify.harm import check, contents, filled, named, targets
from verify import scrubber
from verify.ledger import read_ledger
from verify.scrubber import Plan, Scrubber
from verify.scrubbing import pace as pacing
from verify.scrubbing.pace import Pace


class Stop(threading.Event):
    """Waiting takes no time and moves the cluster's clock. It is set at `until_s`."""

    def __init__(self, cluster, until_s=float("inf")):
        super().__init__()
        self.now_s, self.until_s, start_ns = 0.0, until_s, cluster.world.now_ns()
        self.events = {}
        cluster.world = replace(
            cluster.world,
            monotonic=lambda: self.now_s,
            now_ns=lambda: start_ns + int(self.now_s * 1e9),
        )

    def wait(self, seconds=None):
        self.now_s += seconds
        for at in [at for at in self.events if at <= self.now_s]:
            self.events.pop(at)()
        return self.now_s >= self.until_s


def idle():
    return False


def unpaced():
    return Pace(0, threading.Event(), idle)


def requests(cluster):
    return sum(backend.traffic.requests for backend in cluster.backends)


def small_commits(count=12, **options):
    return filled(files={f"/{n}": random_bytes(2000, n) for n in range(count)}, **options)


def test_one_flipped_bit_anywhere_is_found_within_the_stated_passes(tmp_path):
    cluster = filled(files={"/big": random_bytes(3 << 20)}, state=tmp_path)
    sound, target = contents(cluster), targets(cluster)[0]
    for row in range(target.stripe.cell_count):
        target.rot(row % 6, row, skip=row * 4099)
        passes = 0
        while contents(cluster) != sound:
            with cluster.open() as volume:
                report = Scrubber(volume).scrub(unpaced())
            passes += 1
            assert passes <= report.sampling.passes_to_cover
        assert named(report) == {target.where(row % 6)}


def test_a_stopped_pass_is_resumed_by_another_process(tmp_path):
    cluster = small_commits(state=tmp_path)
    with cluster.open() as volume:
        whole = volume.catalog.storage.stored_bytes()
    plan, stop = Plan("full", rate=96 << 10), Stop(cluster, until_s=4.5)
    with cluster.open() as volume, pytest.raises(Cancelled):
        Scrubber(volume, plan).scrub(Pace(plan.rate, stop, idle))
    assert read_ledger(tmp_path).as_json()["completed"] == {}
    with cluster.open() as volume:
        done = sum(row.keyed.stripe.stored_bytes for row in [*volume.catalog.storage.stripes()][:5])
        assert Scrubber(volume, plan).scrub(unpaced()).stored_bytes == whole - done
        assert list(read_ledger(tmp_path).as_json()["completed"]) == ["full"]
        assert Scrubber(volume, plan).scrub(unpaced()).stored_bytes == whole


def test_shards_split_the_stripes_and_complete_together(tmp_path):
    cluster = small_commits(state=tmp_path)
    found = targets(cluster, Kind.COMMIT)
    for target in found:
        target.lie(5)
    shares = []
    for number in range(3):
        assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is None
        with cluster.open() as volume:
            shares.append(named(Scrubber(volume, Plan("full", shard=(number, 3))).scrub(unpaced())))
    assert all(shares) and sum(map(len, shares)) == len(found)
    assert set().union(*shares) == {target.where(5) for target in found}
    assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is not None


def test_the_rate_is_kept():
    cluster = filled()
    stop = Stop(cluster)
    with cluster.open() as volume:
        report = Scrubber(volume, Plan("full", rate=10_000)).scrub(Pace(10_000, stop, idle))
    assert 0.9 < stop.now_s / (report.stored_bytes / 10_000) < 1.3


def test_it_waits_while_the_foreground_is_busy_but_not_for_ever(monkeypatch):
    cluster = filled()
    stop = Stop(cluster)
    monkeypatch.setattr(pacing.time, "monotonic", cluster.world.monotonic)
    Pace(0, stop, lambda: stop.now_s < 3).begin()
    assert stop.now_s == 3
    Pace(0, stop, lambda: True).begin()
    assert stop.now_s == 3 + pacing.MAX_YIELD_S


def test_an_idle_mount_makes_no_request_between_spaced_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(scrubber, "TICK_S", 30.0)
    cluster, passes = filled(state=tmp_path), []
    stop = Stop(cluster, until_s=13 * 3600)
    plan = Plan(rate=0, on_report=lambda report, is_pass: passes.append(stop.now_s))
    with cluster.open(write=True) as volume:
        counts = [requests(cluster)]
        for at in (590, 700, 6 * 3600):
            stop.events[at] = lambda: counts.append(requests(cluster))
        Scrubber(volume, plan).run(stop, idle)
        assert passes == [600, 600 + 6 * 3600, 600 + 12 * 3600]
        assert counts[0] == counts[1] < counts[2] == counts[3]
        stop.until_s += 3600
        Scrubber(volume, plan).run(stop, idle)
        assert len(passes) == 3


def test_what_is_owed_is_healed_when_its_backend_is_back():
    cluster = filled()
    with cluster.open(write=True) as volume:
        worker = Scrubber(volume)
        cluster.backends[2].offline = True
        write_file(volume, "/meanwhile", random_bytes(1100_000, 7))
        volume.sync()
        before = requests(cluster)
        assert volume.damage.stripes() and not worker.heal(unpaced())
        assert requests(cluster) == before
        cluster.backends[2].offline = False
        volume.writer.committer.revive()
        assert worker.heal(unpaced()) and not volume.damage.stripes()
    assert check(cluster).exit_code == 0


def test_a_degraded_read_is_followed_by_repair_even_without_scrubbing():
    cluster = filled(runner=Threads)
    target, stop = targets(cluster)[0], threading.Event()
    sound = target.get(0)
    target.rot(0)
    with cluster.open(write=True) as volume:
        thread = threading.Thread(target=Scrubber(volume).run, args=(stop, idle, True))
        thread.start()
        try:
            assert read_file(volume, "/big") == cluster.files["/big"]
            eventually(lambda: target.get(0) == sound)
        finally:
            stop.set()
            thread.join()


def test_a_mount_heals_what_another_process_found(tmp_path):
    cluster = filled(state=tmp_path)
    with cluster.open(write=True) as volume:
        worker = Scrubber(volume)
        assert not worker.heal(unpaced())
        targets(cluster)[0].rot(5)
        assert check(cluster).exit_code == 4
        assert worker.heal(unpaced())
    assert check(cluster).exit_code == 0


def test_a_hopeless_stripe_is_tried_ever_less_often_and_reported_once(monkeypatch):
    monkeypatch.setattr(scrubber, "TICK_S", 10.0)
    cluster, reports = filled(), []
    target, stop = targets(cluster)[0], Stop(cluster, until_s=3600)
    target.remove(0, 1, 2)
    with cluster.open(write=True) as volume:
        volume.damage.note(target.stripe, [0])
        before = requests(cluster)
        plan = Plan(on_report=lambda report, is_pass: reports.append(report))
        Scrubber(volume, plan).run(stop, idle, healing_only=True)
        assert requests(cluster) - before == 5 * 6
        assert volume.damage.is_untrustworthy(target.stripe.id)
    assert [report.files_lost for report in reports] == [("/big",)]


def test_the_service_heals_a_backend_that_comes_back_stale():
    cluster = filled()
    cluster.backends[4].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "/meanwhile", random_bytes(5000))
    stop, codes = Stop(cluster, until_s=100), []
    stop.events[50] = lambda: setattr(cluster.backends[4], "offline", False)
    plan = Plan(first_delay_s=0, on_report=lambda report, _: codes.append(report.exit_code))
    with cluster.open() as volume:
        Scrubber(volume, plan).run(stop, idle)
    assert codes == [4, 1]
    assert check(cluster).exit_code == 0


def test_a_label_that_rots_under_a_running_scrubber_is_healed():
    cluster = filled()
    sound = contents(cluster)
    with cluster.open() as volume:
        objects = cluster.backends[3].objects
        objects[next(name for name in objects if name.startswith("labels/"))] = b"rot"
        assert named(Scrubber(volume).scrub(unpaced())) == {("memory://3", "label")}
    assert contents(cluster) == sound


def test_a_costly_backend_is_asked_rarely():
    cluster = filled()
    costly, stop, target = cluster.backends[5], Stop(cluster), targets(cluster)[0]
    costly.costly = True
    with cluster.open(write=True) as volume:
        worker, asked = Scrubber(volume), []
        for day in (0, 1, 2, 31):
            stop.now_s, before = day * 86400, costly.traffic.requests
            if day == 2:
                target.remove(next(i for i in range(6) if target.backend(i) is not costly))
            assert worker.scrub(unpaced()).exit_code == (day == 2)
            asked.append(costly.traffic.requests > before)
    assert asked == [True, False, False, True]
