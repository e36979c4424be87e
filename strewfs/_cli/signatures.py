"""`strewfs sig` and `strewfs put`: a file's signature, and replacing it if that still holds."""

import contextlib
import errno
import os
import stat
import time
from typing import TYPE_CHECKING

import click

from backends.protocol import StrewfsError
from strewfs._cli.options import PLACE, example

if TYPE_CHECKING:
    from fsmount.daemon.mount_table import Mounted

# The kernel tells a mount of a close only after close() has returned.
_BUSY_PATIENCE_S = 2.0


@click.command(epilog=example("strewfs sig ~/photos/index.db"))
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=PLACE)
def sig(paths: tuple[str, ...]) -> None:
    """Print files' signatures, without reading their data.

    Within one volume, equal signatures mean equal content.
    """
    from dispersal.admin.snapshots import EPOCH_SHIFT
    from dispersal.base.text import path_text
    from fsmount import requests
    from fsmount.daemon.control import local_mounts

    processes = {each.entry: each for each in local_mounts()}
    for path in paths:
        status, entry = _file_on_volume(path)
        if entry not in processes:
            raise StrewfsError(
                f"the mount of {path} is another user's, or has another state directory"
            )
        # Closing makes the kernel send what other programs have written.
        os.close(os.open(path, os.O_RDONLY))
        process, (epoch, ino) = processes[entry], divmod(status.st_ino, 1 << EPOCH_SHIFT)
        signature = process.ask(requests.Sign(epoch or process.greeting.epoch, ino)).text
        click.echo(f"{signature}  {path_text(os.fsencode(path))}")


@click.command(
    epilog=example(
        'old=$(strewfs sig ~/vol/list | cut -d" " -f1)',
        'strewfs put new-list ~/vol/list --if-signature "$old"',
    )
)
@click.argument("source", type=PLACE)
@click.argument("path", type=PLACE)
@click.option(
    "--if-signature", "expected", required=True, metavar="SIG", help="As `sig` printed it."
)
def put(source: str, path: str, expected: str) -> None:
    """Replace a file, only if it is still the one that was read.

    Exits 1 and changes nothing if PATH has changed or is open for writing. SOURCE may be -.
    """
    import shutil

    from fsmount import conditional

    name = conditional.draft_name(expected.strip().lower())
    if conditional.expected_signature(name) is None:
        raise click.BadParameter(
            "this is not what `strewfs sig` prints", param_hint="--if-signature"
        )
    _file_on_volume(path)
    path = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(path), os.fsdecode(name))
    with click.open_file(source, "rb") as old, open(draft, "xb", opener=_private) as new:
        try:
            shutil.copyfileobj(old, new, 1 << 20)
            new.flush()
            _inherit(path, draft)
            _rename_if_unchanged(draft, path)
        except BaseException:
            os.unlink(draft)
            raise
        os.fsync(new.fileno())


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _inherit(path: str, draft: str) -> None:
    status = os.stat(path)
    with contextlib.suppress(PermissionError):
        os.chown(draft, status.st_uid, status.st_gid)
    os.chmod(draft, stat.S_IMODE(status.st_mode))
    with contextlib.suppress(OSError):
        for name in os.listxattr(path):
            os.setxattr(draft, name, os.getxattr(path, name))


def _rename_if_unchanged(draft: str, path: str) -> None:
    from fsmount import conditional

    deadline = time.monotonic() + _BUSY_PATIENCE_S
    while True:
        try:
            return os.rename(draft, path)
        except OSError as error:
            if error.errno == conditional.CHANGED:
                raise StrewfsError(
                    f"{path} has changed since that signature; read it again"
                ) from None
            if error.errno != errno.EBUSY:
                raise
            if time.monotonic() > deadline:
                raise StrewfsError(
                    f"{path} is open for writing; try again once it is closed"
                ) from None
            time.sleep(0.05)


def _file_on_volume(path: str) -> tuple[os.stat_result, "Mounted"]:
    from fsmount.daemon.mount_table import strewfs_mounts

    status = os.stat(path)
    device = f"{os.major(status.st_dev)}:{os.minor(status.st_dev)}"
    entry = next((each for each in strewfs_mounts() if each.device == device), None)
    if entry is None or not stat.S_ISREG(status.st_mode):
        raise StrewfsError(f"{path} is not a regular file on a mounted volume")
    return status, entry
