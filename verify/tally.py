"""Adding up the verdicts on stripes into a report."""

from collections import Counter
from collections.abc import Iterator

from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.fragments.fragment import Stripe
from dispersal.members.member import Member
from verify.affected import affected_files
from verify.report import EVERYTHING, Cost, Finding, Report, Sampling
from verify.stripes.verdict import Verdict

_CATALOG_LOST = (
    "holds a part of the catalog that cannot be recovered. This host's copy may be the last: "
    "keep its state directory and run strewfs gc, which writes the catalog anew"
)


def costs(volume: Volume) -> dict[Member, Cost]:
    """All traffic since the volume was opened."""
    return {
        member: Cost(printable(member.url), traffic.requests, traffic.bytes_read)
        for member in volume.backend_set.members + volume.backend_set.strangers
        if member.backend is not None and (traffic := member.backend.traffic)
    }


class Tally:
    """Holds nothing for a stripe that is sound. Traffic counts from `baseline`."""

    def __init__(self, volume: Volume, baseline: dict[Member, Cost] | None = None) -> None:
        self.findings: list[Finding] = []
        self.notes: list[str] = []
        self.stored_bytes = 0
        # Some fragment that should have been checked was not.
        self.has_gaps = False
        self._volume = volume
        self._baseline = baseline or {}
        self._payload_bytes = self._checked_bytes = self._uncompared = 0
        self._unreached = Counter[Member]()
        self._weakened: list[int] = []
        self._lost_pages: dict[int, tuple[int, ...]] = {}
        self._damaged: list[tuple[int, Finding]] = []

    @property
    def finding_count(self) -> int:
        return len(self.findings) + len(self._damaged)

    def add(self, verdict: Verdict) -> None:
        stripe = verdict.stripe
        self.stored_bytes += stripe.stored_bytes
        self._checked_bytes += verdict.checked_bytes
        self._payload_bytes += stripe.payload_bytes * stripe.layout.width
        if not (verdict.away or verdict.is_suspect):
            return
        findings = list(self._findings(verdict))
        self._damaged += ((stripe.id, finding) for finding in findings)
        holders = [self._holder(stripe, index) for index in verdict.away]
        self._payload_bytes -= stripe.payload_bytes * holders.count(None)
        self.has_gaps |= any(holders)
        self._unreached.update(offline := [m for m in holders if m and not m.online])
        self._uncompared += verdict.margin == 0 and not verdict.examined
        if offline or not all(finding.repaired for finding in findings):
            self._weakened.append(stripe.id)
        if verdict.lost_pages:
            self._lost_pages[stripe.id] = verdict.lost_pages

    def report(
        self, level: str, repair: bool, sampling: Sampling | None, name_files: bool = True
    ) -> Report:
        """Naming files reads every signature map, which a mount would have to wait for."""
        volume = self._volume
        at_risk, lost = affected_files(
            volume.catalog, self._weakened if name_files else (), self._lost_pages
        )
        # Damage to a stripe that cleaning has freed since is no longer left.
        is_kept = volume.catalog.storage.has_stripe
        damaged = [found for at, found in self._damaged if found.repaired or is_kept(at)]
        spent = []
        for member, cost in costs(volume).items():
            old = self._baseline.get(member, Cost("", 0, 0))
            spent.append(
                Cost(cost.url, cost.requests - old.requests, cost.bytes_read - old.bytes_read)
            )
        notes = list(self.notes)
        if self._uncompared:
            notes.append(
                f"{self._uncompared} stripes have no fragment to spare, so only level full can "
                "tell whether the remaining ones belong together"
            )
        return Report(
            level,
            self.stored_bytes,
            sum(cost.bytes_read for cost in spent),
            min(1.0, self._checked_bytes / self._payload_bytes) if self._payload_bytes else 0.0,
            (*self._offline(), *self.findings, *damaged),
            at_risk,
            lost,
            tuple(notes),
            tuple(spent),
            sampling,
            repair,
        )

    def _holder(self, stripe: Stripe, index: int) -> Member | None:
        return self._volume.backend_set.by_slot.get(stripe.placement[index])

    def _offline(self) -> Iterator[Finding]:
        for member in self._volume.backend_set.members:
            if member.fault or self._unreached[member]:
                problem = (
                    f"is offline ({member.fault or 'for a while'}); "
                    f"fragments out of reach: {self._unreached[member]}"
                )
                yield Finding(printable(member.url), EVERYTHING, printable(problem))

    def _findings(self, verdict: Verdict) -> Iterator[Finding]:
        stripe = verdict.stripe
        for index, problem in sorted(verdict.faults.items()):
            if index in verdict.obstacles:
                problem += f"; not repaired: {verdict.obstacles[index]}"
            if member := self._holder(stripe, index):
                name, repaired = stripe.name(index), index in verdict.repaired
                yield Finding(printable(member.url), name, printable(problem), repaired)
        removed = [index for index in verdict.away if self._holder(stripe, index) is None]
        if stripe.layout.width - len(removed) < self._volume.settings.layout.width:
            for index in removed:
                slot = f"slot:{stripe.placement[index]}"
                yield Finding(slot, stripe.name(index), "lies on a backend that was removed")
        every = stripe.name(0).removesuffix("00") + EVERYTHING
        if verdict.doubt:
            yield Finding("", every, verdict.doubt)
        if verdict.lost_catalog and self._is_needed_to_open(stripe):
            yield Finding("", every, _CATALOG_LOST)

    def _is_needed_to_open(self, stripe: Stripe) -> bool:
        catalog = self._volume.catalog
        if stripe.is_commit:
            return catalog.checkpoint is None or stripe.id > catalog.checkpoint.commit_id
        row = catalog.storage.stripe(stripe.id)
        return row is not None and row.live_bytes > 0
