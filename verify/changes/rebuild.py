"""Rebuilding all of one backend's fragments."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.text import printable
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.ledger import LedgerFile, recall_damage
from verify.passes.inspection import BATCH_STRIPES, Inspection, Method
from verify.passes.one_pass import MAX_SUSPECTS
from verify.passes.recorder import Recorder
from verify.passes.structure import catch_up
from verify.passes.tally import Tally
from verify.repair.stripe_repairer import StripeRepairer
from verify.report import EVERYTHING

# Each picks up what a writer has stored since the one before.
_LATER_ROUNDS = 2
# A writer's stripes enter the catalog out of order, but by less than this.
_OVERLAP_STRIPES = 4096


def rebuild_backend(volume: Volume, new: Member, level: str, progress: Progress) -> bool:
    """False if other damage is left. Raises unless `new` ends up with all its fragments."""
    recall_damage(volume)
    costly = {each for each in volume.backend_set.members if each.costly and each is not new}
    spared = costly if len(costly) < volume.configuration.layout.spare else set()
    method = Method(level, None, spared)
    tally, file = Tally(volume), LedgerFile(volume.state.directory, volume.world)
    requests = BatchRequests(volume.backend_set.failed)
    inspection = Inspection(
        volume,
        method,
        requests,
        StripeRepairer(volume.damage, requests),
        Recorder(volume, tally, file),
    )
    rows, meter = _Rows(inspection, new.slot), _Meter(volume, progress)
    for some in (rows.of_catalog, rows.of_data, *[rows.newer] * _LATER_ROUNDS):
        catch_up(volume)
        _rebuild(inspection, some(), meter)
    with file.edit() as ledger:
        ledger.backends.pop(new.slot, None)
    report = tally.report(method.level, True, None, name_files=False)
    left = [*report.unrepaired, *report.denied]
    if own := [finding for finding in left if finding.backend == printable(new.url)]:
        what = own[0].problem if own[0].object == EVERYTHING else f"lacks {len(own)} fragments"
        raise StrewfsError(
            f"{new.url} has taken the slot and {what}. See why with `strewfs verify --repair`, "
            "put that right, then run this command again. Keep the old disk: it is still read "
            "if `strewfs attach` names it beside the others"
        )
    return not left


class _Rows:
    """The stripes with a fragment in one slot, each once, in bounded memory."""

    def __init__(self, inspection: Inspection, slot: int) -> None:
        self._inspection = inspection
        self._slot = slot
        self._recent = deque[int](maxlen=_OVERLAP_STRIPES)
        self._catalog_ids = set[int]()

    def of_catalog(self) -> Iterator[StripeRow]:
        """These come first, since every file depends on them."""
        for row in self._in_slot(0):
            if row.kind in (Kind.COMMIT, Kind.CHECKPOINT):
                self._catalog_ids.add(row.keyed.stripe.id)
                yield row

    def of_data(self) -> Iterator[StripeRow]:
        return self._unseen(0)

    def newer(self) -> Iterator[StripeRow]:
        is_full = len(self._recent) == _OVERLAP_STRIPES
        return self._unseen(min(self._recent) if is_full else 0)

    def _unseen(self, after_id: int) -> Iterator[StripeRow]:
        seen = self._catalog_ids.union(self._recent)
        for row in self._in_slot(after_id):
            if row.keyed.stripe.id not in seen:
                self._recent.append(row.keyed.stripe.id)
                yield row

    def _in_slot(self, after_id: int) -> Iterator[StripeRow]:
        rows = self._inspection.stripes(after_id)
        return (row for row in rows if self._slot in row.keyed.stripe.placement)


class _Meter:
    """One bar for the whole rebuild, which goes on in many rounds."""

    def __init__(self, volume: Volume, progress: Progress) -> None:
        self._progress = progress
        self._total_bytes = volume.catalog.storage.stored_bytes()
        self._done_bytes = self._seen_bytes = 0

    def looked(self, stored_bytes: int) -> None:
        self._seen_bytes += stored_bytes
        self._progress("checking", self._done_bytes, self._total())

    def repaired(self, step: str, done_bytes: int, round_bytes: int) -> None:
        self._done_bytes = self._seen_bytes - round_bytes + done_bytes
        self._progress(step, self._done_bytes, self._total())

    def _total(self) -> int:
        return max(self._total_bytes, self._seen_bytes)


def _rebuild(inspection: Inspection, rows: Iterator[StripeRow], meter: _Meter) -> None:
    while batch := list(islice(rows, BATCH_STRIPES)):
        inspection.look(batch, meter.looked)
        if inspection.suspect_count >= MAX_SUSPECTS:
            inspection.recheck_suspects(meter.repaired)
    inspection.recheck_suspects(meter.repaired)
