"""What programs do on a mount, and what the mount does unasked."""

import contextlib
from functools import partial

from backends.protocol import StrewfsError
from tests.simulation.model import PAGE
from verify.scrubbing.scrubber import Scrubber


class Programs:
    """Each of these takes the process of a writing mount."""

    def __init__(self, site, oracles):
        self._site, self._random = site, site.random
        self._oracles = oracles

    def change(self, opening):
        for _ in range(self._random.randint(1, 3)):
            opening.model.change(opening.volume)

    def sync(self, opening):
        opening.model.durably(opening.volume.sync)

    def save(self, opening):
        self.change(opening)
        self.sync(opening)

    def snapshot(self, opening):
        opening.model.snapshot(opening.volume)

    def read(self, opening):
        self._oracles.check_reads(opening)

    def pour(self, opening):
        """Enough to fill small disks: with bytes, or with one object after another."""
        size = self._random.choice([200, 2 * PAGE, 6 * PAGE])
        for _ in range(self._random.choice([4, 12, 24])):
            opening.model.append(opening.volume, size)
            self.sync(opening)
            opening.volume.writer.watch()

    def idle(self, opening):
        """Time passes, and each of the mount's duties gets a turn."""
        volume, writer = opening.volume, opening.volume.require_writer()
        self._site.wait(self._random.choice([1, 20, 70, 700]))
        duties = [writer.watch, writer.clean, Scrubber(volume).heal]
        if writer.has_changes:
            duties.append(partial(self.sync, opening))
        self._random.shuffle(duties)
        for duty in duties:
            duty()

    def sleep(self, opening):
        """As with `-o sleep`. The next change wakes it."""
        self.sync(opening)
        opening.volume.writer.sleep()

    def clean(self, opening):
        cleaner = opening.volume.require_writer().cleaner
        self._site.wait(self._random.choice([0, 20, 700]))
        with self._busy(opening) if self._random.random() < 0.5 else contextlib.nullcontext():
            if self._random.random() < 0.6:
                cleaner.tidy()
            else:
                opening.model.durably(opening.volume.writer.collect)

    @contextlib.contextmanager
    def _busy(self, opening):
        """Another thread writes while cleaning waits for a backend, and reuses a dead page just
        after cleaning has read which stripes are dead."""
        volume, model = opening.volume, opening.model
        storage, dead = volume.catalog.storage, volume.catalog.storage.dead

        def turn(change):
            if not volume.catalog.lock._is_owned():
                with contextlib.suppress(StrewfsError):
                    change(volume)
                    volume.writer.stage_all()

        def dead_then_turn():
            rows = list(dead())
            if self._random.random() < 0.4:
                turn(model.reuse_dead_page)
            return rows

        opening.wire.before_operation(self._random.randrange(30), partial(turn, model.change))
        storage.dead = dead_then_turn
        try:
            yield
        finally:
            del storage.dead
