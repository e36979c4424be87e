"""`strewfs snapshot`."""

import os
import shlex
import time
from typing import Any

import click

from backends.protocol import StrewfsError
from strewfs._cli.options import DURATION, example, json_option, key_file_option, volume_argument


@click.group(
    epilog=example("strewfs snapshot create photos monday", "ls ~/photos/.snapshots/monday")
)
def snapshot() -> None:
    """Take, list, schedule, delete or go back to snapshots."""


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
    """List the snapshots, oldest first, with what deleting each would free.

    That is the file data, without parity, that only this snapshot holds. Data that several
    share is freed with the last of them, and is counted for none.
    """
    from dispersal.base.text import path_text, size_text
    from dispersal.catalog.snapshot_space import snapshot_space
    from strewfs._cli import output
    from strewfs._cli.browsing import browsing

    with browsing(name, key_file) as volume:
        catalog = volume.catalog
        snapshots, space = catalog.history.snapshots(), snapshot_space(catalog)
        scheduled = {epoch for rule in catalog.history.rules() for epoch in rule.epochs}
    found: list[dict[str, Any]] = [
        {
            "name": path_text(each.name),
            "created": time.strftime("%FT%TZ", time.gmtime(each.created_s)),
            "frees_bytes": space.own_bytes[each.epoch],
            "scheduled": each.epoch in scheduled,
        }
        for each in snapshots
    ]
    if as_json:
        output.print_json({"snapshots": found, "held_bytes": space.held_bytes})
        return
    for each in found:
        click.echo(f"{each['name']}\t{each['created']}\tfrees {size_text(each['frees_bytes'])}")
    # Not among the lines that programs read.
    if space.held_bytes > sum(space.own_bytes.values()):
        click.echo(f"Deleting them all would free {size_text(space.held_bytes)}.", err=True)


@snapshot.command(
    epilog=example(
        "strewfs snapshot schedule photos --every 1h --keep 24",
        "strewfs snapshot schedule photos --every 1d --keep 30",
        "strewfs snapshot schedule photos",
    )
)
@volume_argument
@click.option("--every", "every_s", type=DURATION, help="The rule's interval, such as 1h or 7d.")
@click.option(
    "--keep", type=click.IntRange(0), metavar="N", help="How many to keep; 0 removes the rule."
)
@json_option
@key_file_option
def schedule(
    name: str, every_s: float | None, keep: int | None, as_json: bool, key_file: str | None
) -> None:
    """Set or show the rules by which a mount takes and deletes snapshots.

    There is one rule for each interval, stored in the volume. No snapshot is taken while nothing
    changes, and none that was taken by hand is ever deleted.
    """
    from fsmount import requests
    from strewfs._cli import access

    if every_s is None and keep is None:
        _show_rules(name, as_json, key_file)
    elif every_s is None or keep is None:
        raise click.UsageError("give both --every and --keep, or neither to see the rules")
    elif as_json:
        raise click.UsageError("--json is for showing the rules; leave out --every and --keep")
    elif every_s < 1 or every_s % 1:
        raise click.UsageError("--every takes a whole number of seconds, at least 1s")
    else:
        access.carry_out(name, key_file, requests.ScheduleSnapshots(int(every_s), keep))


def _show_rules(name: str, as_json: bool, key_file: str | None) -> None:
    from dispersal.admin.snapshot_schedule import rule_text
    from dispersal.base.text import path_text
    from strewfs._cli import output
    from strewfs._cli.browsing import browsing

    with browsing(name, key_file) as volume:
        history = volume.catalog.history
        names = {each.epoch: path_text(each.name) for each in history.snapshots()}
        kept = {rule: [names[e] for e in rule.epochs if e in names] for rule in history.rules()}
    if as_json:
        rules = [{"every_s": r.every_s, "keep": r.keep, "snapshots": kept[r]} for r in kept]
        output.print_json({"rules": rules})
        return
    for rule, snapshots in kept.items():
        click.echo(f"{rule_text(rule.every_s, rule.keep)} (has {len(snapshots)})")
    if not kept:
        output.say("There are no rules. Add one with --every DURATION --keep N.")


@snapshot.command(
    epilog=example("strewfs unmount photos", "strewfs snapshot rollback photos monday")
)
@volume_argument
@click.argument("label", metavar="NAME")
@key_file_option
def rollback(name: str, label: str, key_file: str | None) -> None:
    """Save the present as a snapshot, then make the volume what NAME holds.

    No file data is copied, and no snapshot is deleted. The volume must not be mounted for writing.
    """
    from dispersal.admin.snapshot_rollback import roll_back
    from dispersal.assembly.options import Options
    from dispersal.base.text import path_text
    from strewfs._cli import access, mounts, output, passphrase

    _, file = access.find(name)
    # Programs and the kernel's caches would go on with files that are no longer there.
    if mounts.writing_mount(file):
        raise StrewfsError(
            f"the volume is mounted for writing; first run: strewfs unmount {shlex.quote(name)}"
        )
    phrase = passphrase.obtain(key_file) if file.secrecy == "key" else b""
    options = Options(write=True, passphrase=lambda: phrase)
    with access.open_patiently(file, options) as volume, output.progress_bar() as progress:
        saved = roll_back(volume, os.fsencode(label), progress)
    output.say(
        f"Went back to {path_text(os.fsencode(label))}. "
        f"The state before that is in the snapshot {path_text(saved.name)}."
    )
