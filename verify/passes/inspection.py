"""A first look at each stripe, and a second look and repair where that is due."""

from collections import deque
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Protocol, TypeAlias

from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.catalog.storage import StripeRow
from dispersal.fragments.fragment import Stripe
from dispersal.members.member import Member
from verify.batch_requests import LANES, BatchRequests
from verify.fragments.fault import Fault
from verify.passes import structure
from verify.passes.recorder import Recorder
from verify.passes.sampling import Sample
from verify.stripes import reconciling
from verify.stripes.agreement import AgreementChecker
from verify.stripes.examiner import Examination, Examiner
from verify.stripes.first_look import FirstLook
from verify.stripes.subject import Subject
from verify.stripes.verdict import Doubt, Verdict

BATCH_STRIPES = 128

# By stripe id and index, the backend on which a fragment lies by mistake.
Strays: TypeAlias = Mapping[int, Mapping[int, Member]]


class Repairer(Protocol):
    def repair(self, examination: Examination, strays: Mapping[int, Member]) -> Verdict: ...


@dataclass(frozen=True)
class Method:
    level: str
    sample: Sample | None = None
    # Backends to leave out, unless an examination cannot do without them.
    spared: Collection[Member] = ()
    # Stripes under examination at once, and the bytes that they may take in memory.
    lanes: int = LANES
    window_bytes: int = 100 << 20


class Inspection:
    """Without a `repairer` it writes nothing to any backend."""

    def __init__(
        self,
        volume: Volume,
        method: Method,
        requests: BatchRequests,
        repairer: Repairer | None,
        recorder: Recorder,
    ) -> None:
        self._volume = volume
        self._method = method
        self._repairer = repairer
        self._recorder = recorder
        self._first_look = FirstLook(requests, volume.world.random)
        self._examiner = Examiner(volume, requests, decrypt=method.level == "full")
        self._agreements = AgreementChecker(requests)
        self._suspects: dict[int, Verdict] = {}

    @property
    def suspect_count(self) -> int:
        return len(self._suspects)

    @property
    def lacks_too_much(self) -> bool:
        """Some suspect cannot be rebuilt, unless its missing fragments turn up elsewhere."""
        suspects = self._suspects.values()
        return any(each.margin < 0 and Fault.MISSING in each.faults.values() for each in suspects)

    def notes(self) -> Iterator[str]:
        return self._first_look.notes()

    def stripes(self, after_id: int = 0) -> Iterator[StripeRow]:
        """All but those that the writer is still sending."""
        rows = self._volume.catalog.storage.stripes(after_id)
        return (row for row in rows if not self._is_pending(row.keyed.stripe.id))

    def look(
        self,
        rows: Sequence[StripeRow],
        advance: Callable[[int], None],
        with_strays: Container[int] = (),
    ) -> None:
        """What looks wrong, or is already noted as damage, waits for `recheck_suspects`."""
        verdicts: Iterable[Verdict]
        if self._method.level == "full":
            verdicts = self._side_by_side(rows, self._examine_first)
        else:
            subjects = [self._subject(row, self._method.sample) for row in rows]
            verdicts = self._first_look.at(self._method.level, subjects)
        cleared = []
        for verdict in verdicts:
            if verdict.is_suspect or self._is_noted(verdict) or verdict.stripe.id in with_strays:
                self._suspects[verdict.stripe.id] = verdict
            else:
                cleared.append(verdict)
            advance(verdict.stripe.stored_bytes)
        self._recorder.cleared(cleared)

    def suspect(self, stripe: Stripe) -> None:
        """Have `recheck_suspects` examine a stripe noted as damaged, without a first look."""
        if not self._is_pending(stripe.id):
            noted = self._volume.damage.of(stripe.id)
            self._suspects[stripe.id] = Verdict(stripe, doubt=Doubt.NOTED, accused=noted)

    def recheck_suspects(
        self, progress: Progress = no_progress, strays: Strays | None = None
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
        queue = sorted(first.values(), key=lambda verdict: verdict.margin)
        step = "repairing" if self._repairer else "looking again"
        done, total = 0, sum(verdict.stripe.stored_bytes for verdict in queue)
        for start in range(0, len(queue), BATCH_STRIPES):
            second = []
            try:
                for verdict in self._look_again(queue[start : start + BATCH_STRIPES], strays or {}):
                    second.append(verdict)
                    done += verdict.stripe.stored_bytes
                    progress(step, done, total)
                second = self._reconciled(first, second)
                structure.catch_up(self._volume)
            except BaseException:
                # What has been repaired must be counted, even if the work is cancelled.
                self._recorder.rechecked([each for each in second if each.repaired], excused_id)
                raise
            self._recorder.rechecked(second, excused_id)

    def _look_again(self, suspects: Sequence[Verdict], strays: Strays) -> Iterator[Verdict]:
        first = {verdict.stripe.id: verdict for verdict in suspects}
        deep, shallow = list[StripeRow](), list[StripeRow]()
        for verdict in suspects:
            if row := self._row(verdict.stripe.id):
                is_deep = self._repairer or verdict.needs_examining or self._is_noted(verdict)
                (deep if is_deep else shallow).append(row)
        tables = self._first_look.at("signatures", [self._subject(row) for row in shallow])
        for row, verdict in zip(shallow, tables, strict=True):
            # A sound table is no reason to forgive a node that would not answer for the payload.
            has_recanted = reconciling.recanted(first[verdict.stripe.id], verdict)
            if verdict.needs_examining or has_recanted:
                deep.append(row)
            else:
                yield verdict

        def examine(row: StripeRow) -> Verdict:
            stripe_id = row.keyed.stripe.id
            return self._examine_again(row, first[stripe_id], strays.get(stripe_id, {}))

        yield from self._side_by_side(deep, examine)

    def _reconciled(self, first: Mapping[int, Verdict], second: list[Verdict]) -> list[Verdict]:
        """Where a fragment may have been written between the looks, its node is asked again."""
        volume, again = self._volume, dict[int, Verdict]()
        has_company = volume.writer is not None or volume.head_status.unfinished
        if has_company := has_company or volume.state.has_other_users():
            unsure = [each for each in second if reconciling.recanted(first[each.stripe.id], each)]
            if rows := [row for each in unsure if (row := self._row(each.stripe.id))]:
                answers = self._first_look.challenge([self._subject(row) for row in rows])
                again = {verdict.stripe.id: verdict for verdict in answers}
        return [
            reconciling.reconciled(
                first[each.stripe.id], each, again.get(each.stripe.id), has_company
            )
            for each in second
        ]

    def _excused_commit(self) -> int:
        """The newest commit, if its writer may be sending it or may have died doing so."""
        head_id = self._volume.catalog.position.commit_id
        is_excused = head_id in self._suspects and structure.is_unfinished(self._volume)
        return head_id if is_excused else 0

    def _side_by_side(
        self, rows: Iterable[StripeRow], examine: Callable[[StripeRow], Verdict]
    ) -> Iterator[Verdict]:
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
                flying.append((size, runner.submit(partial(examine, row))))
            while flying:
                yield flying.popleft()[1].result()
        finally:
            for _, future in flying:
                future.cancel()
            runner.close()

    def _examine_first(self, row: StripeRow) -> Verdict:
        subject = self._subject(row)
        if len(subject.holders) < subject.stripe.layout.needed and self._method.spared:
            # Without the backends that are left out no digest can be checked.
            return self._first_look.challenge([subject])[0]
        return self._agreements.check(self._examiner.examine(row, subject, {}, {}))

    def _examine_again(
        self, row: StripeRow, first: Verdict, strays: Mapping[int, Member]
    ) -> Verdict:
        stripe, method = row.keyed.stripe, self._method
        elsewhere = {**strays, **self._standbys(stripe)}
        everyone, noted = Subject.of(self._volume, row.keyed), self._volume.damage.of(stripe.id)
        spared = [m for i, m in everyone.holders.items() if m in method.spared and i not in noted]
        subject = Subject.of(self._volume, row.keyed, spared)
        # Under perfect secrecy a share to spare is what keeps the data from being formed.
        fewest = stripe.layout.needed + (stripe.layout.secrecy == "perfect")
        if len(subject.holders.keys() - noted - first.faults.keys()) < fewest:
            subject = everyone
        found = self._examiner.examine(row, subject, elsewhere, first.answers)
        if spared and subject is not everyone and not found.diagnosis.is_settled:
            found = self._examiner.examine(row, everyone, elsewhere, first.answers)
        return self._repairer.repair(found, strays) if self._repairer else found.verdict

    def _standbys(self, stripe: Stripe) -> dict[int, Member]:
        """By fragment, one that may have it."""
        backend_set, found = self._volume.backend_set, {}
        for index, places in self._volume.reader.standbys(stripe).items():
            if len(places) > 1:
                look = methodcaller("get", stripe.name(index), 0, 1)
                places = list(backend_set.ask(places, look, 1).results)
            if places:
                found[index] = places[0]
        return found

    def _subject(self, row: StripeRow, sample: Sample | None = None) -> Subject:
        subject = Subject.of(self._volume, row.keyed, self._method.spared)
        return replace(subject, rows=sample.rows(subject.stripe)) if sample else subject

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
