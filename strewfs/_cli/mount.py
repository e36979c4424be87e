"""`strewfs mount` and `strewfs unmount`."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from backends.protocol import StrewfsError
from strewfs._cli.options import PLACE, example, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.local.volume_file import VolumeFile

log = logging.getLogger(__name__)


@click.command(
    epilog=example(
        "strewfs mount photos ~/photos", "strewfs mount photos /mnt/old -o snapshot=monday"
    )
)
@volume_argument
@click.argument("mountpoint", type=PLACE)
@click.option("-f", "--foreground", is_flag=True, help="Stay in front and log to standard error.")
@click.option(
    "-o",
    "option_groups",
    multiple=True,
    metavar="OPTION,...",
    help="ro, allow_other, noxattr, noscrub, cache=SIZE, snapshot=NAME, key_file=PATH, "
    "state_dir=PATH, and the generic ones of mount(8).",
)
@click.option("--accept-loss", is_flag=True, help="Go on from the last whole commit, for good.")
@click.option(
    "--take-over", is_flag=True, help="Take the lease from a writer on a host that is gone."
)
@key_file_option
def mount(
    name: str,
    mountpoint: str,
    foreground: bool,
    option_groups: tuple[str, ...],
    accept_loss: bool,
    take_over: bool,
    key_file: str | None,
) -> None:
    """Mount a volume. Returns once it is usable."""
    from dispersal.local.directories import state_root, volume_directory
    from fsmount.daemon import detaching, logs, notify
    from fsmount.daemon.mount_options import parse_options
    from fsmount.daemon.mount_shell import MountShell
    from strewfs._cli import access, output, passphrase

    try:
        options = parse_options(option_groups)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="-o") from None
    if options.read_only and (accept_loss or take_over):
        raise click.UsageError("--accept-loss and --take-over need a mount for writing")
    if options.state_dir:
        os.environ["STREWFS_STATE_DIR"] = options.state_dir
    os.environ["STREWFS_STATE_DIR"] = str(state_root())
    path, file = access.find(name)
    target = Path(os.path.realpath(mountpoint))
    _refuse_second_writer(path, file, writes=not options.read_only and not take_over)
    phrase = passphrase.obtain(options.key_file or key_file) if file.secrecy == "key" else b""
    release_caller = None if foreground else detaching.fork_until_released()
    if release_caller is not None:
        os.setsid()
    _prepare_mountpoint(target, path, file)
    shell = MountShell(target)
    logs.log_to_stderr(logging.INFO if foreground else logging.WARNING)

    from dispersal.assembly.options import Options

    try:
        import pyfuse3  # noqa: F401
    except ImportError as error:
        raise StrewfsError(
            f"FUSE is not available ({error}); install fuse3, "
            "or copy files out with: strewfs export"
        ) from None
    from fsmount.daemon import session

    cache_bytes = options.cache_bytes or Options().cache_bytes
    wanted = Options(not options.read_only, accept_loss, take_over, cache_bytes, lambda: phrase)
    volume = access.open_patiently(file, wanted)
    if volume.head_status.doubt or (wanted.write and volume.writer is None):
        output.warn(f"the volume is mounted read-only: {volume.admission.closed}")

    def ready() -> None:
        os.chdir("/")
        notify.ready()
        if release_caller is not None:
            logs.log_to_file(volume_directory(file) / "mount.log")
            release_caller()
        log.info("mounted %s on %s", path, target)

    try:
        session.serve(volume, path, shell, options, ready)
    except StrewfsError as error:
        if release_caller is not None and os.getcwd() == "/":
            log.error("%s", error)
        raise
    log.info("unmounted %s", target)


@click.command(epilog=example("strewfs unmount ~/photos"))
@click.argument("mountpoint", type=PLACE)
@click.option("--force", is_flag=True, help="Unmount even if changes cannot be made durable.")
def unmount(mountpoint: str, force: bool) -> None:
    """Unmount a volume. Returns once all is durable."""
    import contextlib

    from fsmount.daemon import control, mount_table

    if (entry := mount_table.mounted_at(mountpoint)) is None:
        raise StrewfsError(f"no volume is mounted on {mountpoint}; see: findmnt -t fuse.strewfs")
    process = next((each for each in control.local_mounts() if each.entry == entry), None)
    if not (force or mount_table.is_dead(entry.mountpoint)):
        _make_durable(entry.mountpoint)
    with process.connected() if process else contextlib.nullcontext() as peer:
        if problem := mount_table.detach(
            entry.mountpoint, lazy=mount_table.is_dead(entry.mountpoint)
        ):
            raise StrewfsError(
                f"cannot unmount {entry.mountpoint} ({problem}); "
                f"see who uses it with: fuser -vm {entry.mountpoint}"
            )
        if process and peer:
            process.await_end(peer)


def _make_durable(mountpoint: Path) -> None:
    """Through the mount itself, which works whichever state directory it uses."""
    try:
        fd = os.open(mountpoint, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return  # Another user's mount, which syncs as it ends.
    try:
        os.fsync(fd)
    except OSError as error:
        raise StrewfsError(
            f"{mountpoint} has changes that cannot be made durable ({error.strerror}); "
            "see why with `strewfs status`, or give them up with: strewfs unmount --force"
        ) from None
    finally:
        os.close(fd)


def _refuse_second_writer(path: Path, file: "VolumeFile", writes: bool) -> None:
    from fsmount.daemon.finding import mounts_of

    for other in mounts_of(path, file):
        if writes and other.greeting.wants_to_write:
            raise StrewfsError(
                f"the volume is already mounted for writing on {other.entry.mountpoint} "
                f"(process {other.greeting.pid}); use it there, or mount with -o ro"
            )


def _prepare_mountpoint(target: Path, path: Path, file: "VolumeFile") -> None:
    from backends import locate
    from dispersal.local.directories import state_root
    from fsmount.daemon import mount_table

    while mount_table.mounted_at(target):
        if not mount_table.is_dead(target):
            raise StrewfsError(f"a volume is already mounted on {target}; unmount it first")
        if problem := mount_table.detach(target, lazy=True):
            raise StrewfsError(f"cannot clear the dead mount on {target}: {problem}")
    # A process that reaches into its own mount can hang for good.
    needed = [
        ("the backend", locate.directory_of(u)) for u in file.backends if locate.is_directory(u)
    ]
    for what, place in [*needed, ("the state directory", state_root()), ("the volume file", path)]:
        real = Path(locate.place_of(str(place)))
        if real.is_relative_to(target) or place.is_relative_to(target):
            raise StrewfsError(f"mounting on {target} would hide {what} {place}; mount elsewhere")
        if target.is_relative_to(real):
            raise StrewfsError(f"{target} lies inside {what} {place}; mount elsewhere")
    if not target.is_dir():
        raise StrewfsError(f"the mount point {target} is not a directory; make it with mkdir")
