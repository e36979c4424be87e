"""The surroundings of one simulated volume: its rack, the clock, two hosts and their processes."""

import contextlib
import gc
import logging
import math
import os
import re
import tempfile
import traceback
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random

import pytest

from dispersal.base import process as identity
from dispersal.base.world import World
from tests.simulation.world import waiting
from tests.simulation.world.buckets import open_bucket, simulated_s3
from tests.simulation.world.directories import Directory
from tests.simulation.world.disks import ROOT, Rack, is_bucket
from tests.simulation.world.hosts import Host, LocalDisk, Process
from tests.simulation.world.scheduler import Killed, Owner, Scheduler
from tests.simulation.world.tasks import Tasks
from tests.simulation.world.wire import Wire

_NOISE = re.compile(rf"{ROOT}|\?endpoint=http://127.0.0.1:[0-9]+")


class Died(Exception):
    """The process was killed before it had done what it was asked."""


@dataclass(frozen=True)
class Setting:
    keeps_state: bool = False
    # The chance that a disk is a bucket.
    bucket_share: float = 0
    # The chance that a thread is held up before a lock.
    preemption: float = 0.02


@contextlib.contextmanager
def open_site(stored, setting, random, on_note=None):
    """`stored` is the volume to begin with."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with contextlib.ExitStack() as stack:
        directory = tempfile.TemporaryDirectory(prefix="strewfs-story-", dir=memory)
        directory = Path(stack.enter_context(directory))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        # trio shuffles the tasks that are ready. These two names are what it offers to testers.
        patch.setattr("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True)
        patch.setattr("trio._core._run._r", Random(0))
        # No simulated path has a link in it, and asking takes a real thread.
        patch.setattr("backends.locate._resolved", str)
        stack.enter_context(_without_collecting())
        site = Site(stored, setting, random, directory, on_note)
        stack.enter_context(simulated_s3(site.scheduler))
        stack.enter_context(_hearing_logs(site, on_note))
        stack.callback(site.close)
        yield site


class Site:
    def __init__(self, stored, setting, random, directory, on_note):
        self.stored, self.setting, self.directory = stored, setting, directory
        self._on_note, self.tells_requests = on_note, False
        self._local_disk = LocalDisk()
        self.scheduler = scheduler = Scheduler(self._local_disk.switch_to)
        waiting.count_futures_anew()
        self.tasks = Tasks(scheduler)
        # Whose threads the steps run on. They are never stopped.
        self.people = Owner()
        self.rack = Rack(lambda: scheduler.now_s)
        self.recovered = waiting.Signal(scheduler)
        for objects in stored.contents:
            self.rack.new_disk(objects, is_bucket=random.random() < setting.bucket_share)
        self.first_places = dict(self.rack.places)
        file = replace(stored.file, backends=tuple(self.rack.places))
        self.hosts = [Host(name, directory, file, setting.keeps_state) for name in "AB"]
        self.processes = []
        # Whenever an accident struck or ended, and when one last destroyed something.
        self.strikes_s, self.destroyed_s = [-math.inf], -math.inf
        self.on_destruction = lambda: None
        # The volume's secrets draw apart from all else, so that they change no story.
        self._secrets = Random(0)

    @property
    def now_s(self):
        return self.scheduler.now_s

    @property
    def random(self):
        """That of the step for which the present thread works."""
        return self.scheduler.current.random

    @property
    def struck_s(self):
        return self.strikes_s[-1]

    @property
    def requests(self):
        return sum(process.wire.requests for process in self.processes)

    def reseed(self, text):
        """So that leaving a step out, or changing the code, changes the later ones little."""
        self._secrets.seed(f"{text} secrets")
        self.scheduler.random.seed(f"{text} waits")

    def note(self, text):
        """Something happens in the story."""
        self.tasks.be_punctual()
        self.tell(text)

    def strike(self, text):
        """An accident happens, or ends."""
        self.strikes_s.append(self.now_s)
        self.recovered.notify_all()
        self.note(text)

    def destroy(self, text):
        """An accident has destroyed something, so margins have fallen through no fault of ours."""
        self.destroyed_s = self.now_s
        self.strike(text)
        self.on_destruction()

    def tell(self, text):
        if self._on_note is not None:
            with self._local_disk.with_room():
                text = _NOISE.sub("", text.replace(str(self.directory), ""))
                self._on_note(f"{self.now_s:9.3f} {text}")

    def tell_stacks(self):
        for process in self.running():
            for thread in process.threads:
                frames = traceback.extract_stack(thread.gr_frame) if thread else ()
                places = [f"{Path(each.filename).name}:{each.lineno}" for each in frames]
                self.tell(f"{process} waits in {' '.join(places)}")

    def sleep(self, seconds):
        self.scheduler.sleep(seconds)

    def new_process(self, host, **options):
        def tell(text):
            if self.tells_requests:
                self.tell(f"        {process} {text}")

        wire = Wire(self.scheduler, self.rack, self.recovered, host.name, tell)
        self.processes.append(
            process := Process(host, len(self.processes), wire, options, self.now_s)
        )
        return process

    def running(self, host=None):
        return [each for each in self.processes if not each.is_dead and host in (None, each.host)]

    def world_of(self, process):
        scheduler, host = self.scheduler, process.host.name

        def open_backend(url):
            process.urls.setdefault(url, scheduler.now_s)
            return (open_bucket if is_bucket(url) else Directory)(url, process.wire)

        return World(
            now_ns=lambda: int(scheduler.now_s * 1e9),
            monotonic=lambda: scheduler.now_s,
            sleep=scheduler.sleep,
            random=self._secrets.randbytes,
            runner=partial(waiting.Runner, scheduler, process, self.tasks.watch),
            lock=partial(waiting.Lock, scheduler, self.setting.preemption),
            future=partial(waiting.Future, scheduler),
            wait=partial(waiting.wait_for_futures, scheduler),
            open_backend=open_backend,
            this_process=lambda: identity.Process(host, host, "", "", process.pid, ""),
            has_ended=lambda other: other.host == host and self._has_ended(other.pid),
        )

    def call(self, process, work):
        """Returns or raises what `work` does, on a new thread of `process`. Raises Died."""
        return self._await(process, lambda future: self._start_thread(process, work, future))

    def call_async(self, process, work):
        """As `call`, on trio's loop."""

        async def task(future):
            try:
                future.set_result(await work())
            except Exception as error:
                future.set_exception(error)

        return self._await(process, lambda future: self.start_task(process, partial(task, future)))

    def start_task(self, process, work):
        """Returns what cancels it."""
        process.at_end.append(cancel := self.tasks.start(work))
        return cancel

    def end(self, process, *, is_kill=False):
        """Its requests are left to fate, and its files stay as they are at this moment."""
        if not process.is_dead:
            process.is_dead, process.was_killed, process.ended_s = True, is_kill, self.now_s
            self.scheduler.after(0, partial(self._clear_away, process))
            self.sleep(0)

    def close(self):
        self.scheduler.fail = lambda error: None
        self.scheduler.forget_failure()
        self.people.is_dead = True
        self.scheduler.unwind(self.people)
        for process in self.running():
            process.is_dead = True
            self._clear_away(process)
        self.tasks.close()

    def _has_ended(self, pid):
        return not 0 <= pid < len(self.processes) or self.processes[pid].is_dead

    def _start_thread(self, process, work, future):
        def run():
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

        self.scheduler.start(process, run)

    def _await(self, process, start):
        future = waiting.Future(self.scheduler)
        if not process.is_dead:
            process.at_end.append(future.ended.notify_all)
            start(future)
            future.ended.wait_for(lambda: future.done() or process.is_dead)
        if process.is_dead and not (future.done() and future.exception() is None):
            raise Died
        return future.result()

    def _clear_away(self, process):
        """Unwinding and closing give its locks back, and what else they do is undone."""
        is_tidy = process.volume is None and not process.was_killed
        files = None if is_tidy else process.host.copy_state()
        self.scheduler.unwind(process)
        if process.volume is not None:
            with contextlib.suppress(Killed, Exception):
                process.volume.abandon()
            process.volume = None
        if files is not None and process.host.state is not None:
            process.host.rewrite_state(files)
        while process.at_end:
            process.at_end.pop()()


@contextlib.contextmanager
def _without_collecting():
    """Some locks in the state directory end when an object is collected. That must repeat."""
    gc.freeze()
    gc.disable()
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()
        gc.enable()


@contextlib.contextmanager
def _hearing_logs(site, on_note):
    """A duty logs a bug with its traceback and goes on. Here it ends the story."""

    class Handler(logging.Handler):
        def emit(self, record):
            thread = site.scheduler.current
            if thread is not None and not thread.owner.is_dead:
                if record.exc_info:
                    site.scheduler.fail(record.exc_info[1])
                if isinstance(thread.owner, Process):
                    site.tell(f"    {thread.owner} logs: {record.getMessage()}")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logging.root, "handlers", [Handler()])
        logging.disable(logging.INFO if on_note else logging.WARNING)
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)
