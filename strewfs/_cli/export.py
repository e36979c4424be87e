"""`strewfs export`: the way out of a volume on a machine with no FUSE."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from strewfs._cli.options import PLACE, example, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.browse.export import Problem

_EXAMPLES = example(
    "strewfs export photos /mnt/rescue",
    "strewfs export photos ./old 2019/summer --snapshot monday",
)


@click.command(epilog=_EXAMPLES)
@volume_argument
@click.argument("destination", type=PLACE)
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("--snapshot", metavar="NAME", help="Export this snapshot.")
@key_file_option
def export(
    name: str, destination: str, paths: tuple[str, ...], snapshot: str | None, key_file: str | None
) -> None:
    """Copy files out of a volume, with no mount.

    Any k backends will do. Each PATH, or the whole volume, goes to the same path under
    DESTINATION, with its mode, owner, times, links, attributes and holes. Nothing that is
    already there is replaced.

    What cannot be saved is listed, and the exit code is then 1. What is left of a partly lost
    file is saved as NAME.strewfs-partial, with zeros in the lost ranges. If the newest changes
    cannot be read, the last whole state before them is saved, and the exit code is 1 too.
    """
    from dispersal.base.text import size_text
    from dispersal.browse.export import export as copy_out
    from dispersal.browse.export import out_of_reach
    from strewfs._cli.browsing import browsing, view_of
    from strewfs._cli.output import progress_bar, say, warn

    if not destination:
        raise click.UsageError("DESTINATION is empty; name a directory")
    with browsing(name, key_file) as volume:
        view = view_of(volume, snapshot)
        with progress_bar() as progress:
            chosen = list(map(os.fsencode, paths))
            tally = copy_out(volume, view, Path(destination), chosen, _show, progress)
        # A snapshot is the same in whichever state of the volume it is found.
        is_older = bool(volume.head_status.doubt) and snapshot is None
        missed = out_of_reach(volume)
    say(
        f"Saved {_count(tally.files, 'file', 'files')} and "
        f"{_count(tally.directories, 'directory', 'directories')}, "
        f"{size_text(tally.written_bytes)} in all."
    )
    if tally.owners_refused:
        warn(f"the owner of {tally.owners_refused} of them could not be set, which takes root")
    if tally.problems:
        say(f"{_count(tally.problems, 'path is', 'paths are')} listed above as not saved whole.")
        if missed.denied:
            warn(
                f"access was denied on {', '.join(missed.denied)}; mend the owner, permissions "
                "or credentials there, and export again"
            )
        if missed.away:
            warn(f"more may be saved once these backends are back: {', '.join(missed.away)}")
    if is_older:
        say("This is an earlier state of the volume: its newest changes could not be read.")
    if tally.problems or is_older:
        raise click.exceptions.Exit(1)


def _count(number: int, one: str, several: str) -> str:
    return f"{number} {one if number == 1 else several}"


def _show(problem: Problem) -> None:
    from dispersal.base.text import path_text, printable
    from dispersal.browse.pieces import ranges_text

    line = f"{path_text(problem.path)}: {printable(problem.cause)}"
    if problem.lost:
        line += f", {ranges_text(problem.lost)}"
    if problem.partial_name:
        line += f"; the rest is in {path_text(problem.partial_name)}"
    # Takes the place of the progress bar, which is then drawn again below.
    erase = "\r\x1b[K" if sys.stdout.isatty() else ""
    click.echo(erase + line)
