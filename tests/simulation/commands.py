"""The commands that an operator types, from just below the command line.

As there, one that changes the volume goes to the host's writing mount if it has one.
"""

from dispersal.admin.creating import find_volume
from dispersal.base.progress import no_progress
from dispersal.local import copies, volume_file
from fsmount import requests
from fsmount.perform import perform
from tests.simulation.model import state_of
from tests.simulation.processes import FAILED
from verify.check import verify
from verify.ledger import remember_damage
from verify.status import health
from verify.status.advice import advise
from verify.status.unopened import status_of


class Commands:
    def __init__(self, site, promises, oracles, processes):
        self._site = site
        self._promises = promises
        self._oracles = oracles
        self._processes = processes

    def mounts_of(self, host, file):
        return [
            mount
            for mount in self._processes.mounts(host)
            if copies.is_same_copy(file.backends, mount.volume.backend_set.urls, str)
        ]

    def writing_mount(self, host, file):
        return next((each for each in self.mounts_of(host, file) if each.options["write"]), None)

    def request(self, host, request):
        """True if it exits 0."""
        self._site.note(f"{host}: {request}")

        def carry_out(opening):
            return perform(request, opening.volume, host.path, no_progress)

        if mount := self.writing_mount(host, host.file):
            outcome = self._processes.play(mount, carry_out)
        else:
            outcome = self._processes.run(host, carry_out, write=requests.needs_lease(request))
        if outcome is not FAILED:
            self._site.note(f"{outcome.text} {outcome.warnings}")
        return outcome is not FAILED

    def status(self, host):
        """Returns the status and its advice, both judged, or two Nones."""
        site, processes = self._site, self._processes

        def mounted(opening):
            return health.of_mount(opening.volume, opening.options["write"])

        def unmounted(opening):
            return status_of(host.file, site.options_of(opening), site.world_of(opening))

        # With a fault in the middle of it, it might be right of a moment that has passed.
        if mounts := self.mounts_of(host, host.file):
            mount = site.random.choice(mounts)
            status = processes.play(mount, mounted, mortal=False)
        else:
            status = processes.play(processes.start(host), unmounted, mortal=False)
        if status is FAILED:
            return None, None
        advice = advise(status)
        troubles = [f"{b.slot} {b.state} ({b.problem})" for b in status.backends if b.problem]
        site.note(
            f"{host}: status {status.state} ({status.reason}), can lose {status.can_lose}, "
            f"{troubles}; advice {advice.action} {advice.url} {advice.new_url}"
        )
        self._oracles.check_status(status, host, site.random)
        self._oracles.check_advice(status, advice, host)
        return status, advice

    def verify(self, host, level):
        self._site.note(f"{host}: verify --level {level} --repair")

        def check(opening):
            report = verify(opening.volume, level, repair=True)
            self._site.note(f"{len(report.damaged)} findings, left: {report.unrepaired[:3]}")
            return report

        return self._processes.run(host, check)

    def export(self, host):
        """Returns the state that it could save."""
        self._site.note(f"{host}: export")

        def read_all(opening):
            seen = state_of(opening.volume)
            remember_damage(opening.volume)
            self._oracles.check_truth(seen)
            self._oracles.check_currency(opening.volume, seen)
            return seen

        with self._processes.calm():
            return self._processes.run(host, read_all)

    def attach(self, host, urls):
        self._site.note(f"{host}: attach {urls}")

        def write_file(opening):
            known = host.file.public_key or host.file.id
            file, _ = find_volume(urls, self._site.world_of(opening), expected_id=known)
            volume_file.save(host.path, file, replace=True)

        return self._processes.play(self._processes.start(host), write_file) is not FAILED
