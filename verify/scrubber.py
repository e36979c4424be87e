"""Checking and healing a volume for ever, a little at a time."""

import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Cancelled
from dispersal.base.text import size_text
from dispersal.catalog.consistency import newest_stripe_id
from dispersal.catalog.storage import StripeRow
from dispersal.fragments.fragment import CELL_BYTES, Stripe
from dispersal.members.member import Member
from verify import sampling, structure
from verify.inspection import Inspection, Method
from verify.ledger import Cursor, LedgerFile, recall_damage
from verify.report import Report
from verify.sampling import Sample
from verify.scrubbing.healer import Healer
from verify.scrubbing.pace import Pace
from verify.tally import Tally, costs

log = logging.getLogger(__name__)

HOUR_S = 3600.0
TICK_S = 1.0
_PROBE_S = 15.0
_SAVE_S = 5.0
_AFTER_FAILURE_S = 60.0
# A long pass tells of new damage this often, and not only when it ends.
_INTERIM_S = 600.0
# What a request costs a disk, in bytes that it could have read instead.
_SEEK_BYTES = 16 << 10
_LOGGED_FINDINGS = 20


@dataclass(frozen=True)
class Plan:
    # None takes `challenge` where every backend is a node, and else `sample`.
    level: str | None = None
    # Bytes checked per second; 0 sets no limit.
    rate: int = 16 << 20
    shard: tuple[int, int] = sampling.WHOLE
    first_delay_s: float = 600.0
    # Between passes. None takes 6 hours, or a week at the levels that check every byte.
    interval_s: float | None = None
    # Costly backends take part in a pass only this often.
    costly_interval_s: float = 30 * 24 * HOUR_S
    # Hears of every pass (with True), and of healing between passes.
    on_report: Callable[[Report, bool], None] = lambda report, is_pass: None
    # Hears of a long pass that has met damage and is not over.
    on_interim: Callable[[Report], None] = lambda report: None


class Scrubber:
    """On a writer's volume it leaves out all that would hold the catalog's lock for long."""

    def __init__(self, volume: Volume, plan: Plan = Plan()) -> None:
        self._volume = volume
        self._plan = plan
        self._file = LedgerFile(volume.state.directory)
        self._healer = Healer(volume, self._file, plan.shard)
        self._is_alone = volume.writer is None
        self._probed_at = volume.world.monotonic()
        self._has_reported = False

    @property
    def level(self) -> str:
        backends = [member.backend for member in self._volume.backend_set.members]
        are_nodes = all(backend is None or backend.computes for backend in backends)
        return self._plan.level or ("challenge" if are_nodes else "sample")

    def run(
        self, stop: threading.Event, is_busy: Callable[[], bool], healing_only: bool = False
    ) -> None:
        """Returns once `stop` is set."""
        pace, world = Pace(self._plan.rate, stop, is_busy), self._volume.world
        due_at = world.monotonic() + max(self._plan.first_delay_s, self._rest_left_s())
        while True:
            wait_s = TICK_S
            try:
                # A writer that has been superseded no longer knows what should be where.
                if self._is_alone or not self._volume.admission.closed:
                    if self._has_returned():
                        _log_findings(self.scrub(pace, "signatures"))
                    wait_s = 0 if self.heal(pace) else TICK_S
                    if not healing_only and world.monotonic() >= due_at:
                        _log_findings(self.scrub(pace))
                        due_at = world.monotonic() + self._interval_s()
            except Cancelled:
                return
            except StrewfsError as error:
                if not stop.is_set():
                    log.error("scrubbing failed, and will be tried again: %s", error)
                wait_s = _AFTER_FAILURE_S
            if stop.wait(wait_s):
                return

    def heal(self, pace: Pace) -> bool:
        """One round of healing what the volume has noted. True if anything was repaired."""
        method = self._method("signatures", None, self._costly())
        if (report := self._healer.step(method, pace, name_files=self._is_alone)) is None:
            return False
        _log_findings(report)
        self._plan.on_report(report, False)
        return any(finding.repaired for finding in report.damaged)

    def scrub(self, pace: Pace, level: str | None = None) -> Report:
        """One pass with repair, or the rest of one that was stopped."""
        volume, shard, level = self._volume, self._plan.shard, level or self.level
        structure.catch_up(volume)
        recall_damage(volume)
        with self._file.edit() as ledger:
            secret, track = sampling.secret_of(ledger, volume.world.random), ledger.track(shard)
            cursor = track.cursors.get(level) or Cursor(sampling.begin_turn(volume, track, level))
            is_sparing = 0 <= self._now_s() - track.costly_s < self._plan.costly_interval_s
        sample = Sample(secret, cursor.turn) if level == "sample" else None
        spared = self._costly() if is_sparing else set()
        # The service's first report counts the opening too.
        tally = Tally(volume, None if self._is_alone and not self._has_reported else costs(volume))
        if cursor.after_id:
            tally.notes.append("this pass was resumed, and the report covers only its remainder")
        asked = [member for member in volume.backend_set.online() if member not in spared]
        structure.reread_labels(volume, asked)
        tally.findings += structure.check_labels(volume, repair=True)
        if self._is_alone and shard[0] == 0:
            tally.findings += structure.check_catalog(volume)
        cursor = self._sweep(self._method(level, sample, spared), cursor, tally, pace)
        with self._file.edit() as ledger:
            track = ledger.track(shard)
            track.cursors.pop(level, None)
            track.costly_s = track.costly_s if is_sparing else self._now_s()
            sampling.end_turn(track, level, cursor, self._now_s())
            ledger.forget_freed(volume.catalog.storage.has_stripe)
        report = tally.report(level, True, sample.promise if sample else None, self._is_alone)
        self._has_reported = True
        if self._is_alone:
            self._healer.put_off(volume.damage.stripes())
        log.info(
            "checked %s at level %s, reading %s: %d findings, of which %d are left",
            *(size_text(report.stored_bytes), level, size_text(report.bytes_read)),
            *(len(report.damaged), len(report.unrepaired)),
        )
        self._plan.on_report(report, True)
        return report

    def _sweep(self, method: Method, cursor: Cursor, tally: Tally, pace: Pace) -> Cursor:
        clock = self._volume.world.monotonic
        inspection = Inspection(self._volume, method, tally, self._file, pace.stop)
        saved_at, told_at, told = clock(), clock(), 0
        try:
            for batch, cost_bytes in self._batches(inspection, method, cursor.after_id):
                pace.begin()
                inspection.look(batch)
                inspection.recheck_suspects()
                has_gaps = cursor.has_gaps or tally.has_gaps
                cursor = replace(cursor, after_id=batch[-1].keyed.stripe.id, has_gaps=has_gaps)
                if clock() - saved_at > _SAVE_S:
                    saved_at = clock()
                    self._save(method.level, cursor)
                if tally.finding_count > told and clock() - told_at > _INTERIM_S:
                    told_at, told = clock(), tally.finding_count
                    self._plan.on_interim(tally.report(method.level, True, None, self._is_alone))
                pace.pay(cost_bytes)
                if not self._is_alone:
                    self.heal(pace)
        finally:
            self._save(method.level, cursor)
        return cursor

    def _batches(
        self, inspection: Inspection, method: Method, after_id: int
    ) -> Iterator[tuple[list[StripeRow], int]]:
        """About a second's work each. A pass ends at the stripe that was newest when it began."""
        last_id = newest_stripe_id(self._volume.catalog.database)
        batch, cost_bytes = list[StripeRow](), 0
        for row in inspection.stripes(after_id):
            if row.keyed.stripe.id > last_id:
                break
            if sampling.in_shard(row.keyed.stripe.id, self._plan.shard):
                batch.append(row)
                cost_bytes += _cost_bytes(row.keyed.stripe, method)
            if len(batch) == inspection.batch_size or 0 < self._plan.rate <= cost_bytes:
                yield batch, cost_bytes
                batch, cost_bytes = [], 0
        if batch:
            yield batch, cost_bytes

    def _method(self, level: str, sample: Sample | None, spared: set[Member]) -> Method:
        if self._is_alone:
            return Method(level, True, sample, spared)
        return Method(level, True, sample, spared, lanes=2, window_bytes=26 << 20)

    def _costly(self) -> set[Member]:
        """Sparing them must leave enough to check."""
        costly = {member for member in self._volume.backend_set.members if member.costly}
        return costly if len(costly) <= self._volume.settings.layout.spare else set()

    def _has_returned(self) -> bool:
        """Whether a backend is back. A mount watches for that itself, and notes what it owes."""
        backend_set, now = self._volume.backend_set, self._volume.world.monotonic()
        if not self._is_alone or now - self._probed_at < _PROBE_S:
            return False
        self._probed_at, before = now, set(backend_set.online())
        backend_set.probe()
        return not before.issuperset(backend_set.online())

    def _interval_s(self) -> float:
        if self._plan.interval_s is not None:
            return self._plan.interval_s
        return 6 * HOUR_S * (28 if self.level in ("challenge", "full") else 1)

    def _rest_left_s(self) -> float:
        """A mount keeps the spacing of passes across restarts; the service starts at once."""
        track = self._file.read().track(self._plan.shard)
        if self._is_alone or self.level in track.cursors:
            return 0
        rested_s = max(0, self._now_s() - track.completed_s.get(self.level, 0))
        return self._interval_s() - rested_s

    def _save(self, level: str, cursor: Cursor) -> None:
        with self._file.edit() as ledger:
            ledger.track(self._plan.shard).cursors[level] = cursor

    def _now_s(self) -> float:
        return self._volume.world.now_ns() / 1e9


def _cost_bytes(stripe: Stripe, method: Method) -> int:
    if method.level in ("challenge", "full"):
        read_bytes = stripe.fragment_bytes
    else:
        rows = len(method.sample.rows(stripe)) if method.sample else 0
        read_bytes = stripe.payload_offset + min(rows * CELL_BYTES, stripe.payload_bytes)
    return max(read_bytes, _SEEK_BYTES) * stripe.layout.width


def _log_findings(report: Report) -> None:
    for found in report.damaged[:_LOGGED_FINDINGS]:
        level, outcome = (
            (logging.WARNING, "repaired") if found.repaired else (logging.ERROR, "left")
        )
        log.log(level, "%s: %s %s %s", outcome, found.backend, found.object, found.problem)
    if len(report.damaged) > _LOGGED_FINDINGS:
        log.warning("and %d more findings", len(report.damaged) - _LOGGED_FINDINGS)
    for path in report.files_lost[:_LOGGED_FINDINGS]:
        log.error("cannot be recovered: %s", path)
