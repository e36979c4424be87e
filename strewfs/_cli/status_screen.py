"""A volume's status as people read it."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import click

from dispersal.base.text import counted, duration_text, printable, size_text
from dispersal.local.jobs import Job
from strewfs._cli import output
from verify.status.advice import command_for, is_changing
from verify.status.record import Action, BackendStatus, Status

_UNLIMITED_BYTES = 1 << 49
_TITLE_COLUMNS = 11


def show(status: Status, name: str, command: str) -> None:
    for title, lines in _sections(status, name):
        for number, line in enumerate(lines):
            text = ("" if number else title).ljust(_TITLE_COLUMNS) + line
            output.say(text, indent=" " * _TITLE_COLUMNS)
    click.echo()
    _show_backends(status.backends)
    if command:
        click.echo(f"\nNext: {command}")


def _sections(status: Status, name: str) -> Iterator[tuple[str, Iterable[str]]]:
    layout = "+".join(str(count) for count in (status.k, status.t, status.m) if count)
    yield "Volume", [f"{printable(name)}: {layout}, {status.secrecy}", f"id {status.id}"]
    yield "State", [status.state + (f": {status.reason}" if status.reason else "")]
    yield "Can lose", _can_lose(status)
    process = f" (process {status.pid})" if status.pid else ""
    yield "Mounted", [f"on {status.mountpoint}{process}" if status.mounted else "no"]
    yield "Data", _data(status)
    if status.pages_written or status.pages_skipped:
        saved = f"{status.pages_skipped:,} skipped, saving {size_text(status.bytes_skipped)}"
        yield "Pages", [f"{status.pages_written:,} written since mounting, {saved}"]
    yield "Checked", _checks(status.checks) if status.checks else ()
    if outlook := (status.checks or {}).get("outlook"):
        yield "Scrubber", [_coverage(outlook, status.mounted)]
        yield "Monthly", map(_month, outlook["budgets"])
    yield "Running", map(_job, status.jobs)
    # A mount of an earlier release names only one.
    changes = status.changes or filter(None, [status.unfinished])
    for change in () if is_changing(status) else changes:
        kind = change.action.removeprefix("resume-")
        title = f"{'an' if kind == 'add' else 'a'} {kind}; to resume it:"
        if change.action in (Action.CANCEL, Action.ATTACH):
            title = f"a change to {change.url}, which the volume file does not list:"
        yield "Unfinished", [title, command_for(change, status, name)]
    slow = " (the C kernel is not built, so coding is far slower)" * (status.kernel == "zfec+numpy")
    yield "Kernel", [status.kernel + slow]
    for warning in status.warnings:
        yield "Warning", [warning]


def _can_lose(status: Status) -> Iterator[str]:
    if status.single_provider:
        yield "nothing: checks detect loss, but the volume does not survive its backend"
    elif status.logical_bytes is None:
        yield "not known, since the catalog could not be read"
    else:
        yield counted(status.can_lose, "more backend")
    if len(status.margins) > 1:
        worst, total = status.margins[0], sum(each.stored_bytes for each in status.margins)
        fate = "is out of reach" if worst.can_lose < 0 else "sets that limit"
        yield f"{size_text(worst.stored_bytes)} of the {size_text(total)} stored {fate}"


def _data(status: Status) -> Iterator[str]:
    if status.logical_bytes is not None and status.stored_bytes is not None:
        held = f"{size_text(status.logical_bytes)} in files, {size_text(status.stored_bytes)}"
        room = f"; room for {size_text(status.free_bytes)} more"
        yield f"{held} on backends{room * (status.free_bytes <= _UNLIMITED_BYTES)}"


def _checks(checks: dict[str, Any]) -> Iterator[str]:
    now_s, oldest_s = time.time(), checks["oldest_unchecked_s"]
    done = [f"{level} {duration_text(now_s - at)} ago" for level, at in checks["completed"].items()]
    yield ", ".join(done) or "never, from this host"
    if oldest_s is not None:
        yield f"every byte within the last {duration_text(oldest_s)}"
    elif done:
        yield "not every byte yet"
    if checks["lost_stripes"]:
        yield f"{counted(checks['lost_stripes'], 'stripe')} found beyond repair"


def _coverage(outlook: dict[str, Any], mounted: bool) -> str:
    if (covered_by_s := outlook["covered_by_s"]) is None:
        return "will never cover every byte, since a backend's budget does not allow it"
    left = duration_text(covered_by_s - time.time())
    day = time.strftime("%F", time.localtime(min(covered_by_s, 2**37)))
    when = "at its default settings" if mounted else "once it runs"
    return f"{when}, will have covered every byte in {left} ({day})"


def _month(budget: dict[str, Any]) -> str:
    """What checks download from a remote backend."""
    limit = budget["budget_bytes"]
    allowed = "no budget" if limit is None else f"a budget of {size_text(limit)}"
    cycle = "never" if budget["cycle_s"] is None else f"every {duration_text(budget['cycle_s'])}"
    return (
        f"slot {budget['slot']}: checks read {size_text(budget['month_bytes'])} in "
        f"{counted(budget['month_requests'], 'request')}, with {allowed} "
        f"({size_text(budget['spent_bytes'])} spent lately); covered {cycle}"
    )


def _job(job: Job) -> str:
    facts = [f"{size_text(job.done)} of {size_text(job.total)}"] if job.total else [job.step]
    if job.bytes_per_s is not None:
        facts.append(f"{size_text(job.bytes_per_s)}/s")
    if job.left_s is not None:
        facts.append(f"{duration_text(job.left_s)} left")
    return f"{job.task}: {', '.join(facts)}"


def _show_backends(backends: Iterable[BackendStatus]) -> None:
    form = "{:<9} {:>9} {:>4} {:>8} {:>9} {:>9}  {}"
    click.echo(form.format("State", "Free", "Errs", "Requests", "Read", "Written", "Backend"))
    for each in backends:
        free = "-" if each.free_bytes is None else size_text(each.free_bytes)
        traffic = size_text(each.bytes_read), size_text(each.bytes_written)
        click.echo(form.format(each.state, free, each.errors, each.requests, *traffic, each.url))
        for note in _notes(each):
            output.say(f"  slot {each.slot}: {note}")


def _notes(backend: BackendStatus) -> Iterator[str]:
    if backend.problem:
        yield backend.problem
    if backend.repaired or backend.wrong_answers:
        repaired = counted(backend.repaired, "object")
        yield f"so far {repaired} repaired, and {counted(backend.wrong_answers, 'wrong answer')}"
