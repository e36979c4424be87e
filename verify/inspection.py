"""One pass over stripes: a first look at each, and a second look and repair where that is due."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial

from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.catalog.storage import StripeRow
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import Stripe
from dispersal.members.member import PARALLEL_REQUESTS, Member
from verify import structure
from verify.ledger import MAX_REMEMBERED, DamageRecord, LedgerFile
from verify.repair.stripe_repairer import StripeRepairer
from verify.sampling import Sample
from verify.stripes.batch_requests import BatchRequests
from verify.stripes.screen import BY_CHALLENGE, Subject, interrogate, screen
from verify.stripes.verdict import LIE, MISSING, Verdict
from verify.tally import Tally

_BATCH = 128
# Challenges fold, so that more stripes at a time cost less.
_CHALLENGE_BATCH = 512
_NOTED = "an earlier read or check"
_CHEAT = "answers challenges wrongly, though it gives the right bytes when read"


@dataclass(frozen=True)
class Method:
    level: str
    repair: bool = False
    sample: Sample | None = None
    # Backends to leave out, unless an examination cannot do without them.
    spared: Collection[Member] = ()
    standbys: Mapping[int, Member] = field(default_factory=dict)
    # Requests in flight for each backend, and bytes of whole stripes in memory.
    lanes: int = PARALLEL_REQUESTS // 2
    window_bytes: int = 100 << 20


class Inspection:
    def __init__(
        self,
        volume: Volume,
        method: Method,
        tally: Tally,
        ledger: LedgerFile,
        stop: threading.Event | None = None,
    ) -> None:
        self.batch_size = _CHALLENGE_BATCH if method.level == "challenge" else _BATCH
        self._volume = volume
        self._method = method
        self._tally = tally
        self._ledger = ledger
        self._requests = BatchRequests(volume.backend_set, stop, method.lanes)
        self._repairer = StripeRepairer(volume, self._requests, method.standbys)
        self._suspects: dict[int, Verdict] = {}

    def stripes(self, after_id: int = 0) -> Iterator[StripeRow]:
        """All but those that the writer is still sending."""
        rows = self._volume.catalog.storage.stripes(after_id)
        return (row for row in rows if not self._is_pending(row.keyed.stripe.id))

    def look(
        self, rows: Sequence[StripeRow], advance: Callable[[int], None] = lambda stored_bytes: None
    ) -> None:
        """What looks wrong, or is already noted as damage, waits for `recheck_suspects`."""
        verdicts: Iterable[Verdict]
        if self._method.level == "full":
            verdicts = self._examine(rows, repair=False)
        elif self._method.level == "challenge":
            verdicts = self._interrogate(rows)
        else:
            verdicts = screen(self._requests, [self._subject(row, sampled=True) for row in rows])
        for verdict in verdicts:
            if verdict.is_suspect or self._is_noted(verdict):
                self._suspects[verdict.stripe.id] = verdict
            else:
                self._tally.add(verdict)
            advance(verdict.stripe.stored_bytes)

    def suspect(self, stripe: Stripe) -> None:
        """Have `recheck_suspects` examine a stripe noted as damaged, without a first look."""
        if not self._is_pending(stripe.id):
            noted = self._volume.damage.of(stripe.id)
            self._suspects[stripe.id] = Verdict(stripe, doubt=_NOTED, accused=noted)

    def recheck_suspects(
        self, progress: Progress = no_progress, catalog_first: bool = False
    ) -> None:
        """Look at the suspects again, the most endangered first, and repair them if asked to.

        A fragment is deleted only after the commit that frees it. So whatever is still in the
        catalog after a later refresh was truly wrong when it was looked at.
        """
        if not self._suspects:
            return
        structure.catch_up(self._volume)
        excused_id = self._excused_commit()
        first, self._suspects = self._suspects, {}
        for verdict in first.values():
            if verdict.margin < 0 and self._row(verdict.stripe.id):
                self._volume.damage.note(verdict.stripe, verdict.faults)
        queue = sorted(
            first.values(), key=lambda v: (not (catalog_first and v.stripe.is_commit), v.margin)
        )
        task = "repairing" if self._method.repair else "looking again"
        done, total = 0, sum(verdict.stripe.stored_bytes for verdict in queue)
        for start in range(0, len(queue), _BATCH):
            second = []
            for verdict in self._look_again(queue[start : start + _BATCH]):
                second.append(_explained(first[verdict.stripe.id], verdict))
                done += verdict.stripe.stored_bytes
                progress(task, done, total)
            self._conclude(self._with_cheats(first, second), excused_id)

    def _look_again(self, suspects: Sequence[Verdict]) -> Iterator[Verdict]:
        deep, shallow = list[StripeRow](), list[StripeRow]()
        for verdict in suspects:
            if row := self._row(verdict.stripe.id):
                is_deep = self._method.repair or verdict.needs_examining or self._is_noted(verdict)
                (deep if is_deep else shallow).append(row)
        yield from self._examine(deep, self._method.repair)
        again = screen(self._requests, [self._subject(row) for row in shallow])
        yield from (verdict for verdict in again if not verdict.needs_examining)
        worse = [
            row for row, verdict in zip(shallow, again, strict=True) if verdict.needs_examining
        ]
        yield from self._examine(worse, repair=False)

    def _with_cheats(self, first: Mapping[int, Verdict], second: list[Verdict]) -> list[Verdict]:
        """A node that fails a second challenge over bytes that are sound does not compute."""
        cleared = {
            verdict.stripe.id: verdict
            for verdict in second
            if first[verdict.stripe.id].doubt == BY_CHALLENGE and not verdict.is_suspect
        }
        rows = [row for stripe_id in cleared if (row := self._row(stripe_id))]
        caught = {
            again.stripe.id: replace(
                cleared[again.stripe.id],
                faults=dict.fromkeys(again.accused, _CHEAT),
                doubt="" if again.accused else f"has a fragment that {_CHEAT}",
            )
            for again in (self._interrogate(rows) if rows else ())
            if again.doubt
        }
        return [caught.get(verdict.stripe.id, verdict) for verdict in second]

    def _conclude(self, verdicts: Sequence[Verdict], excused_id: int) -> None:
        structure.catch_up(self._volume)
        storage = self._volume.catalog.storage
        with self._ledger.edit() as ledger:
            for verdict in verdicts:
                stripe_id = verdict.stripe.id
                if not storage.has_stripe(stripe_id):
                    continue
                if stripe_id == excused_id and verdict.margin >= 0:
                    verdict = self._excuse(verdict)
                self._tally.add(verdict)
                record = self._note(verdict)
                if record is None:
                    ledger.damage_records.pop(stripe_id, None)
                elif record.lost or len(ledger.damage_records) < MAX_REMEMBERED:
                    ledger.damage_records[stripe_id] = record

    def _note(self, verdict: Verdict) -> DamageRecord | None:
        """Tell the volume what is left, and return what is worth remembering."""
        damage, stripe = self._volume.damage, verdict.stripe
        by_slot = self._volume.backend_set.by_slot
        owed = {i for i in damage.of(stripe.id) & verdict.away if stripe.placement[i] in by_slot}
        left = (verdict.faults.keys() - verdict.repaired) | owed
        # Where the fragments disagree, nothing that is read from them should be reused.
        lost = verdict.is_lost or bool(verdict.doubt)
        if verdict.examined and not lost:
            damage.clear(stripe.id)
        damage.note(stripe, left, lost=lost)
        return DamageRecord(tuple(sorted(left)), lost) if left or lost else None

    def _excused_commit(self) -> int:
        """The newest commit, if its writer may be sending it or may have died doing so."""
        head_id = self._volume.catalog.position.commit_id
        is_excused = head_id in self._suspects and structure.is_unfinished(self._volume)
        return head_id if is_excused else 0

    def _excuse(self, verdict: Verdict) -> Verdict:
        faults = {index: fault for index, fault in verdict.faults.items() if fault != MISSING}
        if absent := verdict.faults.keys() - faults.keys():
            self._tally.notes.append(
                f"the newest commit lacked {len(absent)} of its fragments, as it does while it "
                "is being written or after a crash"
                + ("; they have been written" if absent <= verdict.repaired else "")
            )
        return replace(verdict, faults=faults)

    def _examine(self, rows: Iterable[StripeRow], repair: bool) -> Iterator[Verdict]:
        """In order, with as many under way as the window allows."""
        runner = self._volume.world.runner("examine", self._method.lanes)
        flying: deque[tuple[int, Future[Verdict]]] = deque()
        try:
            for row in rows:
                size = row.keyed.stripe.stored_bytes
                while flying and (
                    len(flying) > self._method.lanes
                    or size + sum(each for each, _ in flying) > self._method.window_bytes
                ):
                    yield flying.popleft()[1].result()
                flying.append((size, runner.submit(partial(self._examine_one, row, repair))))
            while flying:
                yield flying.popleft()[1].result()
        finally:
            for _, future in flying:
                future.cancel()
            runner.close()

    def _examine_one(self, row: StripeRow, repair: bool) -> Verdict:
        stripe = row.keyed.stripe
        examine = partial(
            self._repairer.examine, row, repair=repair, decrypt=self._method.level == "full"
        )
        everyone, noted = self._online(stripe), self._volume.damage.of(stripe.id)
        cheap = {i: m for i, m in everyone.items() if i in noted or m not in self._method.spared}
        # Under perfect secrecy a share to spare is what keeps the data from being formed.
        if len(cheap.keys() - noted) < stripe.layout.needed + (stripe.layout.secrecy == "perfect"):
            cheap = everyone
        verdict = examine(cheap)
        if cheap != everyone and (verdict.is_lost or verdict.doubt or verdict.margin < 0):
            again = examine(self._online(stripe))
            mended = {index: verdict.faults[index] for index in verdict.repaired}
            repaired = verdict.repaired | again.repaired
            return replace(again, faults=mended | dict(again.faults), repaired=repaired)
        return verdict

    def _interrogate(self, rows: Sequence[StripeRow]) -> list[Verdict]:
        subjects = [self._subject(row) for row in rows]
        return interrogate(self._volume.backend_set, subjects, self._volume.world.random)

    def _subject(self, row: StripeRow, sampled: bool = False) -> Subject:
        stripe, method = row.keyed.stripe, self._method
        holders = {i: m for i, m in self._online(stripe).items() if m not in method.spared}
        rows = method.sample.rows(stripe) if sampled and method.sample else ()
        return Subject(Coder(row.keyed, self._volume.backend_set.master), holders, rows)

    def _online(self, stripe: Stripe) -> dict[int, Member]:
        return {i: m for i, m in self._volume.reader.holders(stripe).items() if m.online}

    def _row(self, stripe_id: int) -> StripeRow | None:
        return self._volume.catalog.storage.stripe(stripe_id)

    def _is_noted(self, verdict: Verdict) -> bool:
        """Whether something is noted against the stripe that this look does not account for."""
        damage, stripe_id = self._volume.damage, verdict.stripe.id
        unexplained = damage.of(stripe_id).difference(verdict.away, verdict.faults)
        return bool(unexplained) or damage.is_untrustworthy(stripe_id)

    def _is_pending(self, stripe_id: int) -> bool:
        writer = self._volume.writer
        return writer is not None and writer.is_pending(stripe_id)


def _explained(first: Verdict, second: Verdict) -> Verdict:
    """Keep what the first look covered, and say how a liar was found."""
    faults = dict(second.faults)
    for index in (index for index, fault in faults.items() if fault == LIE):
        if first.examined or not first.doubt or first.doubt == _NOTED:
            how = "found by digests"
        elif index in first.accused:
            how = f"located by {first.doubt}, and confirmed by digests"
        else:
            how = f"{first.doubt} could not say who was wrong, and digests settled it"
        faults[index] = f"{LIE} ({how})"
    checked_bytes = max(first.checked_bytes, second.checked_bytes)
    return replace(second, faults=faults, checked_bytes=checked_bytes)
