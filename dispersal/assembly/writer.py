"""The parts that only the one writer of a volume has, and what the layers above may ask of them.

A write flows one way, and the parts are made in the opposite order, each from those before it:
content -> background stager -> committer -> stager -> packer.
"""

import logging

from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.assembly.options import Options
from dispersal.base.progress import Progress, no_progress
from dispersal.base.settings import Settings, public_place
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits.admission import WriteAdmission
from dispersal.commits.committer import Committer
from dispersal.commits.lease import Lease
from dispersal.commits.packer import Packer
from dispersal.files.content import Content
from dispersal.files.dirty import Dirty
from dispersal.files.pages import PageStore
from dispersal.files.staging import BackgroundStager, Stager
from dispersal.local.state import LocalState
from dispersal.members import space
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.cleaner import AT_UNMOUNT, Cleaner
from dispersal.upkeep.compaction import Compactor
from dispersal.upkeep.survey import survey

log = logging.getLogger(__name__)

# Below this much room in the state directory, writes are refused before SQLite would fail.
_STATE_RESERVE_BYTES = 32 << 20
_SWEEP_S = 24 * 3600.0
_IDLE_S = 60.0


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
        backend_set, damage, settings = (
            reader.backend_set,
            reader.damage,
            reader.backend_set.settings,
        )
        self._catalog, self._reader, self._backend_set = catalog, reader, backend_set
        self._admission, self._state, self._world = admission, state, world
        self._dirty = dirty = Dirty()
        self.lease = lease
        self.packer = packer = Packer(catalog, backend_set, damage, lease.term, world)
        self.pages = pages = PageStore(catalog, reader, options.cache_bytes, packer, None, world)
        self.stager = stager = Stager(catalog, dirty, pages, packer, damage, settings.compress)
        self.committer = committer = Committer(
            catalog, reader, packer, lease, admission, stager.stage_all, state.record_seen, world
        )
        self._background = BackgroundStager(catalog, dirty, stager, committer, world)
        self.content = Content(
            catalog, pages, dirty, self._background, admission, settings.page_bytes, world
        )
        self.compactor = Compactor(catalog, pages, packer, stager, committer)
        self.cleaner = Cleaner(
            catalog, reader, dirty, packer, committer, self.compactor, lease.term, world
        )
        # Held by whoever changes the backends or moves data, which keeps cleaning out meanwhile.
        self.upkeep_lock = self.cleaner.turn
        self._measured = self._tidied = (0, 0.0)
        self._swept_at: dict[Member, float] = {}

    def start(self) -> None:
        self._catalog.storage.watch()
        self._catalog.history.watch()
        self._catalog.database.start_journal()

    @property
    def has_changes(self) -> bool:
        return bool(
            self._dirty.size_bytes
            or self._catalog.database.pending_changes
            or self.committer.has_unsent
        )

    def sync(self) -> None:
        self.committer.sync()

    def stage_all(self) -> None:
        self.stager.stage_all()

    def is_pending(self, stripe_id: int) -> bool:
        """Whether the stripe is still being filled or sent."""
        return self.packer.is_pending(stripe_id)

    def revive(self) -> None:
        """Take back the backends that were away, if they now answer."""
        self.committer.revive()

    def renew_lease_if_due(self) -> None:
        if self.lease.is_due:
            self.committer.renew_lease()

    def release_lease(self) -> None:
        self.lease.release(self.committer.acknowledged)

    def survey(self, members: list[Member], deadline_s: float) -> None:
        """List `members`, and note what they lack."""
        with self._catalog.lock:
            in_flight, newest = self.packer.pending_ids(), self._catalog.position.commit_id
        survey(self._catalog, self._reader, members, in_flight, deadline_s, newest)

    def watch(self) -> None:
        """Every second or so: keep the lease, take backends back, and track the free space."""
        admission, backend_set = self._admission, self._backend_set
        if admission.closed:
            return
        self.renew_lease_if_due()
        if len(backend_set.writable()) < len(backend_set.members):
            self.revive()
        if admission.stalled and len(backend_set.writable()) >= backend_set.settings.quorum:
            self.sync()
        now, (commit_id, measured_at) = self._world.monotonic(), self._measured
        stale = commit_id != self.committer.acknowledged or now - measured_at > _IDLE_S
        if stale or self.has_changes or admission.room_bytes < space.RESERVE_BYTES:
            self._measured = (self.committer.acknowledged, now)
            self.measure_room()

    def clean(self, progress: Progress = no_progress) -> None:
        """Every few seconds: sweep each backend when it appears, and clean after changes."""
        if self._admission.closed:
            return
        now, writable = self._world.monotonic(), self._backend_set.writable()
        self._swept_at = {
            m: at for m, at in self._swept_at.items() if m in writable and now - at < _SWEEP_S
        }
        if unswept := [member for member in writable if member not in self._swept_at]:
            self.cleaner.sweep(unswept)
            self._swept_at.update(dict.fromkeys(unswept, now))
        with self.upkeep_lock:
            self.cleaner.reaper.reap()
        commit_id, tidied_at = self._tidied
        if commit_id != self.committer.acknowledged or now - tidied_at > _IDLE_S:
            self._tidied = (self.committer.acknowledged, now)
            self.cleaner.tidy(progress)

    def collect(self, progress: Progress = no_progress) -> int:
        """Reclaim all that can be. Returns how many stripes could not be emptied."""
        return self.cleaner.collect(progress, followed=self._state.has_other_users())

    def change_settings(self, settings: Settings) -> None:
        """The catalog first, then the labels, which may therefore lag but never lead."""
        settings = replace(settings, generation=self._backend_set.settings.generation + 1)
        settings.check()
        with self.upkeep_lock:
            with self._catalog.lock:
                self._catalog.set_settings(settings)
                self._backend_set.adopt(settings)
            self.revive()
            self.sync()
            self._backend_set.heal_labels()

    def note_present_places(self) -> None:
        """Remember where backends are now, so that a missing one is named as its owner knows it."""
        by_slot, settings = self._backend_set.by_slot, self._backend_set.settings
        records = tuple(
            replace(record, place=public_place(by_slot[record.slot].url))
            if by_slot[record.slot].online
            else record
            for record in settings.slot_records
        )
        if records != settings.slot_records:
            self.change_settings(replace(settings, slot_records=records))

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
        space.measure(self._backend_set)
        # A checkpoint may need as much as the catalog takes.
        room = space.capacity(self._backend_set).admissible_bytes
        room -= self._catalog.database.size_bytes
        if (local := self._state.free_bytes()) is not None and local < _STATE_RESERVE_BYTES:
            room = 0
        self._admission.set_room(max(0, room - waiting))

    def close(self) -> None:
        self._background.close()
        self.packer.close()
