"""The parts that only the one writer of a volume has, and what the layers above may ask of them.

A write flows one way, and the parts are made in the opposite order, each from those before it:
content -> background stager -> committer -> stager -> packer.
"""

import contextlib
import errno
import logging
from dataclasses import dataclass
from functools import partial

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.assembly.options import Options
from dispersal.base.progress import Progress, no_progress
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.image.image import Image
from dispersal.commits.admission import Refused, WriteAdmission
from dispersal.commits.committer import Committer
from dispersal.commits.lease import Busy, Lease
from dispersal.commits.packer import Packer
from dispersal.commits.reconfiguring import Reconfigurer, with_present_places
from dispersal.configuring.agreement import NoMajority
from dispersal.configuring.transitions import Transition
from dispersal.files.content import Content
from dispersal.files.dirty import Dirty
from dispersal.files.pages import PageStore
from dispersal.files.staging import BackgroundStager, Stager
from dispersal.files.stored_copies import StoredCopies
from dispersal.fragments.fragment import Stripe
from dispersal.local.state import LocalState
from dispersal.members import space
from dispersal.members.member import Member
from dispersal.stripes.disk_cache import DiskCache
from dispersal.stripes.read import StripeReader
from dispersal.stripes.write import stripe_capacity
from dispersal.upkeep.cleaner import AT_UNMOUNT, Cleaner
from dispersal.upkeep.freeing import Freer
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.mover import Mover
from dispersal.upkeep.reaper import GRACE_S, Reaper

log = logging.getLogger(__name__)

_SWEEP_S = 24 * 3600.0
_IDLE_S = 60.0
_FEW_OBJECTS = 16


@dataclass(frozen=True, slots=True)
class Reclaimed:
    # Deleted from backends, as opposed to merely forgotten.
    freed_bytes: int
    # Backends would not delete this much; by URL, why.
    refused_bytes: int
    refusals: dict[str, str]
    # Superseded, but kept until its successor is as safe.
    held_bytes: int
    # Stripes that could not be read, and so not be emptied.
    stuck: int


class Writer:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        admission: WriteAdmission,
        lease: Lease,
        state: LocalState,
        options: Options,
        world: World,
    ) -> None:
        backend_set, damage, configuration = (
            reader.backend_set,
            reader.damage,
            reader.backend_set.configuration,
        )
        self._catalog, self._reader, self._backend_set = catalog, reader, backend_set
        self._admission, self._state, self._world = admission, state, world
        self._dirty = dirty = Dirty()
        self.lease, self.term = lease, lease.term
        self.packer = packer = Packer(catalog, backend_set, damage, lease.term, world)
        disk_cache = DiskCache(
            state.directory, options.disk_cache_bytes, backend_set, catalog.digest_key
        )
        self.pages = pages = PageStore(
            catalog, reader, options.cache_bytes, packer, None, world, disk_cache
        )
        new_findings = partial(options.new_findings, state.directory)
        copies = StoredCopies(catalog, reader, options.skip_known_pages, new_findings)
        self.stager = stager = Stager(catalog, dirty, pages, packer, copies, configuration.compress)
        self.committer = committer = Committer(
            catalog, reader, packer, lease, admission, stager.stage_all, state.record_seen, world
        )
        self._background = BackgroundStager(catalog, dirty, stager, committer, world)
        self.content = Content(
            catalog, pages, dirty, self._background, admission, configuration.page_bytes, world
        )
        # Held by whoever changes the backends or moves data. One kind of upkeep at a time, since
        # a sweep must not meet stripes that the catalog does not list yet.
        self.upkeep_lock = lock = world.lock()
        self._configuration_lock = world.lock()
        self._reconfigurer = Reconfigurer(backend_set, lease, catalog.lock)
        margins, self._reaper = Margins(catalog, backend_set, damage), Reaper(backend_set, world)
        reaper = self._reaper
        mover = Mover(catalog, backend_set, pages, packer, stager, margins, reaper, world)
        self._freer = Freer(catalog, reader, packer, committer, margins, reaper, lease.term)
        self.cleaner = Cleaner(
            catalog, reader, dirty, committer, mover, self._freer, margins, reaper, lock, world
        )
        self._measured = self._tidied = (0, 0.0)
        self._looked_at_id = 0
        self._swept_at: dict[Member, float] = {}
        self._asleep = False

    def start(self) -> None:
        self._catalog.storage.watch()
        self._catalog.history.watch()
        self._catalog.database.start_journal()
        self._catalog.storage.count_shapes(self._catalog.oldest_needed_commit_id)

    @property
    def has_changes(self) -> bool:
        return bool(
            self._dirty.size_bytes
            or self._catalog.database.pending_changes
            or self.committer.has_unsent
        )

    @property
    def is_asleep(self) -> bool:
        return self._asleep

    def sync(self) -> None:
        if self.has_changes:
            self.wake()
        try:
            self.committer.sync()
        except Refused as refusal:
            if refusal.errno != errno.ENOSPC:
                raise
            # A stripe that finds no room is given up only once its deleted files are taken apart.
            for _ in self.content.purge_deleted(lambda: None):
                pass
            self.committer.sync()
        # A fast writer could use the reserve up between two measurements.
        if space.free_objects(self._backend_set) < _FEW_OBJECTS:
            self.measure_room()

    def commit(self) -> None:
        """Even if nothing has changed."""
        self.committer.sync(always=True)

    def replace_head(self, image: Image, *, distrust: bool) -> None:
        self.cleaner.replace_head(image, distrust=distrust)

    def make_up_for_opening(self) -> None:
        """Each opening takes an inode, so a run of short ones could use the last ones up."""
        if space.free_objects(self._backend_set) <= 0:
            with contextlib.suppress(Refused):
                self.cleaner.free_objects()
            self.measure_room()

    def rewrite_checkpoints(self) -> None:
        self.cleaner.rewrite_checkpoints()

    def renew_lease(self) -> None:
        self.committer.renew_lease()

    @safeguard("commit-unasked")
    def commit_if_changed(self) -> None:
        """Unless the volume is waiting for its backends, which `watch` sees to."""
        if self.has_changes and not self._admission.reason:
            self.sync()

    def sleep(self) -> bool:
        """Ask nothing of any backend until the next change. False while there is work to do."""
        if not self._asleep and not (self.has_changes or self._admission.stalled):
            with self.upkeep_lock:
                self._reaper.reap(0 if not self._state.has_other_users() else GRACE_S)
                if not self.has_changes and self.lease.sleep(self.committer.acknowledged):
                    self._asleep = True
                    for member in self._backend_set.members:
                        member.let_sleep()
        return self._asleep

    def wake(self) -> None:
        if self._asleep:
            self._asleep = False
            self.committer.renew_lease()

    def stage_all(self, may_wait: bool = False) -> None:
        self.stager.stage_all(may_wait)

    def is_pending(self, stripe_id: int) -> bool:
        """Whether the stripe is still being filled or sent."""
        return self.packer.is_pending(stripe_id)

    def revive(self) -> None:
        """Take back the backends that were away, if they now answer."""
        self.committer.revive()

    def renew_lease_if_due(self) -> None:
        if self.lease.is_due and not self._asleep:
            self.committer.renew_lease()
            if self._looked_at_id != (acknowledged := self.committer.acknowledged):
                # A backend that went back in time has lost recent commits before all else.
                self._looked_at_id = acknowledged
                self._freer.survey(self._backend_set.writable(), 15).recent_commits()

    def release_lease(self) -> None:
        self.lease.release(self.committer.acknowledged)

    def survey(self, members: list[Member], deadline_s: float) -> bool:
        """Note what `members` lack. False if only the newest part of a large volume was listed."""
        return self._freer.survey(members, deadline_s).quickly()

    def watch(self) -> None:
        """Every second or so: keep the lease, take backends back, and track the free space."""
        admission, backend_set = self._admission, self._backend_set
        if admission.closed or (self._asleep and not self.has_changes):
            return
        self.wake()
        self.renew_lease_if_due()
        if len(backend_set.writable()) < len(backend_set.members):
            self.revive()
        if admission.stalled and len(backend_set.writable()) >= backend_set.configuration.quorum:
            self.sync()
        now, (commit_id, measured_at) = self._world.monotonic(), self._measured
        stale = commit_id != self.committer.acknowledged or now - measured_at > _IDLE_S
        if stale or self.has_changes or admission.room_bytes < space.RESERVE_BYTES:
            self.measure_room()

    def clean(self, progress: Progress = no_progress) -> None:
        """Every few seconds: sweep each backend when it appears, and clean after changes."""
        if self._admission.closed or self._asleep:
            return
        now, writable = self._world.monotonic(), self._backend_set.writable()
        self._swept_at = {
            member: at
            for member, at in self._swept_at.items()
            if member in writable and member.surveyed and now - at < _SWEEP_S
        }
        self.note_present_places()
        self.cleaner.reap()
        if unswept := [m for m in writable if m not in self._swept_at and not m.lagging]:
            self.cleaner.sweep(unswept)
            self._swept_at.update(dict.fromkeys(unswept, now))
        commit_id, tidied_at = self._tidied
        if commit_id != self.committer.acknowledged or now - tidied_at > _IDLE_S:
            self._tidied = (self.committer.acknowledged, now)
            self.cleaner.tidy(progress)

    def collect(self, progress: Progress = no_progress) -> int:
        """Reclaim all that can be. Returns how many stripes could not be emptied."""
        return self.reclaim(progress).stuck

    def reclaim(self, progress: Progress = no_progress) -> Reclaimed:
        self.wake()
        with self.upkeep_lock:
            self.revive()
            self._reaper.take_deletions()
            stuck = self.cleaner.collect(progress, followed=self._state.has_other_users())
            done = self._reaper.take_deletions()
            self.measure_room()
        held_bytes = self._freer.held_bytes
        return Reclaimed(done.freed_bytes, done.refused_bytes, done.refusals, held_bytes, stuck)

    def relocate(self, stripe: Stripe, placement: tuple[int, ...]) -> bool:
        """False if some page could not be recovered."""
        self.wake()
        grace_s = GRACE_S if self._state.has_other_users() else 0
        return self.cleaner.relocate(stripe, placement, grace_s)

    @safeguard("change-of-present-configuration")
    def reconfigure(self, transition: Transition, *, is_forced: bool = False) -> None:
        """A change of the code, or one that drops a slot, also needs `upkeep_lock`."""
        self.wake()
        with self._configuration_lock:
            self.revive()
            before = self._backend_set.configuration
            head = self._catalog.storage.stripe(self.committer.acknowledged)
            # The next writer's quorum is sure to meet the head's only if they are one slot apart.
            if not is_forced and (
                not head or set(head.keyed.stripe.placement) != set(before.slots)
            ):
                self.commit()
            try:
                self._reconfigurer.step(transition, is_forced=is_forced)
            except Busy:
                self.committer.look_for_takeover()
                raise
            if self._backend_set.configuration != before:
                with self._catalog.lock:
                    self._catalog.set_settings(self._backend_set.configuration)
                self.revive()
                # From this commit, followers learn that there are new labels.
                with contextlib.suppress(Refused):
                    self.sync()
                self.measure_room()

    def note_present_places(self) -> None:
        """From this, other hosts learn that their volume files are out of date."""
        noting = partial(with_present_places, self._backend_set)
        if noting(present := self._backend_set.configuration) != present:
            with contextlib.suppress(Refused, NoMajority):
                self.reconfigure(noting)

    def checkpoint_for_next_time(self) -> None:
        # Upkeep that is stuck on a hung backend must not hold up the unmount.
        if self.upkeep_lock.acquire(timeout=2):
            try:
                self.cleaner.checkpoint_if_due(AT_UNMOUNT)
            except StrewfsError as error:
                log.warning("no checkpoint was written, which loses nothing: %s", error)
            finally:
                self.upkeep_lock.release()

    def measure_room(self) -> None:
        """Work out how much more may be accepted."""
        waiting = self._dirty.size_bytes + self.packer.pending_bytes
        self._measured = (self.committer.acknowledged, self._world.monotonic())
        space.measure(self._backend_set)
        # A checkpoint may need as much as the catalog takes.
        room = space.capacity(self._backend_set).admissible_bytes
        room -= self._catalog.database.size_bytes
        if self._state.is_nearly_full():
            room = 0
        room = max(0, room - waiting)
        stripes = space.free_objects(self._backend_set)
        capacity = stripe_capacity(self._backend_set.configuration.layout)
        room = int(min(room, stripes * capacity)) if stripes > 0 else -1
        self._admission.set_room(room)

    def close(self) -> None:
        self._background.close()
        self.packer.close()
