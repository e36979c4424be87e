"""The scrubber's work, as blocking steps. `service` says when to take them."""

import logging
import threading
from collections.abc import Collection
from functools import partial

from dispersal.assembly.volume import Volume
from dispersal.local.jobs import RunningJob
from dispersal.members.member import Member
from verify.batch_requests import LANES, computes
from verify.ledger import LedgerFile, Track
from verify.passes import structure
from verify.passes.inspection import Method
from verify.passes.one_pass import Pass, Scope
from verify.passes.sampling import WHOLE
from verify.passes.tally import Tally, costs
from verify.repair.stripe_repairer import StripeRepairer
from verify.report import Report
from verify.scrubbing import budget
from verify.scrubbing.budget import DAY_S, NO_LIMIT, Meter
from verify.scrubbing.healer import Healer
from verify.scrubbing.outlook import schedule_of
from verify.scrubbing.schedule import Choices, Schedule

log = logging.getLogger(__name__)

# The catalog's counts are checked by reading all of it.
_CATALOG_INTERVAL_S = 7 * DAY_S
# A pass is not begun or taken up again for less than this part of a budget.
_WORTHWHILE_SHARE = 0.1
_LOGGED_FINDINGS = 20


class ScrubPass:
    """A pass under way, with its job and its spending. Always `close` it."""

    def __init__(
        self,
        volume: Volume,
        scope: Scope,
        tally: Tally,
        file: LedgerFile,
        meter: Meter,
        stop: threading.Event,
    ) -> None:
        self._volume, self._scope, self._tally = volume, scope, tally
        self._file, self._meter = file, meter
        self._job = RunningJob(volume.state.directory, "scrub")
        repairer = partial(StripeRepairer, volume.damage)
        self._pass = Pass(volume, scope, tally, file, repairer, self._job, stop, meter.admit)

    @property
    def is_held(self) -> bool:
        """It has used up a budget before its end."""
        return self._pass.is_held

    @property
    def finding_count(self) -> int:
        return self._tally.finding_count

    def step(self) -> int | None:
        try:
            return self._pass.step()
        finally:
            if self._meter.is_limited:
                with self._file.edit() as ledger:
                    now_s = self._volume.world.now_ns() / 1e9
                    self._meter.save(ledger.track(self._scope.shard), now_s)

    def report(self) -> Report:
        return self._pass.report()

    def finish(self) -> Report:
        return self._pass.finish()

    def close(self) -> None:
        self._job.close()
        self._pass.close()


class Scrubber:
    """On a writer's volume it leaves out all that reads the whole catalog."""

    def __init__(
        self,
        volume: Volume,
        choices: Choices = Choices(),  # noqa: B008
        shard: tuple[int, int] = WHOLE,
        stop: threading.Event | None = None,
    ) -> None:
        self._volume = volume
        self._choices = choices
        self._shard = shard
        self._stop = stop or threading.Event()
        self._file = LedgerFile(volume.state.directory, volume.world)
        self._healer = Healer(volume, self._file, shard, self._stop)
        self._is_alone = volume.writer is None
        self._lanes, self._window_bytes = (
            (LANES, Method.window_bytes) if self._is_alone else (2, 26 << 20)
        )
        self._catalog_due_at: float | None = None

    def schedule(self) -> Schedule:
        return schedule_of(self._volume, self._choices)

    def rest_left_s(self, schedule: Schedule) -> float:
        """A mount keeps the spacing of passes across restarts; the service starts at once."""
        track = self._track()
        if self._is_alone or any(key.startswith(schedule.level) for key in track.cursors):
            return 0
        rested_s = max(0, self._now_s() - track.completed_s.get(schedule.level, 0))
        return schedule.interval_s - rested_s

    def heal(self) -> Report | None:
        """One round of healing what the volume has noted. None if there is nothing new to tell."""
        members = self._volume.backend_set.members
        costly = {member for member in members if member.costly}
        spared = costly if len(costly) <= self._volume.configuration.layout.spare else set()
        method = Method("signatures", None, spared, self._lanes, self._window_bytes)
        if (report := self._healer.step(method, name_files=self._is_alone)) is not None:
            log_findings(report)
        return report

    def begin(self, schedule: Schedule, *, on_budget: bool = True) -> ScrubPass | None:
        """A pass with repair, or the rest of one. None if budgets leave no backend to ask."""
        volume, level = self._volume, schedule.level
        spared = self._spared(schedule) if on_budget else self._costly_at_rest(schedule)
        asked = [member for member in volume.backend_set.members if member not in spared]
        if not asked:
            return None
        limits = {member.slot: schedule.shares[member.slot].limit for member in asked}
        limits = {slot: each for slot, each in limits.items() if on_budget and each != NO_LIMIT}
        nodes = {member.slot for member in asked if computes(member)}
        with self._file.edit() as ledger:
            track = ledger.track(self._shard, self._now_s())
            meter = Meter(level, limits, nodes, track, self._now_s())
            if not meter.charge(dict.fromkeys(limits, budget.OPENING)):
                return None
            # A look at the tables after an outage must not put off the pass that is due.
            begins_anew = level not in track.cursors and (on_budget or level != "signatures")
            if begins_anew and schedule.rationed.intersection(member.slot for member in asked):
                track.rationed_s = self._now_s()
        structure.catch_up(volume)
        # The service's first report counts the opening too.
        is_first, now = self._is_alone and self._catalog_due_at is None, volume.world.monotonic()
        tally = Tally(volume, None if is_first else costs(volume))
        if checks_catalog := self._is_alone and (is_first or now >= (self._catalog_due_at or 0)):
            self._catalog_due_at = now + _CATALOG_INTERVAL_S
        # The backend set knows labels as they were on opening, which may be long ago.
        volume.backend_set.probe([member for member in asked if member.online])
        scope = Scope(
            level,
            self._shard,
            spared,
            is_background=True,
            checks_catalog=checks_catalog and self._shard[0] == 0,
            names_files=self._is_alone,
            step_bytes=schedule.rate,
            lanes=self._lanes,
            window_bytes=self._window_bytes,
        )
        return ScrubPass(volume, scope, tally, self._file, meter, self._stop)

    def close(self) -> None:
        self._healer.close_job()

    def finish(self, begun: ScrubPass) -> Report:
        report = begun.finish()
        if self._is_alone:
            self._healer.put_off(self._volume.damage.stripes())
        log.info("%s", report.summary)
        return report

    def _spared(self, schedule: Schedule) -> Collection[Member]:
        track, now_s = self._track(), self._now_s()
        slots = schedule.rationed - schedule.barred
        is_due = schedule.level in track.cursors or self._have_rested(schedule)
        for slot in slots:
            share, spent = schedule.shares[slot], budget.spent_lately(track, slot, now_s)
            wanted = min(_WORTHWHILE_SHARE, share.per_pass.share_of(share.limit))
            is_due = is_due and spent.share_of(share.limit) + wanted <= 1
        left_out = schedule.barred if is_due else schedule.rationed
        return {member for member in self._volume.backend_set.members if member.slot in left_out}

    def _costly_at_rest(self, schedule: Schedule) -> Collection[Member]:
        costly = {member for member in self._volume.backend_set.members if member.costly}
        is_few = len(costly) <= self._volume.configuration.layout.spare
        return costly if is_few and not self._have_rested(schedule) else set()

    def _have_rested(self, schedule: Schedule) -> bool:
        return self._now_s() - self._track().rationed_s >= schedule.rationed_spacing_s

    def _track(self) -> Track:
        return self._file.read().track(self._shard, self._now_s())

    def _now_s(self) -> float:
        return self._volume.world.now_ns() / 1e9


def log_findings(report: Report) -> None:
    for found in report.damaged[:_LOGGED_FINDINGS]:
        level, outcome = (
            (logging.WARNING, "repaired") if found.repaired else (logging.ERROR, "left")
        )
        log.log(level, "%s: %s %s %s", outcome, found.backend, found.object, found.problem)
    if len(report.damaged) > _LOGGED_FINDINGS:
        log.warning("and %d more findings", len(report.damaged) - _LOGGED_FINDINGS)
    for found in report.denied:
        log.error("not checked: %s %s", found.backend, found.problem)
    for path in report.files_lost[:_LOGGED_FINDINGS]:
        log.error("cannot be recovered: %s", path)
