"""Checking a whole volume once, at full speed."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from backends.protocol import StrewfsError
from dispersal.assembly.loading import CatalogLost
from dispersal.assembly.opening import RolledBack
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable
from dispersal.local.jobs import RunningJob
from dispersal.members.backend_set import BackendSet
from dispersal.upkeep.survey import survey
from verify.batch_requests import BatchRequests
from verify.ledger import LedgerFile, recall_damage
from verify.passes.inspection import Inspection, Method
from verify.passes.one_pass import Pass, Scope
from verify.passes.recorder import Recorder
from verify.passes.tally import Tally
from verify.repair.homing import bring_home
from verify.repair.stripe_repairer import StripeRepairer
from verify.report import ALL_LEVELS, CATALOG, ROOT, Finding, Report


def verify(
    volume: Volume, level: str = "sample", *, repair: bool = False, progress: Progress = no_progress
) -> Report:
    """Without `repair` nothing is written to a backend. Safe beside a writer, and on one."""
    if level not in ALL_LEVELS:
        raise StrewfsError(f"there is no level {level!r}; use one of: {', '.join(ALL_LEVELS)}")
    directory, stop = volume.state.directory, threading.Event()
    repairer = partial(StripeRepairer, volume.damage) if repair else None
    with contextlib.ExitStack() as stack:
        stack.callback(stop.set)
        job = stack.enter_context(RunningJob(directory, "repair" if repair else "verify", progress))
        one = Pass(
            volume,
            Scope(level),
            Tally(volume),
            LedgerFile(directory, volume.world),
            repairer,
            job,
            stop,
        )
        while one.step() is not None:
            pass
        return one.finish()


def open_and_verify(
    open_volume: Callable[[], contextlib.AbstractContextManager[Volume]],
    open_backends: Callable[[], BackendSet],
    level: str,
    *,
    repair: bool,
    progress: Progress = no_progress,
) -> Report:
    """Also for a volume whose catalog is lost, or whose commits lie on the wrong backends."""
    homed: list[Finding] = []
    try:
        with open_volume() as volume:
            homed = bring_home(volume.backend_set, volume.catalog) if repair else []
            if not homed:
                return verify(volume, level, repair=repair, progress=progress)
    except (CatalogLost, RolledBack) as error:
        if repair:
            with contextlib.closing(open_backends()) as backend_set:
                homed = bring_home(backend_set, None)
        if not homed:
            return _without_catalog(error, level)
    try:
        with open_volume() as volume:
            report = verify(volume, level, repair=repair, progress=progress)
    except (CatalogLost, RolledBack) as error:
        report = _without_catalog(error, level)
    return replace(report, damaged=(*homed, *report.damaged))


def _without_catalog(error: StrewfsError, level: str) -> Report:
    """That is damage, and no failure to run: without the catalog every file is lost."""
    if not isinstance(error, CatalogLost):
        raise error
    found = Finding("", CATALOG, printable(str(error)))
    return Report(level, 0, error.bytes_read, 0.0, (found,), files_lost=(ROOT,))


def lost_files(volume: Volume, progress: Progress = no_progress) -> tuple[str, ...]:
    """The files that the backends within reach cannot give back, as far as listings show.

    Only stripes that lack too many fragments are read, so rot that nobody has seen is missed.
    """
    recall_damage(volume)
    survey(volume.catalog, volume.reader, volume.backend_set.online())
    tally, requests = Tally(volume), BatchRequests(volume.backend_set.failed)
    recorder = Recorder(volume, tally, LedgerFile(volume.state.directory, volume.world))
    inspection = Inspection(volume, Method("signatures"), requests, None, recorder)
    online = {member.slot for member in volume.backend_set.online()}
    for row in inspection.stripes():
        stripe = row.keyed.stripe
        away = {index for index, slot in enumerate(stripe.placement) if slot not in online}
        is_short = len(away | volume.damage.of(stripe.id)) > stripe.layout.spare
        if is_short or volume.damage.is_untrustworthy(stripe.id):
            inspection.suspect(stripe)
    inspection.recheck_suspects(progress)
    return tally.report("signatures", False, None, name_files=False).files_lost
