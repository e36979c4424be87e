"""`strewfs ls`: a volume's files, with no mount."""

from __future__ import annotations

import os
import stat
import time
from typing import TYPE_CHECKING

import click

from strewfs._cli.options import example, json_option, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.browse.listing import Listed

_EXAMPLES = example("strewfs ls photos", "strewfs ls photos 2019/summer -l --snapshot monday")


@click.command(epilog=_EXAMPLES)
@volume_argument
@click.argument("path", metavar="[PATH]", default="/")
@click.option("-l", "long", is_flag=True, help="Show mode, links, owner, group, size and time.")
@click.option("--snapshot", metavar="NAME", help="List this snapshot.")
@json_option
@key_file_option
def ls(
    name: str, path: str, long: bool, snapshot: str | None, as_json: bool, key_file: str | None
) -> None:
    """List a directory of a volume, with no mount.

    PATH starts at the volume's root. No file data is read.
    """
    from dispersal.base.text import path_text
    from dispersal.browse.listing import listing
    from strewfs._cli.browsing import browsing, view_of
    from strewfs._cli.output import print_json

    with browsing(name, key_file) as volume:
        found = listing(view_of(volume, snapshot), os.fsencode(path))
    if as_json:
        entries = list(map(_as_json, found))
        print_json({"path": path_text(os.fsencode(path)), "snapshot": snapshot, "entries": entries})
    else:
        for line in _long_lines(found) if long else (path_text(each.name) for each in found):
            click.echo(line)


def _as_json(listed: Listed) -> dict[str, object]:
    from dispersal.base.text import path_text
    from strewfs._cli.browsing import type_name

    inode = listed.inode
    return {
        "name": path_text(listed.name),
        "type": type_name(inode),
        "size": inode.size,
        "mode": stat.S_IMODE(inode.mode),
        "links": inode.nlink,
        "uid": inode.uid,
        "gid": inode.gid,
        "mtime_ns": inode.mtime,
        "target": None if inode.target is None else path_text(inode.target),
    }


def _long_lines(found: list[Listed]) -> list[str]:
    """Owners are numbers, since this may not be the host that knows their names."""
    from dispersal.base.text import path_text

    numbers = [(e.inode.nlink, e.inode.uid, e.inode.gid, e.inode.size) for e in found]
    widths = [max(len(str(number)) for number in column) for column in zip(*numbers, strict=True)]
    lines = []
    for each, row in zip(found, numbers, strict=True):
        inode = each.inode
        columns = " ".join(f"{number:{width}}" for number, width in zip(row, widths, strict=True))
        target = "" if inode.target is None else f" -> {path_text(inode.target)}"
        lines.append(
            f"{stat.filemode(inode.mode)} {columns} {_time_text(inode.mtime_s)} "
            f"{path_text(each.name)}{target}"
        )
    return lines


def _time_text(seconds: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
    except (OverflowError, OSError, ValueError):
        return f"@{seconds}"
