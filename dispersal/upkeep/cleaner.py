"""Cleaning: freeing dead stripes, compacting sparse ones, and keeping the replay short."""

import errno
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from dispersal.base.progress import Progress, no_progress
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import Image
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.commits.admission import Refused
from dispersal.commits.committer import Committer
from dispersal.commits.packer import Packer
from dispersal.files.dirty import Dirty
from dispersal.fragments.fragment import Stripe, term_of
from dispersal.members import space
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader
from dispersal.upkeep import compaction
from dispersal.upkeep.compaction import Compactor, Thrift
from dispersal.upkeep.reaper import GRACE_S, Reaper
from dispersal.upkeep.survey import survey

_PURGE_ROWS = 1024
_PRUNE_ROWS = 8192
_COMMIT_AFTER_CHANGES = 100_000
_REWRITE_HOLD_S = 600.0
# Cleaning commits and deletes this often, so that it needs little room to work in.
_ROUND_BYTES = 32 << 20
_NO_ROOM = "the backends have no room to move data in; delete files or add a backend, and run again"


@dataclass(frozen=True, slots=True)
class ReplayLimit:
    """A checkpoint is due past either; both grow with the catalog, as a checkpoint's cost does."""

    commits: int
    record_bytes: int


WHILE_MOUNTED = ReplayLimit(256, 4 << 20)
AT_UNMOUNT = ReplayLimit(32, 512 << 10)


class Cleaner:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        dirty: Dirty,
        packer: Packer,
        committer: Committer,
        compactor: Compactor,
        term: int,
        world: World,
    ) -> None:
        # One kind of upkeep at a time: a sweep must not meet a checkpoint's unlisted stripes.
        self.turn = threading.RLock()
        self.reaper = Reaper(reader.backend_set, world)
        self._catalog = catalog
        self._reader = reader
        self._dirty = dirty
        self._packer = packer
        self._committer = committer
        self._compactor = compactor
        self._term = term
        self._world = world
        self._freed: list[Stripe] = []

    def tidy(self, progress: Progress = no_progress) -> None:
        """One round of background cleaning."""
        with self.turn:
            # First as well as last: on full backends all the rest fails until this makes room.
            self.reaper.reap()
            self._purge(progress, hold_s=_REWRITE_HOLD_S)
            self.checkpoint_if_due(WHILE_MOUNTED)
            self._free_dead()
            self._compact(compaction.BACKGROUND, progress, GRACE_S, make_room=lambda: False)
            self.reaper.reap()

    def collect(self, progress: Progress = no_progress, *, followed: bool = False) -> int:
        """Reclaim all that can be. Returns how many stripes could not be emptied."""
        grace_s = GRACE_S if followed else 0

        def free_everything() -> bool:
            self._committer.checkpoint(self._is_sound, shrink=True)
            self._free_dead()
            while followed and (wait_s := self.reaper.wait_s()):
                progress("waiting for followers", int(GRACE_S - wait_s), int(GRACE_S))
                self._world.sleep(min(wait_s, 0.5))
            self.reaper.reap(grace_s)
            return True

        with self.turn:
            self.reaper.reap(grace_s)
            self._committer.sync()
            self._purge(progress, hold_s=0)
            self._free_dead()
            self.sweep(self._reader.backend_set.online())
            self.reaper.reap(grace_s)
            stuck = self._compact(compaction.THOROUGH, progress, grace_s, free_everything)
            free_everything()
            return stuck

    def sweep(self, members: Iterable[Member]) -> None:
        """Find what is missing on `members`, and condemn what crashes and absences left there."""
        members = list(members)
        with self.turn:
            with self._catalog.lock:
                in_flight, newest = self._packer.pending_ids(), self._catalog.position.commit_id
            orphans = survey(self._catalog, self._reader, members, in_flight, newest=newest)
            # A later term's objects belong to a writer that has taken over from us.
            doomed = [
                (o.member.slot, o.entry.name) for o in orphans if term_of(o.stripe_id) <= self._term
            ]
            if doomed:
                self._committer.sync()
                self.reaper.condemn(doomed)
            self._reader.backend_set.ask(
                [member for member in members if member.writable], lambda b: b.discard_unfinished()
            )

    def checkpoint_if_due(self, limit: ReplayLimit) -> None:
        with self.turn:
            rows = self._catalog.storage.stripes(after=self._checkpointed_id)
            commits = [row for row in rows if row.kind == Kind.COMMIT]
            sizes = [row.keyed.stripe.record_bytes for row in commits]
            catalog_bytes = self._catalog.database.size_bytes
            too_many = len(sizes) > max(limit.commits, min(catalog_bytes >> 19, 1024))
            too_long = sum(sizes) > max(limit.record_bytes, catalog_bytes // 16)
            # Dead pages inside a commit cannot be freed while the replay needs that commit.
            pinned = sum(row.keyed.stripe.record_offset - row.live_bytes for row in commits)
            if too_many or too_long or pinned > max(limit.record_bytes, catalog_bytes):
                self._committer.checkpoint(self._is_sound)

    def replace_head(self, image: Image) -> None:
        """Stop depending on a commit that a crash left on only some backends.

        The next commit carries the head's pages and a checkpoint of its state.
        """
        head_id = self._catalog.position.commit_id
        self._committer.write_checkpoint(image, head_id, self._is_sound)
        self._compactor.empty(head_id)
        self._catalog.storage.free_stripe(head_id)

    @property
    def _checkpointed_id(self) -> int:
        return self._catalog.checkpoint.commit_id if self._catalog.checkpoint else 0

    def _is_sound(self, stripe: Stripe) -> bool:
        misplaced = compaction.is_misplaced(stripe, self._reader.backend_set.settings)
        return not (
            misplaced
            or self._reader.damage.is_untrustworthy(stripe.id)
            or self._reader.damage.of(stripe.id)
        )

    def _purge(self, progress: Progress, hold_s: float) -> None:
        catalog, since = self._catalog, self._world.monotonic() - hold_s
        with catalog.lock:
            held = self._dirty.held_maps(since)
        for map_id in set(catalog.edits.dropped_maps()) - held:
            self._in_steps(partial(catalog.edits.purge_map, map_id, _PURGE_ROWS), progress)
        self._in_steps(partial(catalog.history.prune, _PRUNE_ROWS), progress)

    def _in_steps(self, step: Callable[[], bool], progress: Progress) -> None:
        while True:
            with self._catalog.lock:
                if step():
                    return
            progress("forgetting deleted files", 0, 0)
            self._commit_if_much_changed()

    def _commit_if_much_changed(self) -> None:
        if self._catalog.database.pending_changes > _COMMIT_AFTER_CHANGES:
            self._committer.sync()

    def _settled(self) -> list[StripeRow]:
        rows = self._catalog.storage.stripes()
        return [row for row in rows if not self._packer.is_pending(row.keyed.stripe.id)]

    def _free_dead(self, rows: Iterable[StripeRow] | None = None) -> None:
        for row in (r for r in self._settled() if r.live_bytes == 0) if rows is None else rows:
            stripe = row.keyed.stripe
            if row.kind != Kind.COMMIT or stripe.id <= self._checkpointed_id:
                # Under the lock, so a write that reuses a page comes wholly before or after.
                with self._catalog.database:
                    if self._catalog.storage.free_stripe(stripe.id):
                        self._freed.append(stripe)
                self._commit_if_much_changed()
        if self._freed:
            self._committer.sync()
            for stripe in self._freed:
                self._reader.damage.clear(stripe.id)
                self.reaper.condemn(
                    (slot, stripe.name(i)) for i, slot in enumerate(stripe.placement)
                )
            self._freed.clear()

    def _compact(
        self, thrift: Thrift, progress: Progress, grace_s: float, make_room: Callable[[], bool]
    ) -> int:
        live = [row for row in self._settled() if row.live_bytes]
        is_ruined, base = self._reader.damage.is_untrustworthy, self._checkpointed_id
        ruined = [r for r in live if r.kind != Kind.CHECKPOINT and is_ruined(r.keyed.stripe.id)]
        live = [row for row in live if not is_ruined(row.keyed.stripe.id)]
        if thrift is compaction.BACKGROUND:
            # Commits still needed for replay cannot be freed, and lost pages will not turn up.
            live = [r for r in live if r.kind != Kind.COMMIT or r.keyed.stripe.id <= base]
            ruined = []
        chosen = compaction.worth_moving(live, self._reader.backend_set.settings, thrift) + ruined
        total, done, stuck = sum(row.live_bytes for row in chosen), 0, 0
        waiting = deque(chosen)
        while waiting:
            wanted = waiting[0].live_bytes
            if (room := self._room(wanted)) < wanted and not (
                make_room() and (room := self._room(wanted)) >= wanted
            ):
                if thrift is compaction.BACKGROUND:
                    break
                raise Refused(errno.ENOSPC, _NO_ROOM)
            emptied: list[StripeRow] = []
            round_end = done + max(wanted, min(room, _ROUND_BYTES))
            while waiting and done + waiting[0].live_bytes <= round_end:
                progress("moving data", done, total)
                emptied.append(row := waiting.popleft())
                stuck += not self._compactor.empty(row.keyed.stripe.id)
                done += row.live_bytes
            # Inside a commit the moved pages would just make one more tiny stripe.
            with self._catalog.lock:
                self._packer.seal()
            self._free_dead(emptied)
            self.reaper.reap(grace_s)
        return stuck

    def _room(self, wanted: int) -> int:
        """What a round may write. A stripe that does not fit would hold up every later commit."""
        space.measure(self._reader.backend_set)
        room = space.capacity(self._reader.backend_set, with_reserve=True)
        sizes = (room.free_bytes, room.admissible_bytes)
        whole, degraded = (size * 7 // 8 - self._packer.pending_bytes for size in sizes)
        return whole if whole >= wanted else degraded
