"""`strewfs status`: the one screen to look at."""

import os

import click
import msgspec
from msgspec.structs import replace

from dispersal.base.text import printable
from dispersal.local.volume_file import VolumeFile
from strewfs._cli.options import example, json_option, key_file_option, volume_argument
from verify.status.advice import advise, command_for
from verify.status.record import State, Status

_CHECK_CODES = {
    State.HEALTHY: 0,
    State.DEGRADED: 1,
    State.READ_ONLY: 2,
    State.LOST: 2,
    State.UNKNOWN: 3,
}


@click.command(epilog=example("strewfs status photos", "strewfs status photos --check >/dev/null"))
@volume_argument
@json_option
@click.option(
    "--check",
    is_flag=True,
    help="Exit with 0 if healthy, 1 if degraded, 2 if read-only or lost, 3 if it cannot tell.",
)
@key_file_option
def status(name: str, as_json: bool, check: bool, key_file: str | None) -> None:
    """Show a volume's health, and what to do next.

    It looks at labels and listings, and reads no data: that is `verify`'s job.
    """
    from strewfs._cli import access, output, status_screen

    _, file = access.find(name)
    found = _from_mount(name, file) or _from_backends(file, key_file)
    advice = advise(found)
    command = command_for(advice, found, name)
    if as_json:
        report = msgspec.to_builtins(found) | {"advice": advice.action, "next": command}
        for shown, change in zip(report["changes"], found.changes, strict=True):
            shown["command"] = command_for(change, found, name)
        if found.unfinished:
            report["unfinished"]["command"] = command_for(found.unfinished, found, name)
        output.print_json(report)
    else:
        status_screen.show(found, name, command)
    raise click.exceptions.Exit(_CHECK_CODES[found.state] if check else 0)


def _from_mount(name: str, file: VolumeFile) -> Status | None:
    from fsmount import requests
    from strewfs._cli import mounts

    found = mounts.mounts_of(file)
    named = [each for each in found if str(each.entry.mountpoint) == os.path.abspath(name)]
    for mount in (named or found)[:1]:
        told = mount.ask(requests.Status(mount.greeting.wants_to_write)).data
        mountpoint = printable(str(mount.entry.mountpoint))
        return replace(msgspec.convert(told, Status), mountpoint=mountpoint)
    return None


def _from_backends(file: VolumeFile, key_file: str | None) -> Status:
    from dispersal.base.world import World
    from strewfs._cli import access, mounts, passphrase
    from verify.status.unopened import status_of

    with access.opening_options(key_file) as options:
        found = status_of(file, options, World(), has_key=passphrase.is_at_hand(key_file))
    for entry in mounts.listed_mounts(file)[:1]:
        unseen = (
            "the mount does not answer, or was made by another user or with another state "
            "directory; the damage that its checks have found, and its jobs, may be missing here"
        )
        mountpoint = printable(str(entry.mountpoint))
        warnings = (*found.warnings, unseen)
        return replace(found, mounted=True, mountpoint=mountpoint, warnings=warnings)
    return found
