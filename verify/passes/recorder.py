"""Where verdicts go: to the tally, the volume's note of damage, the ledger and the history."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dispersal.assembly.volume import Volume
from dispersal.local.history import History
from dispersal.members.member import Member
from verify.fragments.fault import Fault
from verify.ledger import DamageRecord, LedgerFile
from verify.outages import is_being_rebuilt
from verify.passes.tally import Tally
from verify.report import Finding
from verify.stripes.verdict import Verdict


class Recorder:
    def __init__(self, volume: Volume, tally: Tally, ledger: LedgerFile) -> None:
        self._volume = volume
        self._tally = tally
        self._ledger = ledger
        self._history = History(volume.state.directory, volume.world)

    def labels(self, findings: Iterable[tuple[Member, Finding]]) -> None:
        repairs = {}
        for member, finding in findings:
            self._tally.find(finding)
            if finding.repaired:
                repairs[member.slot] = [f"its label {finding.problem}"]
        self._count(repairs, {})

    def cleared(self, verdicts: Sequence[Verdict]) -> None:
        """Of stripes that need no second look."""
        for verdict in verdicts:
            self._tally.add(verdict)
        self._count_verdicts([verdict for verdict in verdicts if verdict.wrong_answers])

    def rechecked(self, verdicts: Sequence[Verdict], excused_id: int) -> None:
        """The commit `excused_id` may be under way, so what it lacks is no damage."""
        storage = self._volume.catalog.storage
        kept = [
            self._excuse(each) if each.stripe.id == excused_id and each.margin >= 0 else each
            for each in verdicts
            if storage.has_stripe(each.stripe.id)
        ]
        with self._ledger.edit() as ledger:
            for verdict in kept:
                self._tally.add(verdict)
                if (record := self._note(verdict)) is None:
                    ledger.damage_records.pop(verdict.stripe.id, None)
                else:
                    ledger.remember(verdict.stripe.id, record)
        self._count_verdicts(kept)

    def _note(self, verdict: Verdict) -> DamageRecord | None:
        """Tell the volume what is left, and return what is worth remembering."""
        damage, stripe, away = self._volume.damage, verdict.stripe, verdict.away
        slots = self._volume.configuration.slots
        owed = {
            index
            for index in damage.of(stripe.id).intersection(away)
            if stripe.placement[index] in slots and away[index] != Fault.ARCHIVED
        }
        left = (verdict.faults.keys() - verdict.repaired) | owed
        is_only_out_of_reach = away and len(verdict.faults) <= stripe.layout.spare
        # Where the fragments disagree, nothing that is read from them should be reused.
        lost = (verdict.is_lost and not is_only_out_of_reach) or bool(verdict.doubt)
        # A look that was denied a fragment neither proves a loss nor disproves a known one.
        is_denied = Fault.DENIED in away.values()
        if verdict.examined and not (verdict.is_lost or verdict.doubt or is_denied):
            damage.clear(stripe.id)
        lost = lost or (verdict.examined and damage.is_untrustworthy(stripe.id))
        damage.note(stripe, left, lost=lost)
        return DamageRecord(tuple(sorted(left)), lost) if left or lost else None

    def _excuse(self, verdict: Verdict) -> Verdict:
        faults = {index: fault for index, fault in verdict.faults.items() if fault != Fault.MISSING}
        if absent := verdict.faults.keys() - faults.keys():
            self._tally.note(
                f"the newest commit lacked {len(absent)} of its fragments, as it does while it "
                "is being written or after a crash"
                + ("; they have been written" if absent <= verdict.repaired else "")
            )
        return replace(verdict, faults=faults)

    def _count_verdicts(self, verdicts: Sequence[Verdict]) -> None:
        repairs, wrong = defaultdict[int, list[str]](list), defaultdict[int, list[str]](list)
        for verdict in verdicts:
            slots = verdict.stripe.placement
            for index, fault in verdict.faults.items():
                if index in verdict.repaired:
                    repairs[slots[index]].append(f"a fragment {fault.problem}")
                if fault == Fault.LIE and index not in verdict.wrong_answers:
                    wrong[slots[index]].append(f"a fragment {fault.problem}")
            for liar in verdict.wrong_answers:
                # Where one provider holds every fragment, there is no doubt who answered.
                if liar is not None or len(set(slots)) == 1:
                    wrong[slots[liar or 0]].append(Fault.WRONG_ANSWER.problem)
        self._count(repairs, wrong)

    def _count(self, repairs: dict[int, list[str]], wrong: dict[int, list[str]]) -> None:
        backend_set = self._volume.backend_set
        for member in backend_set.members if repairs else ():
            if is_being_rebuilt(backend_set, member):
                repairs.pop(member.slot, None)
        if not (repairs or wrong):
            return
        with self._ledger.edit() as ledger:
            for slot, problems in repairs.items():
                ledger.counts(slot).repaired += len(problems)
            for slot, problems in wrong.items():
                ledger.counts(slot).wrong_answers += len(problems)
        by_slot, history = backend_set.by_slot, self._history
        for tell, told in ((history.repaired, repairs), (history.answered_wrongly, wrong)):
            for slot in told.keys() & by_slot.keys():
                tell(slot, by_slot[slot].url, len(told[slot]), told[slot][0])
