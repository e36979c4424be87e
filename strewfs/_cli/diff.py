"""`strewfs diff`: what changed since a snapshot, without reading data."""

from __future__ import annotations

import stat
from typing import TYPE_CHECKING

import click

from strewfs._cli.options import example, json_option, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.browse.diff import Difference

_EXAMPLES = example(
    "strewfs diff photos monday",
    "strewfs diff photos monday tuesday --json",
)


@click.command(epilog=_EXAMPLES)
@volume_argument
@click.argument("old", metavar="SNAPSHOT")
@click.argument("new", metavar="[SNAPSHOT]", required=False)
@key_file_option
@json_option
def diff(name: str, old: str, new: str | None, key_file: str | None, as_json: bool) -> None:
    """List what changed since a snapshot, or between two.

    No file data is read: byte ranges come from the pages' signatures and digests, so they are
    as fine as a page. A renamed path shows as removed and added.
    """
    from dispersal.browse.diff import diff as compare
    from strewfs._cli.browsing import browsing, view_of
    from strewfs._cli.output import print_json

    with browsing(name, key_file) as volume:
        differences = compare(volume, view_of(volume, old), view_of(volume, new))
        if as_json:
            print_json({"from": old, "to": new, "changes": list(map(_as_json, differences))})
        else:
            for difference in differences:
                click.echo(_as_line(difference))


def _as_json(difference: Difference) -> dict[str, object]:
    from dispersal.base.text import path_text
    from strewfs._cli.browsing import type_name

    return {
        "path": path_text(difference.path),
        "change": difference.change,
        "type": type_name(difference.inode),
        "size": difference.inode.size,
        "ranges": [[each.start, each.end] for each in difference.ranges],
        "attributes": list(difference.attributes),
    }


def _as_line(difference: Difference) -> str:
    from dispersal.base.text import path_text
    from dispersal.browse.pieces import ranges_text

    path = path_text(difference.path)
    if stat.S_ISDIR(difference.inode.mode):
        path = path.rstrip("/") + "/"
    details = [ranges_text(difference.ranges)] if difference.ranges else []
    details += [", ".join(difference.attributes)] if difference.attributes else []
    return f"{difference.change:7} {path}" + (f"  ({'; '.join(details)})" if details else "")
