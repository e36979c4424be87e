"""The scrubber, under trio's mock clock."""

import json

import trio

from dispersal.base.world import Threads
from dispersal.catalog.storage import Kind
from dispersal.configuring.transitions import begin_rebuilding
from dispersal.local.history import History
from dispersal.local.jobs import RunningJob, running_jobs
from tests.support.volumes import random_bytes, read_file, write_file
from tests.verify.clock import Clock, scrub
from tests.verify.harm import check, contents, filled, named, targets
from verify.ledger import read_ledger
from verify.scrubbing import pace as pacing
from verify.scrubbing import service
from verify.scrubbing.scrubber import Scrubber
from verify.scrubbing.service import Plan, keep_scrubbing, scrub_once


def heals(scrubber):
    report = scrubber.heal()
    return report is not None and any(found.repaired for found in report.damaged)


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
                report = scrub(volume)
            passes += 1
            assert passes <= report.sampling.passes_to_cover
        assert named(report) == {target.where(row % 6)}


def test_a_stopped_pass_is_resumed_by_another_process(tmp_path):
    cluster = small_commits(state=tmp_path)
    with cluster.open() as volume:
        whole = volume.catalog.storage.stored_bytes()
    clock = Clock(cluster)
    with cluster.open() as volume:
        assert clock.run(scrub_once, volume, Plan("full", rate=96 << 10), until_s=4.5) is None
    assert read_ledger(tmp_path).as_json()["completed"] == {}
    with cluster.open() as volume:
        done = sum(row.keyed.stripe.stored_bytes for row in [*volume.catalog.storage.stripes()][:5])
        assert scrub(volume, "full").stored_bytes == whole - done
        assert list(read_ledger(tmp_path).as_json()["completed"]) == ["full"]
        assert scrub(volume, "full").stored_bytes == whole


def test_shards_split_the_stripes_and_complete_together(tmp_path):
    cluster = small_commits(state=tmp_path)
    found = targets(cluster, Kind.COMMIT)
    for target in found:
        target.lie(5)
    shares = []
    for number in range(3):
        assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is None
        with cluster.open() as volume:
            shares.append(named(scrub(volume, "full", shard=(number, 3))))
    assert all(shares) and sum(map(len, shares)) == len(found)
    assert set().union(*shares) == {target.where(5) for target in found}
    assert read_ledger(tmp_path).as_json()["oldest_unchecked_s"] is not None


def test_the_rate_is_kept():
    cluster = filled()
    clock = Clock(cluster)
    with cluster.open() as volume:
        report = clock.run(scrub_once, volume, Plan("full", rate=10_000))
    assert 0.9 < clock.now_s / (report.stored_bytes / 10_000) < 1.3


def test_it_waits_while_the_foreground_is_busy_but_not_for_ever():
    clock = Clock(filled())

    async def take_steps(is_busy, count=1, slack_s=100):
        pace = pacing.Pace(0, is_busy, slack_s)
        for _ in range(count):
            await pace.begin()

    clock.run(take_steps, lambda: clock.time() < 3)
    assert clock.now_s == 3
    clock.run(take_steps, lambda: True)
    assert clock.now_s == 3 + pacing.MAX_YIELD_S
    clock.run(take_steps, lambda: True, 1000, 25)
    assert clock.now_s == 3 + pacing.MAX_YIELD_S + 25


def test_an_idle_mount_makes_no_request_between_spaced_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "TICK_S", 30.0)
    cluster, passes = filled(state=tmp_path), []
    clock = Clock(cluster)
    plan = Plan(rate=0, on_report=lambda report, is_pass: passes.append(clock.time()))
    with cluster.open(write=True) as volume:
        counts = [requests(cluster)]
        for at in (590, 700, 6 * 3600):
            clock.events[at] = lambda: counts.append(requests(cluster))
        clock.serve(volume, plan, 13 * 3600)
        assert passes == [600, 600 + 6 * 3600, 600 + 12 * 3600]
        assert counts[0] == counts[1] < counts[2] == counts[3]
        clock.serve(volume, plan, 14 * 3600)
        assert len(passes) == 3


def test_what_is_owed_is_healed_when_its_backend_is_back():
    cluster = filled()
    with cluster.open(write=True) as volume:
        worker = Scrubber(volume)
        cluster.backends[2].offline = True
        write_file(volume, "/meanwhile", random_bytes(1100_000, 7))
        volume.sync()
        before = requests(cluster)
        assert volume.damage.stripes() and not heals(worker)
        assert requests(cluster) == before
        cluster.backends[2].offline = False
        volume.writer.committer.revive()
        assert heals(worker) and not volume.damage.stripes()
    assert check(cluster).exit_code == 0


def test_a_degraded_read_is_followed_by_repair_even_without_scrubbing():
    cluster = filled(runner=Threads)
    target = targets(cluster)[0]
    sound = target.get(0)
    target.rot(0)
    with cluster.open(write=True) as volume:

        async def read_and_wait():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(keep_scrubbing, volume, Plan(checking=False))
                assert read_file(volume, "/big") == cluster.files["/big"]
                with trio.fail_after(60):
                    while target.get(0) != sound:
                        await trio.sleep(0.05)
                nursery.cancel_scope.cancel()

        trio.run(read_and_wait)


def test_a_mount_heals_what_another_process_found(tmp_path):
    cluster = filled(state=tmp_path)
    with cluster.open(write=True) as volume:
        worker = Scrubber(volume)
        assert not heals(worker)
        targets(cluster)[0].rot(5)
        assert check(cluster).exit_code == 4
        assert heals(worker)
    assert check(cluster).exit_code == 0


def test_a_hopeless_stripe_is_tried_ever_less_often_and_reported_once(monkeypatch):
    monkeypatch.setattr(service, "TICK_S", 10.0)
    cluster, reports = filled(), []
    target, clock = targets(cluster)[0], Clock(cluster)
    target.remove(0, 1, 2)
    with cluster.open(write=True) as volume:
        volume.damage.note(target.stripe, [0])
        before = requests(cluster)
        plan = Plan(checking=False, on_report=lambda report, is_pass: reports.append(report))
        clock.serve(volume, plan, 3600)
        assert requests(cluster) - before == 5 * 6
        assert volume.damage.is_untrustworthy(target.stripe.id)
    assert [report.files_lost for report in reports] == [("/big",)]


def test_the_service_heals_a_backend_that_comes_back_stale():
    cluster = filled()
    cluster.backends[4].offline = True
    with cluster.open(write=True) as volume:
        write_file(volume, "/meanwhile", random_bytes(5000))
    clock, codes = Clock(cluster), []
    clock.events[50] = lambda: setattr(cluster.backends[4], "offline", False)
    plan = Plan(first_delay_s=0, on_report=lambda report, _: codes.append(report.exit_code))
    with cluster.open() as volume:
        clock.serve(volume, plan, 100)
    assert codes == [4, 1]
    assert check(cluster).exit_code == 0


def test_a_label_that_rots_under_a_running_scrubber_is_healed():
    cluster = filled()
    sound = contents(cluster)
    with cluster.open() as volume:
        objects = cluster.backends[3].objects
        objects[next(name for name in objects if name.startswith("labels/"))] = b"rot"
        assert named(scrub(volume)) == {("memory://3", "label")}
    assert contents(cluster) == sound


def test_a_costly_backend_is_asked_rarely(tmp_path):
    cluster = filled(state=tmp_path)
    costly, clock, target = cluster.backends[5], Clock(cluster), targets(cluster)[0]
    costly.costly = True
    with cluster.open(write=True) as volume:
        asked = []
        for day in (0, 1, 2, 31):
            clock.now_s, before = day * 86400, costly.traffic.requests
            if day == 2:
                target.remove(next(i for i in range(6) if target.backend(i) is not costly))
            assert scrub(volume).exit_code == (day == 2)
            asked.append(costly.traffic.requests > before)
    assert asked == [True, False, False, True]


def test_a_backend_that_dies_between_passes_raises_one_alarm_and_is_in_the_history(tmp_path):
    cluster, alarms, online = filled(state=tmp_path), [], []
    clock, backend = Clock(cluster), cluster.backends[2]
    clock.events[100] = lambda: setattr(backend, "offline", True)
    clock.events[300] = lambda: setattr(backend, "offline", False)
    plan = Plan(first_delay_s=0, run_alarm=lambda line: alarms.append((clock.time(), line)))
    with cluster.open() as volume:
        for at in (99, 140, 330):
            clock.events[at] = lambda: online.append(len(volume.backend_set.online()))
        clock.serve(volume, plan, 400)
    ((at, line),) = alarms
    assert online == [6, 5, 6] and 100 < at < 140
    assert [(f["backend"], f["object"]) for f in json.loads(line)["damaged"]] == [
        (backend.url, "*")
    ]
    kinds = [event.kind for event in History(tmp_path).read().events]
    assert kinds == ["pass", "outage", "return", "pass"]


def test_a_mount_that_sleeps_reads_no_label_even_with_an_alarm():
    cluster = filled()
    clock, plan = Clock(cluster), Plan(checking=False, run_alarm=print, is_asleep=lambda: True)
    with cluster.open(write=True) as volume:
        before = requests(cluster)
        clock.serve(volume, plan, 200)
        assert requests(cluster) == before


def test_a_pass_shows_as_a_job_and_its_repairs_are_counted_for_good(tmp_path):
    cluster, jobs = small_commits(state=tmp_path), []
    clock, found = Clock(cluster), targets(cluster, Kind.COMMIT)
    for target in found[:2]:
        target.rot(target.stripe.placement.index(4))
    clock.events[2.5] = lambda: jobs.extend(running_jobs(tmp_path))
    with cluster.open() as volume:
        assert clock.run(scrub_once, volume, Plan("full", rate=96 << 10)).exit_code == 1
    assert [job.task for job in jobs] == ["scrub"] and jobs[0].total > 0
    assert not running_jobs(tmp_path)
    assert {slot: each.repaired for slot, each in read_ledger(tmp_path).backends.items()} == {4: 2}
    events = [(event.kind, event.slot, event.count) for event in History(tmp_path).read().events]
    assert events == [("repair", 4, 2), ("pass", None, 0)]


def test_a_failing_pass_is_tried_again_and_ends_no_task(monkeypatch):
    cluster, passes, begin = filled(), [], Scrubber.begin
    clock = Clock(cluster)
    monkeypatch.setattr(Scrubber, "begin", lambda *arguments, **options: 1 / 0)
    clock.events[30] = lambda: monkeypatch.setattr(Scrubber, "begin", begin)
    plan = Plan(rate=0, first_delay_s=0, on_report=lambda *_: passes.append(clock.time()))
    with cluster.open() as volume:
        clock.serve(volume, plan, 100)
    assert passes == [60]


def test_the_healer_leaves_a_new_backend_to_a_running_replace_and_books_nothing(tmp_path):
    cluster = filled(state=tmp_path)
    target = targets(cluster)[0]
    target.remove(0)
    with cluster.open() as volume:
        seat = volume.configuration.seat(target.stripe.placement[0])
        volume.reconfigure(lambda present: begin_rebuilding(present, seat, None), is_forced=True)
        volume.damage.note(target.stripe, [0])
        worker = Scrubber(volume)
        with RunningJob(tmp_path, "rebuild") as job:
            job("repairing", 0, 1)
            assert not heals(worker)
        assert heals(worker)
    assert read_ledger(tmp_path).backends == {}
