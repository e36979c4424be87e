"""Starting, running and ending the processes of a story. Every refusal goes before an oracle."""

from dataclasses import replace
from functools import partial

from backends.protocol import StrewfsError
from dispersal.assembly.opening import RolledBack, open_when_free
from dispersal.assembly.options import Options
from dispersal.base.progress import Cancelled
from dispersal.commits.lease import NoQuorum
from tests.simulation.oracles.onlooker import with_any
from tests.simulation.world.site import Died
from verify.ledger import NewFindings

# What an action gives that was refused or killed.
FAILED = object()


def may_fail(process, began, error):
    """In place of an oracle, for a command that need not succeed."""


class Processes:
    def __init__(self, site, promises, safety, progress):
        self._site = site
        self._promises = promises
        self._safety = safety
        self._progress = progress

    def start(self, host, **options):
        options = {"cache_bytes": self._site.random.choice([0, 1 << 20])} | options
        process = self._site.new_process(host, **options)
        chosen = [name for name, value in options.items() if value is True]
        self._site.note(f"{process} starts {' '.join(chosen)}")
        return process

    def attempt(self, process, work, judge, call=None):
        """Runs `work()` in the process. If it is refused, `judge` says whether it may be."""
        began = self._promises.moment()
        try:
            return (call or self._site.call)(process, work)
        except (Died, Cancelled):
            pass
        except StrewfsError as error:
            self._site.note(f"{process} is refused: {error}")
            if isinstance(error, RolledBack):
                self._safety.check_lockout(process, began, error)
            judge(process, began, error)
        return FAILED

    def with_options(self, process, attempt):
        """`attempt(options, world)`, by an operator who remembers every passphrase."""
        usual = Options(state_directory=process.host.state_directory, new_findings=NewFindings())
        options, world = replace(usual, **process.options), self._site.world_of(process)
        return with_any(
            self._promises.passphrase,
            lambda phrase: attempt(replace(options, passphrase=lambda: phrase), world),
        )

    def open(self, process):
        """On a thread of the process. A writer is judged as soon as it is open."""
        site, promises = self._site, self._promises
        began, hidden = promises.moment(), process.wants_to_write and promises.hidden_commits()
        volume = self.with_options(process, partial(open_when_free, process.host.file))
        process.volume = volume
        if volume.writer is not None:
            process.term = volume.writer.term
            model = self._safety.adopt(process, hidden or {})
            process.model, process.opened_s = model, site.now_s
            self._progress.check_lease(process)
            site.note(f"{process} writes, in term {process.term}")
        elif process.wants_to_write:
            site.note(f"{process} is read-only: {volume.admission.closed}")
            self._progress.refused_write(process, began, NoQuorum(volume.admission.closed))
        return volume

    def close(self, process):
        if process.is_writer:
            process.model.durably(process.volume.close)
        else:
            process.volume.close()
        process.volume = None

    def run(self, process, work, judge):
        """A command that opens the volume for itself, does `work()`, closes it and ends."""

        def command():
            self.open(process)
            try:
                result = work()
            except StrewfsError:
                process.is_ending = True
                process.volume.close()
                raise
            process.is_ending = True
            self.close(process)
            return result

        return self.run_bare(process, command, judge)

    def run_bare(self, process, work, judge):
        """A command that sees to its own opening, if it needs one."""
        result = self.attempt(process, work, judge)
        self._site.end(process)
        return result

    def kill(self):
        """Mostly one that is in the middle of something."""
        if process := self._victim():
            self._site.strike(f"{process} is killed")
            self._site.end(process, is_kill=True)

    def stop(self):
        """As by SIGSTOP, or a lid that is closed. It goes on later, knowing nothing of that."""
        if process := self._victim():
            seconds = self._site.random.choice([0.05, 1, 8, 70, 200, 600])
            process.stopped_until_s = max(process.stopped_until_s, self._site.now_s + seconds)
            self._site.strike(f"{process} is stopped for {seconds} s")
            self._site.scheduler.after(seconds, partial(self._site.note, f"{process} goes on"))

    def _victim(self):
        random, running = self._site.random, self._site.running()
        busy = [each for each in running if each.threads]
        candidates = busy if busy and random.random() < 0.8 else running
        return random.choice(candidates) if candidates else None
