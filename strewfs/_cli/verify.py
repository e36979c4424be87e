"""The `verify` command, and a report as people read it."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import click

from dispersal.base.text import counted, printable, size_text
from strewfs._cli.options import example, json_option, key_file_option, rate_option, volume_argument
from verify.report import ALL_LEVELS, CATALOG, EVERYTHING, ROOT, Finding, Report

if TYPE_CHECKING:
    from dispersal.members.backend_set import BackendSet

_SHOWN = 10


@click.command(
    epilog=example("strewfs verify photos", "strewfs verify photos --level full --repair")
)
@volume_argument
@click.option(
    "--level",
    type=click.Choice(ALL_LEVELS),
    default="sample",
    show_default=True,
    help="How much to read: the tables, 1% of cells, nodes' answers, everything, or the hashes "
    "that S3 stores compute themselves.",
)
@click.option("--repair", is_flag=True, help="Rebuild what is damaged. Else nothing is written.")
@rate_option
@key_file_option
@json_option
def verify(
    name: str, level: str, repair: bool, rate: int | None, key_file: str | None, as_json: bool
) -> None:
    """Check that all data is still there, mounted or not.

    Exits with 0 if all is well, 1 if all damage was repaired, 4 if damage is left, 8 if it
    could not run, 16 for wrong usage and 32 when cancelled.
    """
    from strewfs._cli import access, output
    from verify.check import open_and_verify

    with output.progress_bar() as progress:
        report = open_and_verify(
            partial(access.reading, name, key_file, rate),
            partial(_open_backends, name, key_file, rate),
            level,
            repair=repair,
            progress=progress,
        )
    show(report, name, as_json)
    raise click.exceptions.Exit(report.exit_code)


def _open_backends(name: str, key_file: str | None, rate: int | None) -> "BackendSet":
    from dispersal.assembly.opening import open_backends
    from dispersal.assembly.options import Options
    from strewfs._cli import access, passphrase

    backend_set = open_backends(access.find(name)[1], Options(), access.limited_world(rate))
    backend_set.roster.unlock(partial(passphrase.obtain, key_file))
    return backend_set


def show(report: Report, name: str, as_json: bool) -> None:
    from strewfs._cli import output

    if as_json:
        output.print_json(report.as_json())
    elif report.files_lost == (ROOT,):
        output.say(f"Damaged: {report.damaged[-1].problem}.")
    else:
        output.say("\n".join(_lines(report, printable(shlex.quote(name)))))


def _lines(report: Report, volume: str) -> Iterator[str]:
    yield from _grouped(report.damaged)
    yield from (f"Not checked: {found.backend} {found.problem}" for found in report.denied)
    yield from _files("Lost (cannot be read in full)", report.files_lost)
    yield from _files("At risk (readable, with less redundancy)", report.files_at_risk)
    yield from (f"Note: {note}." for note in report.notes)
    yield (
        f"Checked {size_text(report.stored_bytes)} at level {report.level}: read "
        f"{size_text(report.bytes_read)} in {sum(cost.requests for cost in report.backends)} "
        f"requests, and checked {report.coverage:.1%} of the payload afresh."
    )
    if report.not_checked:
        yield f"This level cannot see {report.not_checked}."
    if (sampling := report.sampling) is not None and sampling.passes_to_cover > 1:
        yield (
            f"It finds one bad cell with a chance of {sampling.detection_rate:.0%}, "
            f"and for certain within {sampling.passes_to_cover} passes."
        )
    yield from _outcome(report, volume)


def _grouped(findings: Sequence[Finding]) -> Iterator[str]:
    """Where one backend has the same problem many times, a few stand for all."""
    seen = Counter[tuple[str, str, bool]]()
    totals = Counter((found.backend, found.problem, found.repaired) for found in findings)
    for found in findings:
        seen[key := (found.backend, found.problem, found.repaired)] += 1
        start = f"{'Repaired' if found.repaired else 'Damaged'}: {found.backend}".rstrip()
        if found.object == EVERYTHING:
            yield f"{start} {found.problem}"
        elif seen[key] <= 3:
            yield f"{start}{':' * bool(found.backend)} {found.object} {found.problem}"
        elif seen[key] == 4:
            yield f"  and {totals[key] - 3} more like it"


def _files(title: str, paths: Sequence[str]) -> Iterator[str]:
    if paths:
        yield f"{title}: {counted(len(paths), 'file')}"
        yield from (f"  {path}" for path in paths[:_SHOWN])
    if len(paths) > _SHOWN:
        yield f"  and {len(paths) - _SHOWN} more; --json lists them all"


def _outcome(report: Report, volume: str) -> Iterator[str]:
    left = report.unrepaired
    if not report.exit_code:
        yield "No damage was found."
        return
    if report.denied:
        yield (
            "The check is incomplete. That is no damage: put the permissions, owners or "
            "credentials right, and run it again."
        )
    if not (left or report.files_lost):
        if report.damaged:
            yield "All damage that was found has been repaired."
        return
    yield "Damage is left. Next:"
    offline = [found.backend for found in left if found.object == EVERYTHING]
    for url in offline:
        yield f"  reconnect it, or: strewfs backend replace {volume} {shlex.quote(url)} NEW"
    others = [found for found in left if found.object not in (EVERYTHING, CATALOG)]
    if any(found.is_wrong_answer for found in others):
        others = [found for found in others if not found.is_wrong_answer]
        yield "  a backend that answers wrongly is faulty or dishonest, and no repair mends that;"
        yield f"  see its count in: strewfs status {volume}"
    if others and not report.repair:
        yield f"  strewfs verify {volume} --level {report.level} --repair"
    if report.files_lost:
        yield "  bring back any backend, or copy of one, that you still have; failing that,"
        yield f"  restore or delete the lost files, then: strewfs gc {volume}"
    elif others and report.repair:
        yield "  put right what the lines above name and run this again, or copy the files anew"
    if any(found.object == CATALOG for found in left):
        yield f"  save what can be read: strewfs export {volume} DIRECTORY"
