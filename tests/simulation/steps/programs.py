"""What programs do on a mount, and what must come of their doing nothing."""

from functools import partial

from tests.simulation.oracles.model import PAGE, state_of
from tests.simulation.oracles.progress import DURABLE_S, FOLLOW_S, SETTLE_S, SNAPSHOT_S
from tests.simulation.steps.processes import FAILED


class Programs:
    def __init__(self, site, promises, safety, progress, processes, mounts):
        self._site = site
        self._promises = promises
        self._safety = safety
        self._progress = progress
        self._processes = processes
        self._mounts = mounts

    def run(self, mount, program):
        """`program` is given the process of the writing mount, on a thread of it."""
        process = mount.process
        with mount.program_turn:
            if process.is_dead or process.is_ending:
                return FAILED
            process.model.random = self._site.random
            work = partial(program, process)
            return self._processes.attempt(process, work, self._progress.refused_write)

    def change(self, process):
        began_s = self._site.now_s
        for _ in range(self._site.random.randint(1, 3)):
            process.model.change(process.volume)
        process.changes_s.append((began_s, self._site.now_s))

    def sync(self, process):
        began = self._promises.moment()
        process.model.durably(process.volume.sync)
        self._site.note(f"{process} has synced {process.model.now}")
        self._progress.check_parity(process, began)

    def save(self, process):
        self.change(process)
        self.sync(process)

    def churn(self, process):
        """Many small changes, some of which bring a dead page back to life."""
        random = self._site.random
        pause_s = random.choice([0.002, 0.02, 0.3])
        for _ in range(12):
            random.choice([process.model.change, process.model.reuse_dead_page])(process.volume)
            process.volume.writer.stage_all()
            self._site.sleep(pause_s * random.random())

    def pour(self, process):
        """Enough to fill small disks: with bytes, or with one object after another."""
        random = self._site.random
        size, pause_s = random.choice([200, 2 * PAGE, 6 * PAGE]), random.choice([0, 0.2, 1])
        for _ in range(random.choice([4, 12, 24])):
            process.model.append(process.volume, size)
            self.sync(process)
            self._site.sleep(pause_s)

    def flood(self, process):
        """More than the mount holds back, so that the program has to wait for the backends."""
        for _ in range(self._site.random.randint(2, 5)):
            process.model.append(process.volume, 9 * PAGE)

    def discard(self, process):
        for name in list(process.model.now.files):
            process.model.remove(process.volume, name)

    def snapshot(self, process):
        process.changes_s.clear()
        process.model.snapshot(process.volume)

    def read(self, process):
        began = self._promises.moment()
        seen = self._safety.check_reads(process)
        self._progress.check_unread(process, began, seen)
        self._progress.check_promptness(process, began, seen)
        return seen

    def idle(self, seconds=None):
        """Time passes, in which the mount commits, and takes the snapshot that is due."""
        site, mount = self._site, self._mounts.current_writer()
        seconds = seconds or site.random.choice([1, 6, 6, 20, 70, 200])
        began = self._promises.moment()
        # A change that is under way may yet be refused.
        index = mount and len(mount.process.model.states) - 2 + mount.program_turn.is_free
        site.sleep(min(seconds, DURABLE_S))
        if seconds > DURABLE_S and mount in self._mounts.all():
            self._progress.check_committed(mount.process, began, index)
        if seconds > SNAPSHOT_S + SETTLE_S + DURABLE_S:
            site.sleep(seconds - SNAPSHOT_S - DURABLE_S)
            self.await_snapshot()
        else:
            site.sleep(seconds - DURABLE_S)

    def await_snapshot(self):
        mount, began = self._mounts.current_writer(), self._promises.moment()
        self._site.note("a snapshot may be due")
        self._site.sleep(SNAPSHOT_S + 0.001)
        if mount in self._mounts.all():
            self._progress.check_schedule(mount.process, began)

    def idle_until_due(self):
        """Until just before the schedule's next interval."""
        if every_s := self._promises.schedule.ever[-1]:
            self._site.sleep((-self._site.now_s - 3) % every_s)

    def follow(self):
        """A follower gives a state that a writer has been in, or an error, and keeps up."""
        site, mounts = self._site, self._mounts
        host = site.random.choice(site.hosts)
        followers = [each for each in mounts.all(host) if not each.process.wants_to_write]
        if (mount := followers[0] if followers else mounts.mount(host, write=False)) is None:
            return
        process, began = mount.process, self._promises.moment()
        has_waited = site.random.random() < 0.5
        site.sleep(FOLLOW_S * has_waited)

        def read():
            reading = self._promises.moment()
            seen = state_of(process.volume)
            site.note(f"{process} shows {seen}")
            self._safety.check_truth(seen)
            if has_waited:
                self._progress.check_following(process, began, seen)
            if self._promises.matches(seen, reading):
                self._progress.check_unread(process, reading, seen)

        with mount.program_turn:
            if mount in mounts.all():
                self._processes.attempt(process, read, self._progress.refused_read)
