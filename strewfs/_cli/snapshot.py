"""`strewfs snapshot`."""

import os

import click

from strewfs._cli.options import example, json_option, key_file_option, volume_argument


@click.group(
    epilog=example("strewfs snapshot create photos monday", "ls ~/photos/.snapshots/monday")
)
def snapshot() -> None:
    """Take, list or delete snapshots."""


@snapshot.command(epilog=example("strewfs snapshot create photos monday"))
@volume_argument
@click.argument("label", metavar="NAME")
@key_file_option
def create(name: str, label: str, key_file: str | None) -> None:
    """Keep the volume as it is now, under MOUNTPOINT/.snapshots/NAME."""
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.CreateSnapshot(os.fsencode(label)))


@snapshot.command(epilog=example("strewfs snapshot delete photos monday"))
@volume_argument
@click.argument("label", metavar="NAME")
@key_file_option
def delete(name: str, label: str, key_file: str | None) -> None:
    """Delete a snapshot. Cleaning reclaims what only it held."""
    from fsmount import requests
    from strewfs._cli import access

    access.carry_out(name, key_file, requests.DeleteSnapshot(os.fsencode(label)))


@snapshot.command("list", epilog=example("strewfs snapshot list photos"))
@volume_argument
@json_option
@key_file_option
def list_snapshots(name: str, as_json: bool, key_file: str | None) -> None:
    """List the snapshots, oldest first."""
    import time

    from dispersal.base.text import path_text
    from strewfs._cli import access, output

    with access.reading(name, key_file) as volume:
        found = [
            {
                "name": path_text(each.name),
                "created": time.strftime("%FT%TZ", time.gmtime(each.created_s)),
            }
            for each in volume.catalog.history.snapshots()
        ]
    if as_json:
        output.print_json({"snapshots": found})
    for each in () if as_json else found:
        click.echo(f"{each['name']}\t{each['created']}")
