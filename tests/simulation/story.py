"""One seed's story: a writer works, faults strike, and the volume must hold what was promised.

It runs on one thread. Another thread's or host's turn is played inside a backend operation, so
races between two backend operations are not explored.
"""

import contextlib
import random
import tempfile
from functools import partial
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.admin import membership
from dispersal.assembly.opening import RolledBack
from dispersal.base.progress import no_progress
from tests.simulation.disks import Crash
from tests.simulation.hosts import Site
from tests.simulation.model import EMPTY, Model, state_of
from verify.check import verify

STEPS = 12


def run(seed):
    """Needs `small_volumes`."""
    source = random.Random(seed)
    try:
        with contextlib.ExitStack() as stack:
            local = source.random() < 0.15
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory())) if local else None
            Story(Site(source, directory)).tell()
    except (Exception, Crash) as error:
        raise AssertionError(
            f"seed {seed} failed ({error!r:.300}); replay it with: contrib/simulate {seed} 1"
        ) from error


class Story:
    def __init__(self, site):
        self.site, self.random = site, site.random
        self.model = Model(EMPTY, self.random)
        self.writer = self.follower = None
        self.models = [self.model]
        # A fault other than a crash has struck, so some fragments may be owed.
        self.degraded = False
        # The one disk that may be put back from an old copy, and whether it has been.
        self.victim, self.old_copy, self.wounded = None, None, False
        self.old_state = {}
        # Each seed leaves out some kinds of event, so that the others meet more often.
        weights = {
            self.change: 8,
            self.sync: 4,
            self.clean: 3,
            self.snapshot: 1,
            self.reconfigure: 0.7,
            self.remount: 0.5,
            self.follow: 1,
            self.take_over: 0.5,
            self.hurt_disk: 2,
            self.mend_disks: 1.5,
            self.restore_disk: 1,
            self.repair: 0.5,
        }
        self.events = {
            event: weight
            for event, weight in weights.items()
            if weight > 3 or self.random.random() < 0.6
        }

    def tell(self):
        for event in self.random.choices(list(self.events), list(self.events.values()), k=STEPS):
            if self.writer is None:
                self.mount()
            if self.writer is not None:
                self.play(self.writer, event, mortal=event != self.take_over)
            self.site.land_late_changes()
        self.conclude()

    def play(self, opening, event, mortal=True):
        """Runs `event`, perhaps with a crash in it. A refusal needs a fault to explain it."""
        wire = opening.wire
        if mortal and self.random.random() < 0.12:
            operation = self.random.randrange(self.random.choice([4, 12, 40, 150]))
            wire.before_operation(operation, self.random.choice([wire.die, wire.cut]))
        try:
            event(opening)
        except Crash:
            assert wire.dead
        except StrewfsError:
            if not (self.degraded or wire.cut_off):
                raise
        wire.before_operation(0, None)
        if wire.dead or wire.cut_off or not opening.volume or opening.volume.admission.closed:
            self.bury(opening)

    def bury(self, opening):
        self.site.end(opening)
        if opening is self.writer:
            self.writer = None

    def mount(self, mortal=True):
        if self.site.directory:
            self.disturb_state()
        self.play(self.site.new_process(), partial(self.open_writer, local=True), mortal)

    def open_writer(self, opening, **options):
        if self.wounded:
            # With an outage as well, a commit that was degraded would have more than m faults.
            self.mend_disks()
        volume = self.site.open(opening, write=True, **options)
        if volume.writer is None:
            assert self.degraded or opening.wire.cut_off, volume.admission.closed
            return
        state = self.look(volume)
        self.writer = opening
        self.model = opening.model = Model(state, self.random)
        self.models.append(self.model)

    def look(self, volume):
        """What a new writer has made durable, read with no fault in the way."""
        outages = [disk for disk in self.site.disks.values() if disk.offline]
        wire = volume.world.open_backend.__self__
        wire.before_operation(0, None)
        was_cut_off, wire.cut_off = wire.cut_off, False
        for disk in outages:
            disk.offline = False
        state = state_of(volume)
        for disk in outages:
            disk.offline = True
        wire.cut_off = was_cut_off
        assert self.model.allows(state), "the state is not one since the last acknowledged"
        return state

    def disturb_state(self):
        files, fate = self.site.copy_state(), self.random.random()
        if fate < 0.15:
            self.site.restore_state({})
        elif fate < 0.35:
            self.site.restore_state(self.old_state)
        elif fate < 0.45 and files:
            name = self.random.choice(sorted(files))
            self.site.restore_state(files | {name: self.random.randbytes(50) + files[name][99:]})
        else:
            self.old_state = files

    def change(self, opening):
        for _ in range(self.random.randint(1, 3)):
            opening.model.change(opening.volume)

    def sync(self, opening):
        opening.model.durably(opening.volume.sync)

    def snapshot(self, opening):
        opening.model.snapshot(opening.volume)

    def clean(self, opening):
        volume, roll = opening.volume, self.random.random()
        cleaner = volume.require_writer().cleaner
        self.site.wait(self.random.choice([0, 20, 700]))
        with self.busy_program(opening) if self.random.random() < 0.5 else contextlib.nullcontext():
            if roll < 0.5:
                cleaner.tidy()
            elif roll < 0.85:
                opening.model.durably(cleaner.collect)
            else:
                cleaner.sweep(volume.backend_set.online())
                volume.writer.committer.renew_lease()

    @contextlib.contextmanager
    def busy_program(self, opening):
        """Another thread writes while cleaning waits for a backend, and reuses a dead page just
        after cleaning has read which stripes are dead."""
        volume, model = opening.volume, opening.model
        storage, stripes = volume.catalog.storage, volume.catalog.storage.stripes

        def turn(change):
            if not volume.catalog.lock._is_owned():
                with contextlib.suppress(StrewfsError):
                    change(volume)
                    volume.writer.stager.stage_all()

        def stripes_then_turn(after=0):
            yield from stripes(after)
            if self.random.random() < 0.4:
                turn(model.reuse_dead_page)

        if not opening.wire.has_plans:
            opening.wire.before_operation(self.random.randrange(30), partial(turn, model.change))
        storage.stripes = stripes_then_turn
        try:
            yield
        finally:
            del storage.stripes

    def reconfigure(self, opening):
        volume, site = opening.volume, self.site
        layout, count = volume.settings.layout, len(volume.settings.slot_records)
        staying = sum(not record.draining for record in volume.settings.slot_records)
        roll = self.random.random()
        if volume.settings.single_provider:
            membership.change_passphrase(volume, b"phrase")
        elif staying < count:
            slot = next(record.slot for record in volume.settings.slot_records if record.draining)
            membership.remove_backend(
                volume, volume.backend_set.by_slot[slot], site.save, no_progress
            )
        elif roll < 0.35:
            membership.add_backend(volume, f"memory://{len(site.disks)}", site.save)
        elif roll < 0.65 and count > layout.width:
            leaving = self.random.choice(volume.backend_set.members)
            membership.remove_backend(volume, leaving, site.save, no_progress)
        else:
            m = self.random.randint(min(2, layout.m), count - layout.t - 1)
            membership.reshape(volume, self.random.randint(1, count - layout.t - m), m, no_progress)

    def remount(self, opening):
        try:
            opening.model.durably(opening.volume.close)
        finally:
            opening.volume = None

    def follow(self, opening):
        """A follower gives a state that a writer has been in, or an error."""
        try:
            if self.follower is None or self.follower[1] != self.site.file:
                self.follower = self.site.open(self.site.new_process()), self.site.file
            volume = self.follower[0]
            volume.backend_set.probe()
            volume.refresh()
            position = volume.catalog.position
            state = state_of(volume)
        except StrewfsError:
            if not self.degraded:
                raise
        else:
            if position == volume.catalog.position:
                assert any(state in model.states for model in self.models)
                assert self.degraded or self.model.allows(state), "the follower stays behind"

    def take_over(self, old):
        """Two writers: either one is frozen at some backend operation while the other works."""
        self.degraded = True
        new, adopted = self.site.new_process(), []

        def work(opening):
            with contextlib.suppress(StrewfsError, Crash):
                self.change(opening)
                self.random.choice([self.sync, self.sync, self.clean])(opening)
            opening.wire.before_operation(0, None)

        def arrive():
            self.play(new, partial(self.open_writer, take_over=True), mortal=False)
            if self.writer is new:
                adopted.append((new.model.now, len(old.model.states)))
                self.play(new, work)

        if self.random.random() < 0.5:
            new.wire.before_operation(self.random.randrange(50), partial(work, old))
            arrive()
        else:
            old.wire.before_operation(self.random.randrange(14), arrive)
            with contextlib.suppress(StrewfsError):
                self.change(old)
                self.sync(old)
                old.volume.require_writer().cleaner.tidy()
            old.wire.before_operation(0, None)
        if adopted:
            work(old)
            state, known = adopted[0]
            promised = old.model.states[old.model.acknowledged]
            assert state == promised or state in old.model.states[old.model.acknowledged : known], (
                "a writer that was taken over acknowledged what the new one lacks"
            )
            self.bury(old)

    def repair(self, opening):
        level = self.random.choice(["signatures", "signatures", "full"])
        report = verify(opening.volume, level, repair=True)
        assert self.degraded or opening.wire.cut_off or not report.damaged, "a false alarm"

    def hurt_disk(self, opening):
        self.degraded = True
        disk = self.site.disks[self.random.choice(self.site.file.backends)]
        fault = self.random.choice(["offline", "offline", "read_only", "flaky", "flaky", "full"])
        if fault == "full":
            disk.capacity_bytes = disk.used_bytes + self.random.choice([0, 300, 5000])
        else:
            setattr(disk, fault, True)

    def mend_disks(self, opening=None):
        for disk in self.site.disks.values():
            disk.mend()
        if opening is not None:
            opening.volume.require_writer().committer.revive()

    def restore_disk(self, opening):
        """A write quorum leaves room for one more loss, where m is at least 2."""
        if self.victim is None and opening.volume.settings.layout.spare > 1 and self.is_sturdy():
            self.victim = self.site.disks[self.random.choice(self.site.file.backends)]
            self.old_copy = dict(self.victim.objects)
        elif self.victim is not None:
            self.victim.objects = dict(self.old_copy)
            self.degraded = self.wounded = True

    def is_sturdy(self):
        rows = self.writer.volume.catalog.storage.stripes()
        return all(row.keyed.stripe.layout.spare > 1 for row in rows)

    def conclude(self):
        site = self.site
        if self.writer is not None:
            self.play(self.writer, self.random.choice([self.remount, self.change, self.sync]))
        if self.writer is not None:
            self.bury(self.writer)
        self.mend_disks()
        self.mount(mortal=False)
        assert self.writer is not None, "the volume takes no writes with every backend back"
        volume = self.writer.volume
        check_counts(volume)
        if self.degraded and not is_whole(volume, site.disks):
            verify(volume, "signatures", repair=True)
        spare = 0 if volume.settings.single_provider else spare_of(volume)
        urls, state = volume.backend_set.urls, self.model.now
        before = {url: dict(disk.objects) for url, disk in site.disks.items()}
        if volume.state.directory and self.random.random() < 0.5:
            return self.roll_back_all(before)
        assert is_whole(volume, site.disks), "a crash or a repair left too little redundancy"
        self.bury(self.writer)
        for url in self.random.sample(urls, spare):
            site.disks[url].offline = True
        reader = site.new_process()
        assert state_of(site.open(reader)) == state
        site.end(reader)

    def roll_back_all(self, copies):
        """Local state that is newer than every backend must not be given up in silence."""
        self.change(self.writer)
        self.writer.volume.writer.committer.sync(always=True)
        self.play(self.writer, self.random.choice([self.remount, self.bury]), mortal=False)
        for url, objects in copies.items():
            self.site.disks[url].objects = objects
        opening = self.site.new_process()
        with contextlib.suppress(RolledBack):
            volume = self.site.open(opening, write=True, local=True)
            assert volume.writer is None and volume.head_status.doubt
        self.site.end(opening)


def is_whole(volume, disks):
    """Every fragment that the volume needs lies on its disk."""
    base = volume.catalog.checkpoint.commit_id if volume.catalog.checkpoint else 0
    return all(
        slot in volume.backend_set.by_slot
        and stripe.name(index) in disks[volume.backend_set.by_slot[slot].url].objects
        for row in volume.catalog.storage.stripes()
        if row.live_bytes or (row.keyed.stripe.is_commit and row.keyed.stripe.id > base)
        for stripe in [row.keyed.stripe]
        for index, slot in enumerate(stripe.placement)
    )


def spare_of(volume):
    """Half way through a reshape, the weaker of the two layouts counts."""
    layouts = [row.keyed.stripe.layout for row in volume.catalog.storage.stripes()]
    return min(layout.spare for layout in [volume.settings.layout, *layouts])


def check_counts(volume):
    """Cleaning trusts these two sums."""
    rows = volume.catalog.database.rows
    assert not rows(
        "SELECT id FROM page WHERE refs != (SELECT count(*) FROM extent WHERE page = id)"
        " + (SELECT count(*) FROM old_extent WHERE page = id)"
    )
    assert not rows(
        "SELECT id FROM stripe AS s WHERE kind != 2 AND live_bytes != "
        "(SELECT total(stored) FROM page WHERE stripe = s.id AND refs > 0)"
    )
