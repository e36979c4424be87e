"""The history and the list of jobs: shared between processes, bounded, and never in the way."""

import fcntl
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dispersal.base.world import World
from dispersal.local import history as history_module
from dispersal.local import jobs
from dispersal.local.history import EventKind, History
from dispersal.local.jobs import RunningJob, running_jobs
from tests.support.mounts import environment
from tests.support.volumes import Cluster
from verify.outages import OutageRecorder


def kinds(directory):
    return [event.kind for event in History(directory).read().events]


def test_an_outage_is_one_event_however_many_see_it(tmp_path):
    cluster = Cluster()
    with cluster.open() as one, cluster.open() as other:
        watchers = {v: OutageRecorder(v.backend_set, History(tmp_path)) for v in (one, other)}
        for offline in (False, True, True, False):
            cluster.backends[2].offline = offline
            for volume, watcher in watchers.items():
                volume.backend_set.probe(volume.backend_set.members)
                watcher.observe()
    events = History(tmp_path).read().events
    assert [(event.kind, event.slot) for event in events] == [("outage", 2), ("return", 2)]


def test_rounds_of_repair_are_one_event_until_an_hour_has_passed(tmp_path):
    for minute, slot in [(0, 1), (1, 2), (2, 1), (61, 1)]:
        world = World(now_ns=lambda m=minute: m * 60 * 10**9)
        History(tmp_path, world).repaired(slot, f"/d{slot}", 3, "rot")
    events = History(tmp_path).read().events
    assert [(event.slot, event.count) for event in events] == [(1, 6), (2, 3), (1, 3)]


def test_routine_passes_never_push_out_an_outage(tmp_path, monkeypatch):
    monkeypatch.setattr(history_module, "MAX_EVENTS", 5)
    history = History(tmp_path)
    history.went_away(0, "/d0", "gone")
    for number in range(9):
        history.pass_ended(str(number))
    assert [event.text for event in history.read().events] == ["gone", "5", "6", "7", "8"]


def test_no_event_is_lost_among_several_writers(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: History(tmp_path).layout_changed(str(n)), range(12)))
    assert sorted(int(e.text) for e in History(tmp_path).read().events) == list(range(12))


def test_what_a_backend_says_is_kept_as_one_short_line(tmp_path):
    History(tmp_path).went_away(0, "/caf\udce9", "\x1b[2J\n" + "x" * 10_000)
    (event,) = History(tmp_path).read().events
    assert event.backend == "/caf\\xe9" and event.text.isprintable() and len(event.text) <= 500


@pytest.mark.parametrize("trouble", ["gone", "full", "garbled", "locked"])
def test_a_bad_state_directory_costs_events_and_nothing_else(tmp_path, monkeypatch, trouble):
    monkeypatch.setattr(history_module, "_LOCK_PATIENCE_S", 0.01)
    (state := tmp_path / "state").mkdir()
    history = History(state)
    history.pass_ended("before")
    with (state / "history.lock").open() as lock:
        if trouble == "gone":
            shutil.rmtree(state)
        elif trouble == "full":
            (state / "history.json.new").symlink_to("/dev/full")
        elif trouble == "garbled":
            (state / "history.json").write_bytes(b'{"events": [\xff')
        else:
            fcntl.flock(lock, fcntl.LOCK_EX)
        history.layout_changed("during")
    left = {"gone": [], "garbled": [EventKind.LAYOUT]}.get(trouble, [EventKind.PASS])
    assert kinds(state) == left


def test_a_job_shows_its_rate_and_the_time_left_until_it_ends(tmp_path, monkeypatch):
    clock = iter([100.0, 104.0])
    monkeypatch.setattr(jobs.time, "monotonic", lambda: next(clock, 104.0))
    heard = []
    with RunningJob(tmp_path, "rebuild", lambda *step: heard.append(step)) as progress:
        progress("rebuilding", 0, 1000)
        progress("rebuilding", 200, 1000)
        (job,) = running_jobs(tmp_path)
        assert (job.task, job.done, job.total, job.pid) == ("rebuild", 200, 1000, os.getpid())
        assert (job.bytes_per_s, job.left_s) == (50, 16)
    assert running_jobs(tmp_path) == [] and len(heard) == 2


@pytest.mark.parametrize(
    ("reports", "bytes_per_s"),
    [
        ([(0, "checking", 0), (0.1, "repairing", 200), (4, "repairing", 200)], 50),
        ([(0, "repairing", 200), (4, "repairing", 200)], None),
        ([(0, "repairing", 200), (40, "repairing", 200)], 0),
    ],
    ids=["steps take turns", "rests after a burst", "stands still"],
)
def test_the_rate_of_a_job_that_works_in_bursts(tmp_path, monkeypatch, reports, bytes_per_s):
    with RunningJob(tmp_path, "rebuild") as progress:
        for now, step, done in reports:
            monkeypatch.setattr(jobs.time, "monotonic", lambda now=now: now)
            progress(step, done, 1000)
        assert [job.bytes_per_s for job in running_jobs(tmp_path)] == [bytes_per_s]


def test_the_job_of_a_killed_process_is_not_shown(tmp_path):
    script = (
        "import sys, pathlib; from dispersal.local.jobs import RunningJob\n"
        "job = RunningJob(pathlib.Path(sys.argv[1]), 'scrub'); job('checking', 1, 2)\n"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as worker:
        worker.stdout.readline()
        assert [job.pid for job in running_jobs(tmp_path)] == [worker.pid]
        worker.kill()
    assert running_jobs(tmp_path) == [] and not any((tmp_path / "jobs").iterdir())


def test_a_job_outlasts_its_state_directory_and_shows_again(tmp_path):
    (state := tmp_path / "state").mkdir()
    with RunningJob(state, "gc") as progress:
        progress("one", 0, 1)
        shutil.rmtree(state)
        progress("two", 0, 1)
        state.mkdir()
        progress("three", 0, 1)
        assert [job.step for job in running_jobs(state)] == ["three"]
