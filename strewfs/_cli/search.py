"""`strewfs search`: where a byte string occurs."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

import click

from strewfs._cli.options import example, json_option, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.browse.search import Unsearched

_EXAMPLES = example(
    "strewfs search logs 'disk failure'",
    "strewfs search photos --hex ffd8ffe0 --limit 100 --json",
)


@click.command(epilog=_EXAMPLES)
@volume_argument
@click.argument("pattern")
@click.option("--hex", "is_hex", is_flag=True, help="PATTERN is in hexadecimal.")
@click.option("--snapshot", metavar="NAME", help="Search this snapshot.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Stop after N matches.")
@key_file_option
@json_option
def search(
    name: str,
    pattern: str,
    is_hex: bool,
    snapshot: str | None,
    limit: int | None,
    key_file: str | None,
    as_json: bool,
) -> None:
    """Find a byte string, and print each match as PATH:OFFSET.

    On a volume with no secrecy or compression, nodes do the scanning. They get only the
    pattern's length and signature, from which they can still work out a short pattern. Every
    match is confirmed here, so a dishonest node could hide one but not invent one. Other volumes
    are read and scanned here.

    The exit code is 0 with or without matches, and 1 if some file could not be searched.
    """
    from dispersal.base.progress import no_progress
    from dispersal.base.text import path_text, size_text
    from dispersal.browse.search import Match, Search
    from strewfs._cli.browsing import browsing, view_of
    from strewfs._cli.output import print_json, progress_bar, warn

    wanted, found = _pattern_bytes(pattern, is_hex), 0
    matches, unsearched = list[dict[str, object]](), list[dict[str, object]]()
    with browsing(name, key_file) as volume, progress_bar() as progress:
        view = view_of(volume, snapshot)
        # A bar would tear the matches that go to the same terminal.
        shows_matches = sys.stdout.isatty() and not as_json
        job = Search(volume, view, wanted, no_progress if shows_matches else progress)
        if job.why_on_client:
            warn(f"scanning on the client, which reads every file: {job.why_on_client}")
        for result in job.run():
            if not isinstance(result, Match):
                unsearched.append(_report_unsearched(result))
                continue
            if as_json:
                matches.append({"path": path_text(result.path), "offset": result.offset})
            else:
                click.echo(f"{path_text(result.path)}:{result.offset}")
            if (found := found + 1) == limit:
                break
        if job.unscanned_bytes:
            warn(f"scanned {size_text(job.unscanned_bytes)} on the client, where no node could")
        bytes_read = sum(
            m.backend.traffic.bytes_read for m in volume.backend_set.members if m.backend
        )
    if as_json:
        print_json(
            {
                "scanned_on": "client" if job.why_on_client else "nodes",
                "bytes_read": bytes_read,
                "matches": matches,
                "unsearched": unsearched,
            }
        )
    if unsearched:
        raise click.exceptions.Exit(1)


def _pattern_bytes(pattern: str, is_hex: bool) -> bytes:
    try:
        wanted = bytes.fromhex(pattern) if is_hex else os.fsencode(pattern)
    except ValueError:
        raise click.UsageError("with --hex, PATTERN is pairs of digits, such as ffd8") from None
    if not wanted:
        raise click.UsageError("PATTERN is empty; give at least one byte")
    return wanted


def _report_unsearched(result: Unsearched) -> dict[str, object]:
    from dispersal.base.text import path_text
    from dispersal.browse.pieces import ranges_text
    from strewfs._cli.output import warn

    path, where = path_text(result.path), f", {ranges_text(result.lost)}" if result.lost else ""
    warn(f"{path} was not searched in full: {result.cause}{where}")
    return {
        "path": path,
        "cause": result.cause,
        "lost": [[each.start, each.end] for each in result.lost],
    }
