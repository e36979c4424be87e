"""Promptly healing what an open volume has noted as damaged or owed."""

import threading
from dataclasses import dataclass
from itertools import islice

from backends.safeguard import safeguard
from dispersal.assembly.volume import Volume
from dispersal.fragments.fragment import Stripe
from dispersal.local.jobs import RunningJob, running_jobs
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.ledger import LedgerFile, ledger_version, recall_damage
from verify.outages import is_being_rebuilt
from verify.passes import structure
from verify.passes.inspection import Inspection, Method
from verify.passes.recorder import Recorder
from verify.passes.sampling import in_shard
from verify.passes.tally import Tally, costs
from verify.repair.stripe_repairer import StripeRepairer
from verify.report import Report

FIRST_RETRY_S = 30.0
LAST_RETRY_S = 6 * 3600.0
_ROUND_STRIPES = 32
# While a backend is away much is owed and nothing can be done, so the list is read less often.
_STRIPES_PER_IDLE_S = 200


@dataclass(frozen=True, slots=True)
class _Attempt:
    """A stripe is tried again when its time comes, or sooner if these facts change."""

    indices: frozenset[int]
    ready: frozenset[Member]
    delay_s: float
    retry_at: float


class Healer:
    def __init__(
        self, volume: Volume, ledger: LedgerFile, shard: tuple[int, int], stop: threading.Event
    ) -> None:
        self._stop = stop
        self._volume = volume
        self._ledger = ledger
        self._shard = shard
        self._attempts: dict[int, _Attempt] = {}
        self._version = (0, 0)
        self._remembered = set[int]()
        self._ready = frozenset[Member]()
        self._quiet_until = self._labels_at = 0.0
        # One job spans the rounds, until nothing more is due.
        self._job = RunningJob(volume.state.directory, "repair")
        self._healed_bytes = self._owed_bytes = 0

    @safeguard("healing")
    def step(self, method: Method, name_files: bool) -> Report | None:
        """One round, the most endangered first. None if it has nothing new to tell.

        It makes no request while nothing is noted.
        """
        volume = self._volume
        self._follow_ledger()
        due, labels_due = self._due(), self._labels_due()
        if not due:
            self.close_job()
        if not (due or labels_due):
            return None
        tally = Tally(volume, costs(volume))
        recorder = Recorder(volume, tally, self._ledger)
        if labels_due:
            recorder.labels(structure.check_labels(volume, repair=True))
        requests = BatchRequests(volume.backend_set.failed, self._stop, method.lanes)
        repairer = StripeRepairer(volume.damage, requests)
        inspection = Inspection(volume, method, requests, repairer, recorder)
        is_news = any(stripe.id not in self._attempts for stripe in due)
        for stripe in due:
            inspection.suspect(stripe)
        try:
            inspection.recheck_suspects(self._show_progress)
        except BaseException:
            self.close_job()
            raise
        finally:
            self.put_off(due)
        report = tally.report(method.level, True, None, name_files)
        return report if is_news or any(found.repaired for found in report.damaged) else None

    def close_job(self) -> None:
        self._job.close()
        self._healed_bytes = 0

    def _show_progress(self, step: str, done_bytes: int, round_bytes: int) -> None:
        self._job(step, self._healed_bytes + done_bytes, self._healed_bytes + self._owed_bytes)
        if done_bytes == round_bytes:
            self._healed_bytes += round_bytes

    def _follow_ledger(self) -> None:
        """What another process has found needs healing, and what it has healed a second look."""
        if (version := ledger_version(self._volume.state.directory)) != self._version:
            self._version, damage_records = version, set(self._ledger.read().damage_records)
            for stripe_id in self._remembered - damage_records:
                self._attempts.pop(stripe_id, None)
            self._remembered, self._quiet_until = damage_records, 0.0
            recall_damage(self._volume)

    def _labels_due(self) -> bool:
        now = self._volume.world.monotonic()
        if now < self._labels_at or not any(member.label_fault for member in self._ready):
            return False
        self._labels_at = now + 10 * FIRST_RETRY_S
        return True

    def _due(self) -> list[Stripe]:
        volume, now, ready = self._volume, self._volume.world.monotonic(), self._ready_members()
        if ready == self._ready and now < self._quiet_until:
            return []
        self._ready, noted = ready, volume.damage.stripes()
        self._owed_bytes = sum(stripe.stored_bytes for stripe in noted)
        self._attempts = {s.id: self._attempts[s.id] for s in noted if s.id in self._attempts}
        due = list(
            islice((stripe for stripe in noted if self._is_due(stripe, now)), _ROUND_STRIPES)
        )
        self._quiet_until = now if due else now + len(noted) // _STRIPES_PER_IDLE_S
        return due

    def _ready_members(self) -> frozenset[Member]:
        """Repair needs no lease, but a writer knows best whether a backend takes writes."""
        backend_set = self._volume.backend_set
        ready = frozenset(backend_set.writable() if self._volume.writer else backend_set.online())
        # A running `backend replace` fills its backend at the rate that it was given.
        new = {member for member in ready if is_being_rebuilt(backend_set, member)}
        if new and any(job.task == "rebuild" for job in running_jobs(self._volume.state.directory)):
            return ready - new
        return ready

    def _is_due(self, stripe: Stripe, now: float) -> bool:
        damage, by_slot = self._volume.damage, self._volume.backend_set.by_slot
        indices = damage.of(stripe.id)
        holders = [by_slot.get(stripe.placement[index]) for index in indices]
        is_waiting = bool(holders) and all(m and m not in self._ready for m in holders)
        if is_waiting or not in_shard(stripe.id, self._shard):
            return False
        last = self._attempts.get(stripe.id)
        if last is None:
            return True
        return now >= last.retry_at or indices != last.indices or not self._ready <= last.ready

    def put_off(self, tried: list[Stripe]) -> None:
        """Those that are still damaged get a rest, which grows with each attempt."""
        volume, now, ready = self._volume, self._volume.world.monotonic(), self._ready_members()
        for stripe in tried:
            last = self._attempts.pop(stripe.id, None)
            # A checkpoint's stripes enter the catalog a moment after they are written.
            is_old = last is not None and now >= last.retry_at
            if is_old and not volume.catalog.storage.has_stripe(stripe.id):
                volume.damage.clear(stripe.id)
            indices = volume.damage.of(stripe.id)
            if indices or volume.damage.is_untrustworthy(stripe.id):
                delay_s = min(LAST_RETRY_S, 4 * last.delay_s) if last else FIRST_RETRY_S
                self._attempts[stripe.id] = _Attempt(indices, ready, delay_s, now + delay_s)
