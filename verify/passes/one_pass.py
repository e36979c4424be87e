"""One pass over a volume, a step at a time: `verify` runs it straight, the scrubber with rests."""

import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable
from dispersal.catalog.consistency import newest_stripe_id
from dispersal.catalog.storage import StripeRow
from dispersal.fragments.fragment import CELL_BYTES, Stripe
from dispersal.local.history import History
from dispersal.members.member import Member
from verify.batch_requests import LANES, BatchRequests
from verify.ledger import Cursor, LedgerFile, recall_damage
from verify.passes import sampling, structure
from verify.passes.inspection import BATCH_STRIPES, Inspection, Method, Repairer, Strays
from verify.passes.leftovers import Leftovers, find_leftovers
from verify.passes.recorder import Recorder
from verify.passes.tally import Tally
from verify.report import WHOLE_LEVELS, Report

T = TypeVar("T")

# What a request costs a disk, in bytes that it could have read instead.
SEEK_BYTES = 16 << 10
# Suspects wait, so that the most endangered are repaired first, but no more than these.
MAX_SUSPECTS = 16_384
# Challenges fold, so that more stripes at a time cost less.
_CHALLENGE_STRIPES = 512
# A node's time to answer grows with this, and so does the wait for one that hangs.
_MAX_STEP_BYTES = 1 << 30
_SAVE_S = 5.0


@dataclass(frozen=True)
class Scope:
    level: str
    shard: tuple[int, int] = sampling.WHOLE
    # Backends to leave out, unless a repair cannot do without them.
    spared: Collection[Member] = ()
    # A background pass keeps its place in the ledger, repairs after every step, and lists the
    # backends only if a stripe lacks too many fragments.
    is_background: bool = False
    # Both of these read the whole catalog.
    checks_catalog: bool = True
    names_files: bool = True
    # A step ends once it has cost this much; 0 leaves that to the pass.
    step_bytes: int = 0
    lanes: int = LANES
    window_bytes: int = Method.window_bytes

    @property
    def cursor_key(self) -> str:
        return f"{self.level}/partial" if self.spared else self.level


class Pass:
    """Call `step` until it gives None, then `finish`, and in any case `close`.

    `admit` is asked before each stripe, with the number of its sampled rows. Once it says no the
    pass is held, and must be taken up another time.
    """

    def __init__(
        self,
        volume: Volume,
        scope: Scope,
        tally: Tally,
        ledger: LedgerFile,
        make_repairer: Callable[[BatchRequests], Repairer] | None,
        progress: Progress = no_progress,
        stop: threading.Event | None = None,
        admit: Callable[[Stripe, int], bool] = lambda stripe, row_count: True,
    ) -> None:
        self.is_held = False
        self._volume, self._scope, self._tally, self._ledger = volume, scope, tally, ledger
        self._progress, self._admit, self._stop = progress, admit, stop or threading.Event()
        self._repairs = make_repairer is not None
        with ledger.edit() as known:
            secret = sampling.secret_of(known, volume.world.random)
            track = known.track(scope.shard, self._now_s())
            resumed = track.cursors.get(scope.cursor_key) if scope.is_background else None
            self._cursor = resumed or Cursor(
                sampling.begin_turn(volume, track, scope.level, bool(scope.spared))
            )
        if self._cursor.after_id:
            tally.note("this pass was resumed, and the report covers only its remainder")
        self._sample = (
            sampling.Sample(secret, self._cursor.turn) if scope.level == "sample" else None
        )
        requests = BatchRequests(volume.backend_set.failed, self._stop, scope.lanes)
        method = Method(scope.level, self._sample, scope.spared, scope.lanes, scope.window_bytes)
        recorder = Recorder(volume, tally, ledger)
        self._inspection = Inspection(
            volume, method, requests, make_repairer and make_repairer(requests), recorder
        )
        recall_damage(volume)
        # Labels first, since a place without one takes no fragments.
        recorder.labels(structure.check_labels(volume, self._repairs))
        self._leftovers = None if scope.is_background else self._beside(self._list_backends)
        self._catalog_findings = self._beside(
            lambda: list(structure.check_catalog(volume)) if scope.checks_catalog else []
        )
        self._batches = self._cut_batches()
        self._total_bytes = volume.catalog.storage.stored_bytes() // scope.shard[1]
        self._done_bytes = self._cursor.done_bytes
        self._saved_at, self._is_over = volume.world.monotonic(), False
        self._advance(0)

    def step(self) -> int | None:
        """Check some more stripes, and return what that cost in bytes."""
        batch, cost_bytes = next(self._batches, ([], 0))
        if not batch:
            return None
        self._inspection.look(batch, self._advance, self._strays())
        if self._scope.is_background or self._inspection.suspect_count >= MAX_SUSPECTS:
            self._recheck()
        self._cursor = replace(
            self._cursor,
            after_id=batch[-1].keyed.stripe.id,
            done_bytes=self._done_bytes,
            has_gaps=self._cursor.has_gaps or self._tally.has_gaps,
        )
        if self._volume.world.monotonic() - self._saved_at > _SAVE_S:
            self._save()
        return cost_bytes

    def finish(self) -> Report:
        volume, scope, tally = self._volume, self._scope, self._tally
        # Looking again moves the catalog on, which must wait for those who are reading it.
        tally.find(*self._catalog_findings.result())
        if self._leftovers is not None:
            tally.note(*self._leftovers.result().notes(self._repairs))
        self._recheck()
        tally.note(*self._inspection.notes(), *map(printable, volume.head_status.warnings))
        cursor = replace(self._cursor, has_gaps=self._cursor.has_gaps or tally.has_gaps)
        with self._ledger.edit() as ledger:
            track = ledger.track(scope.shard, self._now_s())
            if scope.is_background:
                track.cursors.pop(scope.cursor_key, None)
            sampling.end_turn(track, scope.level, cursor, self._now_s())
            ledger.forget_freed(volume.catalog.storage.has_stripe)
        self._is_over = True
        report = self.report()
        History(volume.state.directory, volume.world).pass_ended(report.summary)
        return report

    def report(self) -> Report:
        """Of what has been found so far."""
        promise = self._sample.promise if self._sample and self._is_over else None
        scope = self._scope
        return self._tally.report(scope.level, self._repairs, promise, scope.names_files)

    def close(self) -> None:
        if not self._is_over:
            self._save()

    def _recheck(self) -> None:
        self._catalog_findings.result()
        self._inspection.recheck_suspects(self._progress, self._strays())

    def _strays(self) -> Strays:
        if self._repairs and self._leftovers is None and self._inspection.lacks_too_much:
            self._leftovers = self._beside(self._list_backends)
        return self._leftovers.result().strays if self._repairs and self._leftovers else {}

    def _list_backends(self) -> Leftovers:
        volume = self._volume
        return find_leftovers(volume.catalog.storage, volume.backend_set.online(), self._stop)

    def _beside(self, work: Callable[[], T]) -> Future[T]:
        """SQLite and listings leave the interpreter free, so they overlap with the reading."""
        runner = self._volume.world.runner("beside-pass", 1)
        try:
            return runner.submit(work)
        finally:
            runner.close()

    def _cut_batches(self) -> Iterator[tuple[list[StripeRow], int]]:
        """A pass ends at the stripe that was newest when it began."""
        scope, last_id = self._scope, newest_stripe_id(self._volume.catalog.database)
        most_stripes = _CHALLENGE_STRIPES if scope.level == "challenge" else BATCH_STRIPES
        most_bytes = min(scope.step_bytes or _MAX_STEP_BYTES, _MAX_STEP_BYTES)
        is_mine = partial(sampling.in_shard, shard=scope.shard)
        batch, cost_bytes = list[StripeRow](), 0
        for row in self._inspection.stripes(self._cursor.after_id):
            stripe = row.keyed.stripe
            if stripe.id > last_id:
                break
            if not is_mine(stripe.id):
                continue
            row_count = len(self._sample.rows(stripe)) if self._sample else 0
            if not self._admit(stripe, row_count):
                self.is_held = True
                break
            batch.append(row)
            cost_bytes += _cost_bytes(stripe, scope.level, row_count)
            if len(batch) == most_stripes or cost_bytes >= most_bytes:
                yield batch, cost_bytes
                batch, cost_bytes = [], 0
        if batch:
            yield batch, cost_bytes

    def _advance(self, stored_bytes: int) -> None:
        self._done_bytes += stored_bytes
        self._progress("checking", self._done_bytes, max(self._done_bytes, self._total_bytes))

    def _save(self) -> None:
        self._saved_at = self._volume.world.monotonic()
        if self._scope.is_background:
            with self._ledger.edit() as ledger:
                ledger.track(self._scope.shard).cursors[self._scope.cursor_key] = self._cursor

    def _now_s(self) -> float:
        return self._volume.world.now_ns() / 1e9


def _cost_bytes(stripe: Stripe, level: str, row_count: int) -> int:
    if level in WHOLE_LEVELS:
        read_bytes = stripe.fragment_bytes
    else:
        read_bytes = stripe.payload_offset + min(row_count * CELL_BYTES, stripe.payload_bytes)
    return max(read_bytes, SEEK_BYTES) * stripe.layout.width
