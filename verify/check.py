"""Checking a whole volume once, at full speed."""

from collections.abc import Iterator
from itertools import islice

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.catalog.storage import StripeRow
from verify import sampling, structure
from verify.inspection import Inspection, Method
from verify.ledger import Cursor, LedgerFile, recall_damage
from verify.report import LEVELS, Report
from verify.tally import Tally


def verify(
    volume: Volume, level: str = "sample", *, repair: bool = False, progress: Progress = no_progress
) -> Report:
    """Without `repair` nothing is written to a backend. Safe beside a writer, and on one."""
    if level not in LEVELS:
        raise StrewfsError(f"there is no level {level!r}; use one of: {', '.join(LEVELS)}")
    file, tally = LedgerFile(volume.state.directory), Tally(volume)
    with file.edit() as ledger:
        secret = sampling.secret_of(ledger, volume.world.random)
        turn = sampling.begin_turn(volume, ledger.track(sampling.WHOLE), level)
    sample = sampling.Sample(secret, turn) if level == "sample" else None
    recall_damage(volume)
    # Labels first, since a place without one takes no fragments.
    tally.findings += structure.check_labels(volume, repair)
    leftovers = structure.Leftovers(volume)
    catalog_findings = structure.start_checking_catalog(volume)
    inspection = Inspection(volume, Method(level, repair, sample), tally, file)
    look_at(inspection, inspection.stripes(), volume.catalog.storage.stored_bytes(), progress)
    tally.notes += leftovers.notes()
    tally.findings += catalog_findings.result()
    inspection.recheck_suspects(progress)
    with file.edit() as ledger:
        cursor, now_s = Cursor(turn, has_gaps=tally.has_gaps), volume.world.now_ns() / 1e9
        sampling.end_turn(ledger.track(sampling.WHOLE), level, cursor, now_s)
        ledger.forget_freed(volume.catalog.storage.has_stripe)
    return tally.report(level, repair, sample.promise if sample else None)


def lost_files(volume: Volume, progress: Progress = no_progress) -> tuple[str, ...]:
    """The files that the backends within reach cannot give back."""
    return verify(volume, "signatures", progress=progress).files_lost


def look_at(
    inspection: Inspection, rows: Iterator[StripeRow], total_bytes: int, progress: Progress
) -> None:
    done = 0

    def advance(stored_bytes: int) -> None:
        nonlocal done
        done += stored_bytes
        progress("checking", done, max(done, total_bytes))

    advance(0)
    while batch := list(islice(rows, inspection.batch_size)):
        inspection.look(batch, advance)
