"""Adding up the verdicts on stripes into a report."""

from collections import Counter
from collections.abc import Iterator

from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.fragments.fragment import STRIPE_PREFIX, Stripe
from dispersal.members.member import Member
from verify.fragments.fault import Fault
from verify.passes.affected import affected_files
from verify.report import EVERYTHING, WRONG_ANSWER, Cost, Finding, Report, Sampling
from verify.stripes.verdict import Agreement, Verdict

# Past this, findings are only counted, so that a dead disk's millions fit in memory.
MAX_FINDINGS = 100_000
_CATALOG_LOST = (
    "holds a part of the catalog that cannot be recovered. This host's copy may be the last: "
    "keep its state directory and run strewfs gc, which writes the catalog anew"
)
_THOUGH_SOUND = f"{WRONG_ANSWER}, though it gives the right bytes when read"
_OTHER_AGREEMENT = "is not the stripe that its nodes agreed on"


def costs(volume: Volume) -> dict[str, Cost]:
    """By place, all traffic since the volume was opened."""
    return {
        member.url: Cost(printable(member.url), traffic.requests, traffic.bytes_read)
        for member in volume.backend_set.members + volume.backend_set.roster.strangers
        if member.backend is not None and (traffic := member.backend.traffic)
    }


class Tally:
    """Holds nothing for a stripe that is sound. Traffic counts from `baseline`."""

    def __init__(self, volume: Volume, baseline: dict[str, Cost] | None = None) -> None:
        self.stored_bytes = 0
        # Some fragment that should have been checked was not.
        self.has_gaps = False
        self._volume = volume
        self._baseline = baseline or {}
        self._findings: list[Finding] = []
        self._notes: list[str] = []
        self._payload_bytes = self._covered_bytes = self._uncompared = self._recovered = 0
        self._agreements = Counter[Agreement]()
        # By slot and reason, the fragments that were not seen.
        self._unseen = Counter[tuple[int, Fault]]()
        self._weakened: list[int] = []
        self._lost_pages: dict[int, tuple[int, ...]] = {}
        self._damaged: list[tuple[int, Finding]] = []
        # By backend and whether they were repaired, the findings that are not listed.
        self._unlisted = Counter[tuple[str, bool]]()

    @property
    def finding_count(self) -> int:
        return len(self._findings) + len(self._damaged) + self._unlisted.total()

    def find(self, *findings: Finding) -> None:
        self._findings += findings

    def note(self, *notes: str) -> None:
        self._notes += notes

    def add(self, verdict: Verdict) -> None:
        stripe, by_slot = verdict.stripe, self._volume.backend_set.by_slot
        away = {i: reason for i, reason in verdict.away.items() if stripe.placement[i] in by_slot}
        held = stripe.layout.width - len(verdict.away) + len(away)
        covered = verdict.covered - verdict.wrong_answers
        self.stored_bytes += stripe.stored_bytes
        self._payload_bytes += stripe.payload_bytes * held
        self._covered_bytes += verdict.covered_bytes * len(covered)
        self._agreements[verdict.agreement] += 1
        self._recovered += len(verdict.recovered)
        # Known damage is no gap, since it is remembered and reported until it is repaired.
        is_partly_covered = verdict.covered_bytes > 0 and len(covered | {*verdict.faults}) < held
        self.has_gaps |= bool(away or verdict.wrong_answers or is_partly_covered)
        findings = list(self._findings_of(verdict))
        for finding in findings:
            if len(self._damaged) < MAX_FINDINGS:
                self._damaged.append((stripe.id, finding))
            else:
                self._unlisted[finding.backend, finding.repaired] += 1
        self._unseen.update((stripe.placement[index], reason) for index, reason in away.items())
        self._uncompared += verdict.margin == 0 and not verdict.examined
        if Fault.UNANSWERED in away.values() or not all(each.repaired for each in findings):
            self._weakened.append(stripe.id)
        if verdict.lost_pages:
            self._lost_pages[stripe.id] = verdict.lost_pages

    def report(
        self, level: str, repair: bool, sampling: Sampling | None, name_files: bool = True
    ) -> Report:
        """Naming files at risk reads every signature map, which is too much for a mount."""
        volume = self._volume
        at_risk, lost = affected_files(
            volume.catalog, self._weakened if name_files else (), self._lost_pages
        )
        # Damage to a stripe that cleaning has freed since is no longer left.
        is_kept = volume.catalog.storage.has_stripe
        damaged = [found for at, found in self._damaged if found.repaired or is_kept(at)]
        unlisted = (
            Finding(url, STRIPE_PREFIX + EVERYTHING, f"has {count} more bad fragments", repaired)
            for (url, repaired), count in self._unlisted.items()
        )
        spent = []
        for url, cost in costs(volume).items():
            old = self._baseline.get(url, Cost("", 0, 0))
            spent.append(
                Cost(cost.url, cost.requests - old.requests, cost.bytes_read - old.bytes_read)
            )
        return Report(
            level,
            self.stored_bytes,
            sum(cost.bytes_read for cost in spent),
            min(1.0, self._covered_bytes / self._payload_bytes) if self._payload_bytes else 0.0,
            (*self._offline(), *self._findings, *damaged, *unlisted),
            at_risk,
            lost,
            (*self._notes, *self._own_notes()),
            tuple(spent),
            sampling,
            repair,
            tuple(self._denied()),
        )

    def _own_notes(self) -> Iterator[str]:
        if self._uncompared:
            yield (
                f"{self._uncompared} stripes have no fragment to spare, so only level full can "
                "tell whether the remaining ones belong together"
            )
        if self._recovered:
            yield (
                f"{self._recovered} fragments failed when first read and were sound when read "
                "again: the fault was passing, or another process repaired them"
            )
        for member in self._volume.backend_set.members:
            if count := self._unseen[member.slot, Fault.ARCHIVED]:
                yield printable(
                    f"{member.url} has archived {count} fragments. They are not damaged, and can "
                    "be neither checked nor read until they are restored at the provider"
                )
            if self._unseen[member.slot, Fault.SPARED]:
                yield printable(f"{member.url} was left out, as it is costly or on a budget")
        if count := self._agreements[Agreement.CONFIRMED]:
            yield f"the nodes' agreement on {count} stripes was retrieved, and matches their data"
        if count := self._agreements[Agreement.NONE]:
            yield (
                f"the nodes show no agreement on {count} stripes: they were written without "
                "--peers, or too few nodes have kept their receipts"
            )

    def _holder(self, stripe: Stripe, index: int) -> Member | None:
        return self._volume.backend_set.by_slot.get(stripe.placement[index])

    def _offline(self) -> Iterator[Finding]:
        for member in self._volume.backend_set.members:
            count = self._unseen[member.slot, Fault.UNANSWERED]
            if count or (member.fault and not member.is_denied):
                problem = (
                    f"is offline ({member.fault or 'for a while'}); fragments out of reach: {count}"
                )
                yield Finding(printable(member.url), EVERYTHING, printable(problem))

    def _denied(self) -> Iterator[Finding]:
        for member in self._volume.backend_set.members:
            count = self._unseen[member.slot, Fault.DENIED]
            is_in_the_way = member.fault or self._volume.head_status.doubt
            if count or (member.is_denied and is_in_the_way):
                cause = member.fault or "permission denied"
                problem = f"refuses access ({cause}); fragments not checked: {count}"
                yield Finding(printable(member.url), EVERYTHING, printable(problem))

    def _findings_of(self, verdict: Verdict) -> Iterator[Finding]:
        stripe = verdict.stripe
        every = stripe.name(0).removesuffix("00") + EVERYTHING
        for index, fault in sorted(verdict.faults.items()):
            if member := self._holder(stripe, index):
                problem = printable(fault.problem + verdict.remarks.get(index, ""))
                repaired = index in verdict.repaired
                yield Finding(printable(member.url), stripe.name(index), problem, repaired)
        for index in sorted(each for each in verdict.wrong_answers if each is not None):
            if member := self._holder(stripe, index):
                problem = WRONG_ANSWER if index in verdict.faults else _THOUGH_SOUND
                yield Finding(printable(member.url), stripe.name(index), problem)
        if None in verdict.wrong_answers:
            yield Finding("", every, f"has a backend that {_THOUGH_SOUND}")
        removed = [index for index in verdict.away if self._holder(stripe, index) is None]
        if removed and stripe.layout.width - len(removed) < self._volume.configuration.layout.width:
            for index in sorted(removed):
                slot = f"slot:{stripe.placement[index]}"
                yield Finding(slot, stripe.name(index), "lies on a backend that was removed")
        if verdict.doubt:
            yield Finding("", every, str(verdict.doubt))
        if verdict.agreement == Agreement.ON_OTHER_BYTES:
            yield Finding("", every, _OTHER_AGREEMENT)
        if verdict.lost_catalog and self._is_needed_to_open(stripe):
            yield Finding("", every, _CATALOG_LOST)

    def _is_needed_to_open(self, stripe: Stripe) -> bool:
        """Now, or after a fall back on the earlier checkpoint."""
        catalog = self._volume.catalog
        if stripe.is_commit:
            return stripe.id > catalog.oldest_needed_commit_id
        row = catalog.storage.stripe(stripe.id)
        return row is not None and row.live_bytes > 0
