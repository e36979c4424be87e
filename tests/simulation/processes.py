"""Starting, running and ending the processes of a story, with mishaps at any backend operation."""

import contextlib
import errno
from functools import partial

from backends.protocol import StrewfsError
from dispersal.assembly.opening import RolledBack, open_volume
from dispersal.commits.lease import LEASE_S, Busy
from tests.simulation.oracles import Violation
from tests.simulation.wire import Crash
from verify.ledger import recall_damage

# What `play` returns for an action that was refused or killed.
FAILED = object()


def _judge_refusal(opening, error):
    """With sound disks. A full state directory may stop new writes, and a garbled one anything."""
    if not opening.is_disturbed:
        raise Violation("refusal", f"with nothing wrong: {error}") from error
    if not (opening.host.is_garbled or getattr(error, "errno", 0) == errno.ENOSPC):
        raise Violation(
            "state", f"the state directory is only a cache, and yet: {error}"
        ) from error


class Processes:
    def __init__(self, site, promises, oracles, mishaps, mishap_rate):
        """`mishaps` are the accidents that may strike in the middle of an action."""
        self._site, self._random = site, site.random
        self._promises = promises
        self._oracles = oracles
        self._mishaps = mishaps
        self._mishap_rate = mishap_rate
        # Oldest first. One that was asked to write and could not is a mount all the same.
        self._mounts = []

    def mounts(self, host=None):
        return [each for each in self._site.running(host) if each.volume and each in self._mounts]

    def writing_mount(self, host):
        return next((each for each in self.mounts(host) if each.options["write"]), None)

    def current_writer(self):
        model = self._promises.model
        return next((m for m in self.mounts() if m.model is model and m.is_writer), None)

    @contextlib.contextmanager
    def calm(self):
        """Within this, nothing strikes in the middle of an action."""
        rate, self._mishap_rate = self._mishap_rate, 0
        try:
            yield
        finally:
            self._mishap_rate = rate

    def play(self, opening, action, *, mortal=True):
        """Runs `action(opening)`. A refusal needs a fault to explain it."""
        site, wire, result = self._site, opening.wire, FAILED
        if mortal and self._random.random() < self._mishap_rate:
            self._plan_mishap(opening)
        try:
            with site.limited(opening.host.limit_bytes):
                result = action(opening)
        except Crash:
            assert wire.dead
        except StrewfsError as error:
            site.note(f"{opening} is refused: {error}")
            if not (self._promises.is_troubled or wire.cut_off or isinstance(error, Busy)):
                _judge_refusal(opening, error)
        wire.drop_plans()
        if wire.dead or wire.cut_off or opening.volume is None:
            site.end(opening)
        return result

    def _plan_mishap(self, opening):
        def kill(how):
            self._site.note(f"{opening} is killed ({how.__name__}) at {opening.wire.operations}")
            self._promises.has_seen_a_kill = True
            how()

        random, wire = self._random, opening.wire
        operation = random.randrange(random.choice([4, 12, 40, 150, 400]))
        if self._mishaps and random.random() < 0.5:
            wire.before_operation(operation, partial(self._outside, random.choice(self._mishaps)))
        else:
            wire.before_operation(operation, partial(kill, random.choice([wire.die, wire.cut])))

    def _outside(self, mishap):
        with self._site.limited(None):
            mishap()

    def open(self, opening):
        """A writer is judged as soon as it is open."""
        site, promises = self._site, self._promises
        hidden = promises.hidden_commits() if opening.options.get("write") else {}
        file = opening.host.file
        try:
            volume = open_volume(file, site.options_of(opening), site.world_of(opening))
        except RolledBack as error:
            self._oracles.check_lockout(opening, error)
            raise
        opening.volume = volume
        if volume.writer is not None:
            opening.model = self._oracles.adopt(volume, hidden | promises.hidden_commits())
            recall_damage(volume)
        elif opening.options.get("write"):
            site.note(f"{opening} is read-only: {volume.admission.closed}")
            if not (promises.is_troubled or opening.wire.cut_off):
                raise Violation("refusal", f"with nothing wrong: {volume.admission.closed}")
        return volume

    def start(self, host, **options):
        opening = self._site.new_process(host)
        opening.options = {"cache_bytes": self._random.choice([0, 1 << 20])} | options
        chosen = [name for name, value in opening.options.items() if value is True]
        self._site.note(f"{opening} starts {' '.join(chosen)}")
        return opening

    def mount(self, host, *, write=True, mortal=True, prepare=None, **options):
        """In place of the host's mount of that kind. Returns None if it does not come up."""
        for old in self.mounts(host):
            if old.options["write"] == write:
                self.unmount(old, mortal=mortal)
        if write and not options.get("take_over"):
            self.outwait_the_dead(host)
        opening = self.start(host, write=write, **options)
        if prepare is not None:
            prepare(opening)
        self._mounts.append(opening)
        self.play(opening, self.open, mortal=mortal)
        return None if opening.wire.dead else opening

    def outwait_the_dead(self, host):
        """A host cannot tell that another's process has died, and must let its lease run out."""
        writers = [each for each in self._site.openings if each.options.get("write")]
        if not any(each.is_writer for each in self._site.running()) and any(
            each.host is not host for each in writers[-3:]
        ):
            is_caching = any(disk.listing_cache_s for disk in self._site.rack.disks)
            self._site.wait((4 if is_caching else 1) * LEASE_S + 20)

    def unmount(self, opening, *, mortal=True):
        self._site.note(f"{opening} is unmounted")
        return self.play(opening, self.close, mortal=mortal)

    def close(self, opening):
        try:
            if opening.is_writer:
                opening.model.durably(opening.volume.close)
            else:
                opening.volume.close()
        finally:
            opening.volume = None

    def run(self, host, action, **options):
        """A command that opens the volume for itself, does `action(opening)` and closes it."""

        def command(opening):
            self.open(opening)
            try:
                result = action(opening)
            except StrewfsError:
                self.close(opening)
                raise
            self.close(opening)
            return result

        if options.get("write"):
            self.outwait_the_dead(host)
        return self.play(self.start(host, **options), command)
