"""The commands that an operator types, from just below the command line.

As there, one that changes the volume goes to the host's writing mount if it has one.
"""

from functools import partial

import msgspec

from dispersal.admin.creating import find_volume
from dispersal.assembly.opening import open_backends
from dispersal.base.progress import no_progress
from dispersal.local import volume_file
from fsmount import requests
from fsmount.perform import perform
from tests.simulation.oracles.model import state_of
from tests.simulation.steps.processes import FAILED, may_fail
from verify.check import open_and_verify
from verify.ledger import remember_damage
from verify.status.advice import advise
from verify.status.record import Status
from verify.status.unopened import status_of


class Commands:
    def __init__(self, site, promises, safety, progress, processes, mounts):
        self._site = site
        self._promises = promises
        self._safety = safety
        self._progress = progress
        self._processes = processes
        self._mounts = mounts

    def request(self, host, request, judge):
        """Returns the outcome if it exits 0, and else None."""
        site, processes = self._site, self._processes
        site.note(f"{host}: {request}")
        if mount := self._mounts.writing(host, host.file):
            outcome = processes.attempt(mount.process, partial(mount.answer, request), judge)
        else:
            write = requests.needs_lease(request)
            self._mounts.outwait_the_dead(host)
            process = processes.start(host, write=write)
            # A replacement takes the lease at each of its steps.
            process.takes_the_lease = True
            outcome = processes.run(process, partial(_perform, request, process), judge)
        if outcome is FAILED:
            return None
        site.note(f"{host}: {outcome.text} {outcome.warnings} {outcome.failure}")
        return None if outcome.failure else outcome

    def interrupt(self):
        """Ctrl-C, for a command that a mount is carrying out."""
        for mount in self._mounts.all():
            if mount.commands:
                self._site.strike(f"a command of {mount.process} is interrupted")
                mount.commands[self._site.random.choice(list(mount.commands))] = True
                return

    def roll_back(self, host):
        """To a snapshot, which needs the volume unmounted."""

        def go_back():
            process.volume.require_writer()
            if taken := sorted(process.model.now.snapshots):
                process.model.roll_back(process.volume, self._site.random.choice(taken))

        if mount := self._mounts.writing(host):
            self._mounts.unmount(mount)
        self._mounts.outwait_the_dead(host)
        process = self._processes.start(host, write=True)
        self._processes.run(process, go_back, self._progress.refused_write)

    def status(self, host):
        """Returns the status and its advice, both judged, or two Nones."""
        site, processes, began = self._site, self._processes, self._promises.moment()

        def ask_and_judge(ask):
            status = ask()
            advice = advise(status)
            troubles = [f"{b.slot} {b.state} ({b.problem})" for b in status.backends if b.problem]
            site.note(
                f"{process}: status {status.state} ({status.reason}), can lose {status.can_lose}, "
                f"{troubles}; advice {advice.action} {advice.url} {advice.new_url}"
            )
            self._safety.check_status(status, host, began, site.random)
            self._safety.check_advice(status, advice, host, began)
            self._progress.check_status(process, began, status)
            return status, advice

        def ask_mount():
            outcome = mount.answer(requests.Status(process.wants_to_write))
            return msgspec.convert(outcome.data, Status)

        judge = self._progress.refused_read
        if mounts := self._mounts.serving(host, host.file):
            mount = site.random.choice([mounts[0], *mounts])
            process = mount.process
            found = processes.attempt(process, partial(ask_and_judge, ask_mount), judge)
        else:
            process = processes.start(host)
            ask = partial(processes.with_options, process, partial(status_of, host.file))
            found = processes.run_bare(process, partial(ask_and_judge, ask), judge)
        return (None, None) if found is FAILED else found

    def verify(self, host, level, *, repair=True):
        self._site.note(f"{host}: verify --level {level}" + " --repair" * repair)
        processes, began = self._processes, self._promises.moment()
        process = processes.start(host)

        def backends(options, world):
            backend_set = open_backends(host.file, options, world)
            backend_set.roster.unlock(options.passphrase)
            return backend_set

        def check():
            openers = (
                partial(processes.open, process),
                partial(processes.with_options, process, backends),
            )
            report = open_and_verify(*openers, level, repair=repair)
            process.volume = None
            self._site.note(f"{process}: {report.summary}; left: {report.unrepaired[:3]}")
            self._progress.check_report(process, began, report)
            return report

        return processes.run_bare(process, check, self._progress.refused_read)

    def export(self, host):
        """Returns the state that it could save."""
        self._site.note(f"{host}: export")
        began, hidden = self._promises.moment(), self._promises.hidden_commits()
        process = self._processes.start(host)

        def read_all():
            seen = state_of(process.volume)
            remember_damage(process.volume)
            self._safety.check_truth(seen)
            self._safety.check_currency(process.volume, began, hidden, seen)
            if self._promises.matches(seen, began):
                self._progress.check_unread(process, began, seen)
            return seen

        return self._processes.run(process, read_all, self._progress.refused_read)

    def attach(self, host, urls):
        self._site.note(f"{host}: attach {urls}")
        process = self._processes.start(host)

        def write_file():
            known = host.file.public_key or host.file.id
            file, _ = find_volume(urls, self._site.world_of(process), expected_id=known)
            volume_file.save(host.path, file, replace=True)

        return self._processes.run_bare(process, write_file, may_fail) is not FAILED


def _perform(request, process):
    """With no mount to do it, the command keeps its own lease."""

    def keep_lease(task, done, total):
        process.volume.writer.renew_lease_if_due()

    progress = keep_lease if process.volume.writer else no_progress
    return perform(request, process.volume, process.host.path, progress)
