"""Cleaning: when to free dead stripes, to compact sparse ones, and to shorten the replay."""

import errno
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from backends.safeguard import safeguard
from dispersal.base.progress import Progress, no_progress
from dispersal.base.world import Lock, World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.image.image import Image
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.commits.admission import Refused
from dispersal.commits.committer import Committer
from dispersal.files.dirty import Dirty
from dispersal.files.purging import REWRITE_HOLD_S, purge
from dispersal.fragments.fragment import Stripe
from dispersal.members import space
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader
from dispersal.stripes.write import stripe_capacity
from dispersal.upkeep import compaction
from dispersal.upkeep.freeing import Freer
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.mover import Mover, NotMoved
from dispersal.upkeep.reaper import GRACE_S, Reaper

# Cleaning commits and deletes this often, so that it needs little room to work in.
_ROUND_BYTES = 32 << 20
_BACKGROUND_MISPLACED = 64
_MAX_REPLAY_BYTES = 64 << 20
# Two small checkpoints take two stripes each, and four commits before anything is given back.
_CHECKPOINT_OBJECTS = 8
_GAINFUL_COMMITS = 5
# A small round of moving takes a stripe or two, and two commits.
_ROUND_OBJECTS = 4
_NO_ROOM = "the backends have no room to move data in; delete files or add a backend, and run again"


class NoRoom(Refused):
    pass


@dataclass(frozen=True, slots=True)
class ReplayLimit:
    """A checkpoint is due past either."""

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
        committer: Committer,
        mover: Mover,
        freer: Freer,
        margins: Margins,
        reaper: Reaper,
        upkeep_lock: Lock,
        world: World,
    ) -> None:
        self.reaper = reaper
        self._catalog = catalog
        self._backend_set = reader.backend_set
        self._damage = reader.damage
        self._dirty = dirty
        self._committer = committer
        self._mover = mover
        self._freer = freer
        self._margins = margins
        self._upkeep_lock = upkeep_lock
        self._world = world
        self._misplaced_after = 0

    def tidy(self, progress: Progress = no_progress) -> None:
        """One round of background cleaning."""
        with self._upkeep_lock:
            # First as well as last: on full backends all the rest fails until this makes room.
            self.reaper.reap()
            self.free_objects()
            self._purge(progress, hold_s=REWRITE_HOLD_S)
            self._freer.free_dead()
            self.free_objects()
            if self.checkpoint_if_due(WHILE_MOUNTED):
                self._freer.free_dead()
            if self._margins.of_new_stripes() == self._margins.full:
                self._compact_in_background(progress)
            self.reaper.reap()

    def collect(self, progress: Progress = no_progress, *, followed: bool = False) -> int:
        """Reclaim all that can be. Returns how many stripes could not be emptied."""
        grace_s = GRACE_S if followed else 0

        def free_everything() -> bool:
            if self._can_replace_checkpoints():
                self._committer.checkpoint(self._is_sound, shrink=True, both=True)
            self._freer.free_dead()
            while followed and (wait_s := self.reaper.wait_s()):
                progress("waiting for followers", int(GRACE_S - wait_s), int(GRACE_S))
                self._world.sleep(min(wait_s, 0.5))
            self.reaper.reap(grace_s)
            return True

        with self._upkeep_lock:
            self.reaper.reap(grace_s)
            self._committer.sync()
            self._purge(progress, hold_s=0)
            self.sweep(self._backend_set.online())
            self._freer.free_dead()
            self.reaper.reap(grace_s)
            stuck = self._compact_thoroughly(progress, grace_s, free_everything)
            free_everything()
            if self._freer.kept_orphans:
                self.sweep(self._backend_set.online())
                self.reaper.reap(grace_s)
            return stuck

    def sweep(self, members: Iterable[Member]) -> None:
        with self._upkeep_lock:
            self._freer.sweep(list(members))

    def free_objects(self) -> None:
        """Each commit takes an inode, so within the reserve they cannot wait their time."""
        if space.has_objects(self._backend_set, 1):
            return
        with self._upkeep_lock:
            # What is dead already comes back for less than a checkpoint takes.
            self._freer.free_dead()
            self.reaper.reap(0)
            rows = self._catalog.storage.of_kind(Kind.COMMIT, self._catalog.oldest_needed_commit_id)
            is_gainful = len(list(islice(rows, _GAINFUL_COMMITS))) == _GAINFUL_COMMITS
            is_needed = is_gainful and not space.has_objects(self._backend_set, 1)
            if is_needed and self._can_replace_checkpoints():
                self._committer.checkpoint(self._is_sound, both=True)
                self._freer.free_dead()
                self.reaper.reap(0)

    def reap(self) -> None:
        with self._upkeep_lock:
            self.reaper.reap()

    def relocate(self, stripe: Stripe, placement: tuple[int, ...], grace_s: float) -> bool:
        """False if some page could not be recovered."""
        with self._upkeep_lock:
            stuck = self._mover.move([stripe], placement)
            self._freer.free_dead()
            self.reaper.reap(grace_s)
            return not stuck

    def checkpoint_if_due(self, limit: ReplayLimit) -> bool:
        """Never out of the inodes in reserve, since it may give none back."""
        if not space.has_objects(self._backend_set, _CHECKPOINT_OBJECTS):
            return False
        with self._upkeep_lock:
            newest = self._catalog.checkpoint
            rows = list(
                self._catalog.storage.of_kind(Kind.COMMIT, newest.commit_id if newest else 0)
            )
            record_bytes = sum(row.keyed.stripe.record_bytes for row in rows)
            # Dead pages inside a commit cannot be freed while the replay needs that commit.
            pinned = sum(row.keyed.stripe.record_offset - row.live_bytes for row in rows)
            # In a large catalog each new page dirties another block, so checkpoints are spaced out.
            allowed = min(self._catalog.database.size_bytes // 32, _MAX_REPLAY_BYTES)
            is_long = len(rows) > limit.commits or record_bytes > max(limit.record_bytes, allowed)
            if is_due := is_long or pinned > limit.record_bytes:
                self._committer.checkpoint(self._is_sound, both=pinned > limit.record_bytes)
            return is_due

    def rewrite_checkpoints(self) -> None:
        """Both, reusing nothing."""
        with self._upkeep_lock:
            self._committer.checkpoint(lambda stripe: False, both=True)

    @safeguard("partial-head-replaced")
    def replace_head(self, image: Image, *, distrust: bool = False) -> None:
        """Stop depending on a commit that a crash left on only some backends.

        The next commit carries the head's pages and a checkpoint of its state.
        """
        head_id = self._catalog.position.commit_id
        self._committer.write_checkpoint(
            image, head_id, lambda stripe: not distrust and self._is_sound(stripe)
        )
        self._mover.repack(head_id)
        self._catalog.storage.free_stripe(head_id)

    def _is_sound(self, stripe: Stripe) -> bool:
        """Whether a checkpoint may go on using it."""
        return not (
            compaction.is_misplaced(stripe, self._backend_set.configuration)
            or self._damage.is_untrustworthy(stripe.id)
            or self._margins.now(stripe) < self._margins.of_new_stripes()
        )

    def _purge(self, progress: Progress, hold_s: float) -> None:
        held_since = self._world.monotonic() - hold_s
        for _ in purge(self._catalog, self._dirty, self._commit_purged, held_since, self._world):
            progress("forgetting deleted files", 0, 0)

    def _commit_purged(self) -> None:
        self._committer.sync()
        self.free_objects()

    @safeguard("checkpoints-kept-while-degraded")
    def _can_replace_checkpoints(self) -> bool:
        """With a backend away, new ones would be weaker than the old, which would have to stay.
        One that fails half-way has still used up inodes."""
        return self._margins.of_new_stripes() == self._margins.full and space.has_objects(
            self._backend_set, _CHECKPOINT_OBJECTS, with_reserve=True
        )

    def _compact_in_background(self, progress: Progress) -> None:
        storage, configuration = self._catalog.storage, self._backend_set.configuration
        found = compaction.misplaced(storage, configuration, self._misplaced_after)
        misplaced = list(islice(found, _BACKGROUND_MISPLACED))
        self._misplaced_after = misplaced[-1].keyed.stripe.id if misplaced else 0
        # Commits still needed for replay cannot be freed, and lost pages will not turn up.
        base_id = self._catalog.oldest_needed_commit_id
        rows = [
            row
            for row in compaction.wasteful(storage, configuration, compaction.BACKGROUND)
            + misplaced
            if (row.kind != Kind.COMMIT or row.keyed.stripe.id <= base_id)
            and not self._damage.is_untrustworthy(row.keyed.stripe.id)
        ]
        try:
            self._move(rows, sum(row.live_bytes for row in rows), progress, GRACE_S, lambda: False)
        except (NoRoom, NotMoved):
            self._freer.free_dead()

    def _compact_thoroughly(
        self, progress: Progress, grace_s: float, make_room: Callable[[], bool]
    ) -> int:
        storage, configuration, stuck = self._catalog.storage, self._backend_set.configuration, 0
        tried = set[int]()

        def untried(rows: Iterable[StripeRow | None]) -> Iterator[StripeRow]:
            for row in rows:
                if row and compaction.holds_pages(row) and row.keyed.stripe.id not in tried:
                    tried.add(row.keyed.stripe.id)
                    yield row

        ruined = (s for s in self._damage.stripes() if self._damage.is_untrustworthy(s.id))
        rest = chain(
            compaction.misplaced(storage, configuration), (storage.stripe(s.id) for s in ruined)
        )
        total = compaction.misplaced_data_bytes(storage, configuration)
        while True:
            rows = list(untried(compaction.wasteful(storage, configuration, compaction.THOROUGH)))
            total = max(total, sum(row.live_bytes for row in rows))
            stuck += self._move(chain(rows, untried(rest)), total, progress, grace_s, make_room)
            if len(rows) < compaction.CANDIDATES // 2:
                return stuck
            total = 0

    def _move(
        self,
        rows: Iterable[StripeRow],
        total_bytes: int,
        progress: Progress,
        grace_s: float,
        make_room: Callable[[], bool],
    ) -> int:
        done = stuck = 0
        movable = (row for row in rows if self._freer.may_be_moved(row))
        waiting = deque(islice(movable, 1))

        def next_round(round_bytes: int) -> Iterator[Stripe]:
            nonlocal done
            end = done + round_bytes
            while waiting and done + waiting[0].live_bytes <= end:
                progress("moving data", done, max(done, total_bytes))
                done += waiting[0].live_bytes
                yield waiting.popleft().keyed.stripe
                waiting.extend(islice(movable, 1))

        while waiting:
            wanted = waiting[0].live_bytes
            if (room := self._room()) < wanted and not (
                make_room() and (room := self._room()) >= wanted
            ):
                raise NoRoom(errno.ENOSPC, _NO_ROOM)
            stuck += self._mover.move(next_round(max(wanted, min(room, _ROUND_BYTES))))
            self._freer.free_dead()
            self.reaper.reap(grace_s)
        return stuck

    @safeguard("room-to-move-in")
    def _room(self) -> int:
        """What a round may write, at full redundancy, and still leave room for commits."""
        space.measure(self._backend_set)
        capacity = stripe_capacity(self._backend_set.configuration.layout)
        # Two images, each compressed to half or so.
        more = self._catalog.database.size_bytes // capacity
        kept = _CHECKPOINT_OBJECTS + more + _ROUND_OBJECTS
        if not space.has_objects(self._backend_set, kept, with_reserve=True):
            return 0
        return space.capacity(self._backend_set, with_reserve=True).free_bytes * 7 // 8
