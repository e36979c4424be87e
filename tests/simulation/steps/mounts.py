"""Mounts and the scrub service: the real tasks of each, without a kernel."""

from functools import partial

import trio

from dispersal.base.progress import Cancelled
from dispersal.base.worker import STOP_PATIENCE_S
from dispersal.commits.lease import CACHE_S, LEASE_S
from dispersal.local import copies
from fsmount.daemon.duties import Duties
from tests.simulation.steps.processes import FAILED
from tests.simulation.world.waiting import Event, Lock, Signal
from verify.scrubbing.service import Plan, keep_scrubbing

_LEVELS = ("signatures", "sample", "challenge", "full")


class Mount:
    def __init__(self, site, process, duties):
        self.process, self.duties = process, duties
        # The model is one sequence of states, so programs take turns.
        self.program_turn = Lock(site.scheduler)
        # For each command that it is carrying out, whether the operator has interrupted it.
        self.commands = {}
        self.command_ended = Signal(site.scheduler)
        self.has_stopped_serving = Event(site.scheduler)
        process.at_end.append(self.has_stopped_serving.set)
        self.stop_serving = None

    def answer(self, request):
        """On a thread of the mount."""

        def progress(task, done, total):
            if self.commands[command] or self.process.is_ending:
                raise Cancelled

        self.commands[command := object()] = False
        try:
            progress("starting", 0, 0)
            return self.duties.answer(request, progress)
        finally:
            del self.commands[command]
            self.command_ended.notify_all()


class Mounts:
    def __init__(self, site, promises, progress, processes, *, sleep_s=0, checks=False):
        """With `checks`, a writing mount's scrubber makes passes, and does not only heal."""
        self._site = site
        self._promises = promises
        self._progress = progress
        self._processes = processes
        self._sleep_s, self._checks = sleep_s, checks
        # Oldest first. One that was asked to write and could not is a mount all the same.
        self._mounts = []
        self._scrubbers = {}

    def all(self, host=None):
        return [
            mount
            for mount in self._mounts
            if not (mount.process.is_dead or mount.process.is_ending)
            and host in (None, mount.process.host)
        ]

    def serving(self, host, file):
        """The host's mounts that a command finds if it is given `file`, the writing one first."""
        found = [
            mount
            for mount in self.all(host)
            if copies.is_same_copy(file.backends, mount.process.volume.backend_set.urls, str)
        ]
        return sorted(found, key=lambda mount: not mount.process.wants_to_write)

    def writing(self, host, file=None):
        found = self.serving(host, file) if file else self.all(host)
        return next((mount for mount in found if mount.process.wants_to_write), None)

    def writers(self):
        """All that believe that they may write."""
        return [mount for mount in self.all() if mount.process.is_writer]

    def current_writer(self):
        return next((m for m in self.writers() if m.process.model is self._promises.model), None)

    def mount(self, host, *, write=True, **options):
        """In place of the host's mount of that kind. Returns None if it does not come up."""
        site, processes = self._site, self._processes
        for old in self.all(host):
            if old.process.wants_to_write == write:
                self.unmount(old)
        if write and not options.get("take_over"):
            self.outwait_the_dead(host)
        process = processes.start(host, write=write, **options)
        process.sleep_s, began = site.random.choice([0, self._sleep_s]), self._promises.moment()

        def start():
            return Duties(processes.open(process), host.path, process.sleep_s)

        judge = self._progress.refused_write if write else self._progress.refused_read
        if (duties := processes.attempt(process, start, judge)) is FAILED or process.is_dead:
            site.end(process)
            return None
        process.is_mount, mount = True, Mount(site, process, duties)
        plan = self._plan(process, began, first_delay_s=20, checking=self._checks)
        mount.stop_serving = site.start_task(process, partial(self._serve, mount, plan))
        self._mounts.append(mount)
        return mount

    def outwait_the_dead(self, host):
        """A host cannot tell that another's process has died, and must let its lease run out."""
        writers = [each for each in self._site.processes if each.wants_to_write]
        if writers and all(each.is_dead for each in writers):
            caching_s = CACHE_S * any(disk.listing_cache_s for disk in self._site.rack.disks)
            killed = [each.ended_s for each in writers if each.was_killed and each.host is not host]
            self._site.sleep(max(killed, default=-1e9) + LEASE_S + caching_s + 2 - self._site.now_s)

    def unmount(self, mount):
        """As on SIGTERM, once the program that is at work has ended. True if it exits 0."""
        site, process = self._site, mount.process
        with mount.program_turn:
            if process.is_dead or process.is_ending:
                return False
            site.note(f"{process} is unmounted")
            process.is_ending, was_writer = True, process.is_writer
        mount.stop_serving()
        mount.has_stopped_serving.wait()
        mount.command_ended.wait_for(lambda: not mount.commands, STOP_PATIENCE_S)
        judge = self._progress.refused_write
        result = self._processes.attempt(process, mount.duties.close, judge, site.call_async)
        if result is not FAILED and was_writer:
            process.model.durably(lambda: None)
        if not process.is_dead:
            process.volume = None
        site.end(process)
        return result is not FAILED

    def scrub(self):
        """Starts the scrub service on a host, or stops it."""
        site, processes = self._site, self._processes
        host = site.random.choice(site.hosts)
        if (old := self._scrubbers.pop(host, None)) and not old.is_dead:
            site.note(f"{old} is stopped for good")
            site.end(old, is_kill=True)
            return
        process, began = processes.start(host), self._promises.moment()
        self._scrubbers[host], judge = process, self._progress.refused_read
        volume = processes.attempt(process, partial(processes.open, process), judge)
        if volume is FAILED or process.is_dead:
            site.end(process)
        else:
            site.note(f"{process} scrubs")
            plan = self._plan(process, began, first_delay_s=0, watching=True)
            site.start_task(process, partial(keep_scrubbing, volume, plan))

    def _plan(self, process, began, **choices):
        def on_report(report, is_pass):
            if not process.is_dead and report.damaged:
                self._site.tell(f"    {process} reports: {report.summary}")
                self._progress.check_report(process, began, report)

        level = self._site.random.choice(_LEVELS)
        return Plan(level, interval_s=150, on_report=self._fatal(on_report), **choices)

    def _fatal(self, oracle):
        """The scrubber would log a violation, and go on."""

        def judge(*arguments):
            try:
                oracle(*arguments)
            except AssertionError as violation:
                self._site.scheduler.fail(violation)

        return judge

    async def _serve(self, mount, plan):
        if (volume := mount.process.volume) is None:
            return
        try:
            async with trio.open_nursery() as nursery:
                if volume.writer is None:
                    changes = volume.follower.subscribe()
                    mount.duties.start_following(nursery, partial(_drain, changes))
                else:
                    scrub = partial(keep_scrubbing, volume, plan)
                    mount.duties.start_writing(nursery, trio.lowlevel.checkpoint, scrub)
        finally:
            mount.has_stopped_serving.set()


def _drain(changes):
    """In place of the kernel, which is told of them."""
    while not changes.empty():
        changes.get()
