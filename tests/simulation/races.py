"""Two processes at once: a follower beside the writer, and a writer that is taken over.

A story runs on one thread. The other process's turn is played inside a backend operation, so
races between two backend operations are not explored.
"""

from functools import partial

from tests.simulation.model import state_of
from tests.simulation.oracles import Violation


class Races:
    def __init__(self, site, promises, oracles, processes, programs):
        self._site, self._random = site, site.random
        self._promises = promises
        self._oracles = oracles
        self._processes = processes
        self._programs = programs

    def follow(self):
        """A follower gives a state that a writer has been in, or an error."""
        host, processes = self._random.choice(self._site.hosts), self._processes
        followers = [each for each in processes.mounts(host) if not each.options["write"]]
        if follower := followers[0] if followers else processes.mount(host, write=False):
            processes.play(follower, self._catch_up)

    def _catch_up(self, opening):
        volume, promises = opening.volume, self._promises
        volume.backend_set.probe()
        volume.refresh()
        position = volume.catalog.position
        seen = state_of(volume)
        if position == volume.catalog.position:
            self._oracles.check_truth(seen)
            is_calm = not (promises.is_troubled or opening.is_disturbed or opening.wire.cut_off)
            if is_calm and seen not in promises.model.allowed:
                raise Violation("follower", f"with nothing wrong, it stays at {seen}")

    def take_over(self):
        """Either writer is frozen at some backend operation while the other works."""
        if (old := self._processes.current_writer()) is None:
            return
        self._promises.is_troubled = True
        host = next(host for host in self._site.hosts if host is not old.host)

        def arrive(prepare=None):
            new = self._processes.mount(host, take_over=True, mortal=False, prepare=prepare)
            if new is not None:
                self._work(new)

        def freeze_new(new):
            new.wire.before_operation(self._random.randrange(50), partial(self._work, old))

        if self._random.random() < 0.5:
            arrive(freeze_new)
        else:
            old.wire.before_operation(self._random.randrange(14), arrive)
            self._work(old)
        self._work(old)

    def wake_old_writer(self):
        """One that has been followed by another, and may not know it yet."""
        current = self._processes.current_writer()
        if old := [m for m in self._processes.mounts() if m.is_writer and m is not current]:
            self._work(self._random.choice(old))

    def _work(self, opening):
        programs = self._programs

        def work(opening):
            programs.change(opening)
            self._random.choice([programs.sync, programs.sync, programs.clean, programs.idle])(
                opening
            )

        if opening.is_writer:
            self._processes.play(opening, work, mortal=False)
