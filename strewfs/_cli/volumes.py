"""`strewfs list`: the volumes that this host knows by name."""

from pathlib import Path

import click
import msgspec

from backends.protocol import StrewfsError
from dispersal.base.text import printable
from strewfs._cli.options import example, json_option


class _Known(msgspec.Struct, frozen=True):
    name: str
    file: str
    id: str | None = None
    secrecy: str | None = None
    backends: tuple[str, ...] = ()
    mountpoints: tuple[str, ...] = ()
    # Why the volume file cannot be used.
    problem: str = ""


@click.command("list", epilog=example("strewfs list"))
@json_option
def list_volumes(as_json: bool) -> None:
    """List the volumes known by name, and where they are mounted.

    A volume that is mounted from a file elsewhere is listed under that file's path. No backend
    is asked.
    """
    from fsmount.daemon import mount_table
    from strewfs._cli import names, output

    paths = names.known_volumes()
    for entry in mount_table.strewfs_mounts():
        if entry.volume_file not in paths.values():
            paths[str(entry.volume_file)] = entry.volume_file
    volumes = [_describe(name, path) for name, path in paths.items()]
    if as_json:
        output.print_json({"volumes": msgspec.to_builtins(volumes)})
    elif not volumes:
        output.say("No volume is known by name. Make one with: strewfs create NAME BACKEND...")
    else:
        rows = [("Name", "Secrecy", "Backends", "Mounted on")]
        for each in volumes:
            last = each.problem or ", ".join(each.mountpoints) or "-"
            rows.append((each.name, each.secrecy or "-", str(len(each.backends) or "-"), last))
        output.table(rows)


def _describe(name: str, path: Path) -> _Known:
    from dispersal.local import volume_file
    from strewfs._cli import mounts

    name, shown = printable(name), printable(str(path))
    try:
        file = volume_file.load(path)
    except StrewfsError as error:
        return _Known(name, shown, problem=printable(str(error)))
    places = tuple(printable(str(entry.mountpoint)) for entry in mounts.listed_mounts(file))
    backends = tuple(map(printable, file.backends))
    return _Known(name, shown, file.id.hex(), file.secrecy, backends, places)
