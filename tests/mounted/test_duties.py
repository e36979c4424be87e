"""When a mount's duties run, by trio's mock clock."""

import threading
from collections import defaultdict
from functools import partial
from types import SimpleNamespace

import pytest
import trio
from trio.testing import MockClock

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled
from dispersal.base.worker import in_worker
from dispersal.base.world import Threads
from fsmount.daemon import duties, tasks
from fsmount.daemon.sleeping import Sleep

pytestmark = pytest.mark.timeout(60)


class Writer:
    """Notes the time of each call. A call whose name is in `takes_s` lasts that long."""

    def __init__(self):
        self.calls, self.takes_s, self.fails = defaultdict(list), {}, set()
        self.reads = 0

    def commit_if_changed(self):
        self._note("commit")

    def watch(self):
        self._note("watch")

    def clean(self, progress):
        self._note("clean")

    def sleep(self):
        self._note("sleep")
        return True

    def wake(self):
        self._note("wake")

    def _note(self, name):
        self.calls[name].append(trio.current_time())
        if name in self.fails:
            raise StrewfsError(f"{name} went wrong")


@pytest.fixture
def writer(monkeypatch):
    """Its calls are made on the loop, since the mock clock would run away from a thread."""
    writer = Writer()

    async def in_worker(runner, work, *arguments):
        result = work(*arguments)
        await trio.sleep(writer.takes_s.get(getattr(work, "__name__", ""), 0))
        return result

    monkeypatch.setattr(duties, "in_worker", in_worker)
    monkeypatch.setattr(duties, "in_stoppable_worker", lambda _, work: in_worker(_, work, None))
    return writer


def beside(duty, story):
    async def both():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(duty)
            await story()
            nursery.cancel_scope.cancel()

    trio.run(both, clock=MockClock(autojump_threshold=0))


def writing(writer, story, sleep_s=0, poll_s=1.0):
    beside(
        partial(duties.keep_writing, None, writer, Sleep(sleep_s, lambda: writer.reads), poll_s),
        story,
    )


def test_each_duty_keeps_its_own_time(writer):
    writing(writer, partial(trio.sleep, 6.5), poll_s=2)
    assert writer.calls == {"commit": [1, 2, 3, 4, 5, 6], "watch": [2, 4, 6], "clean": [3, 6]}


def test_a_duty_that_hangs_or_fails_holds_up_no_other_and_is_logged_once(writer, caplog):
    writer.takes_s["clean"], writer.fails = 1000, {"watch"}
    writing(writer, partial(trio.sleep, 11.5))
    assert writer.calls == {"clean": [3], "commit": [*range(1, 12)], "watch": [*range(1, 12)]}
    assert caplog.messages == ["watch: watch went wrong"]


def test_a_provider_is_asked_less_often_than_a_disk():
    assert duties.poll_interval_s(["/a", "/b"]) < duties.poll_interval_s(["/a", "s3://b/c"])


def test_snapshots_are_taken_when_due_and_after_collecting_open_files(writer):
    events = []

    class Scheduler:
        def is_due(self):
            return trio.current_time() % 60 == 0

        def run(self):
            events.append(("run", trio.current_time()))

    async def collect():
        events.append(("collect", trio.current_time()))

    beside(partial(duties.keep_schedule, None, Scheduler(), collect), partial(trio.sleep, 121))
    assert events == [("collect", 60), ("run", 60), ("collect", 120), ("run", 120)]


def test_an_unused_writer_sleeps_until_the_backends_are_needed(writer):
    async def story():
        await trio.sleep(15.5)
        writer.reads += 1
        await trio.sleep(1000)
        writer.reads += 1
        await trio.sleep(100)

    writing(writer, story, sleep_s=20)
    assert (writer.calls["sleep"], writer.calls["wake"]) == ([36, 1036], [1016])


def test_a_writer_that_cannot_fall_asleep_tries_again_and_is_watched_meanwhile(writer):
    writer.fails = {"sleep"}
    writing(writer, partial(trio.sleep, 45.5), sleep_s=20)
    assert writer.calls["sleep"] == [20, 30, 40] and writer.calls["watch"] == list(range(1, 46))


def test_a_sleeping_follower_asks_nothing_until_a_read_needs_a_backend(writer, monkeypatch):
    monkeypatch.setattr(duties.space, "measure", lambda backend_set: writer.watch())
    backend_set = SimpleNamespace(probe=writer.watch, members=[])
    volume = SimpleNamespace(has_news=writer.watch, backend_set=backend_set)
    sleep = Sleep(20, lambda: writer.reads)

    async def story():
        await trio.sleep(1000.5)
        assert 19 <= max(writer.calls["watch"]) <= 20
        writer.reads += 1
        await trio.sleep(2)
        assert max(writer.calls["watch"]) == 1002

    beside(partial(duties.keep_following, None, volume, lambda: None, sleep, 1), story)


def test_cancelled_work_is_told_and_waited_for():
    began, ended = threading.Event(), []

    def work(progress):
        began.set()
        try:
            while True:
                progress("working", 0, 0)
        except Cancelled:
            ended.append(True)

    async def story():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(tasks.in_stoppable_worker, Threads("duty", 1), work)
            await trio.to_thread.run_sync(began.wait)
            nursery.cancel_scope.cancel()
        assert ended

    trio.run(story)


def test_cancelled_work_that_hangs_is_left_behind():
    hang = threading.Event()

    async def story():
        with trio.move_on_after(0.05) as scope:
            await in_worker(Threads("duty", 1), hang.wait, patience_s=0.05)
        assert scope.cancelled_caught

    trio.run(story)
    hang.set()
