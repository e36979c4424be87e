"""`strewfs mount` and `strewfs unmount`."""

import dataclasses
import logging
import os
import shlex
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import click

from backends.protocol import StrewfsError
from strewfs._cli.options import PLACE, example, key_file_option, volume_argument

if TYPE_CHECKING:
    from dispersal.assembly.volume import Volume
    from dispersal.local.volume_file import VolumeFile
    from fsmount.daemon.mount_options import MountOptions
    from fsmount.daemon.mount_table import Mounted

log = logging.getLogger(__name__)

_SILENT_WAIT_S = 10.0
_LISTED_FILES = 200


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
    help="ro, allow_other, noxattr, noscrub, noskip, cache=SIZE, disk_cache=SIZE, upload=RATE, "
    "download=RATE, sleep=DURATION, metrics=HOST:PORT, show_files, on_damage=PROGRAM, "
    "snapshot=NAME, key_file=PATH, state_dir=PATH, remount, and the generic ones of mount(8).",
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
    from fsmount.daemon.alarm_shell import AlarmShell
    from fsmount.daemon.mount_options import parse_options
    from fsmount.daemon.mount_shell import MountShell
    from fsmount.daemon.mountpoint import prepare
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
    if options.remount:
        _remount(mountpoint, options)
        return
    path, file = access.find(name)
    target = Path(os.path.realpath(mountpoint))
    _refuse_second_writer(file, writes=not options.read_only and not take_over)
    phrase = passphrase.obtain(options.key_file or key_file) if file.secrecy == "key" else b""
    release_caller = None if foreground else detaching.fork_until_released()
    if release_caller is not None:
        os.setsid()
    prepare(target, path, file)
    shell = MountShell(target)
    alarm = AlarmShell(options.on_damage, shows_output=foreground) if options.on_damage else None
    logs.log_to_stderr(logging.INFO if foreground else logging.WARNING)
    try:
        import pyfuse3  # noqa: F401
    except ImportError as error:
        raise StrewfsError(
            f"FUSE is not available ({error}); install fuse3, "
            "or copy files out with: strewfs export"
        ) from None
    from fsmount.daemon import session

    volume = _open(file, options, phrase, accept_loss, take_over)
    # A writer has logged them.
    for warning in () if volume.writer else volume.head_status.warnings:
        output.warn(warning)
    if volume.head_status.doubt or (not options.read_only and volume.writer is None):
        output.warn(f"the volume is mounted read-only: {volume.admission.closed}")
        if alarm:
            output.warn("a read-only mount checks nothing, so on_damage will not be run")
    if accept_loss:
        _list_losses(volume, name)

    def ready() -> None:
        os.chdir("/")
        notify.ready()
        if release_caller is not None:
            logs.log_to_file(volume_directory(file) / "mount.log")
            release_caller()
        log.info("mounted %s on %s", path, target)

    try:
        session.serve(volume, path, shell, alarm, options, ready)
    except StrewfsError as error:
        if release_caller is not None and os.getcwd() == "/":
            log.error("%s", error)
        raise
    log.info("unmounted %s", target)


@click.command(epilog=example("strewfs unmount ~/photos", "strewfs unmount photos"))
@click.argument("place", metavar="MOUNTPOINT|VOLUME", type=PLACE)
@click.option("--force", is_flag=True, help="Unmount even if changes cannot be made durable.")
def unmount(place: str, force: bool) -> None:
    """Unmount a volume. Returns once all is durable."""
    import contextlib

    from fsmount.daemon import control, mount_table
    from strewfs._cli import output

    entry = mount_table.mounted_at(place) or _only_mount_of(place)
    process = next((each for each in control.local_mounts() if each.entry == entry), None)
    if not (force or mount_table.is_dead(entry.mountpoint)):
        _make_durable(entry.mountpoint)
    with process.connected() if process else contextlib.nullcontext() as peer:
        if is_dead := mount_table.is_dead(entry.mountpoint):
            output.warn("the mount's process has died; what it had not yet made durable is lost")
        if problem := mount_table.detach(entry.mountpoint, lazy=is_dead):
            raise StrewfsError(
                f"cannot unmount {entry.mountpoint} ({problem}); "
                f"see who uses it with: fuser -vm {entry.mountpoint}"
            )
        if process and peer:
            notice = threading.Timer(_SILENT_WAIT_S, _explain_wait, [process.greeting.pid])
            notice.start()
            try:
                process.await_end(peer)
            finally:
                notice.cancel()


def _explain_wait(pid: int) -> None:
    from strewfs._cli import output

    output.warn(
        f"waiting for process {pid} to end; if the volume is also mounted elsewhere, "
        "as by a bind mount or in a container, unmount it there too"
    )


def _open(
    file: "VolumeFile", options: "MountOptions", phrase: bytes, accept_loss: bool, take_over: bool
) -> "Volume":
    from backends.rate_limit import limit_rates
    from dispersal.assembly.options import Options
    from dispersal.base.world import World
    from fsmount.fuse.times import file_clock
    from strewfs._cli import access, output
    from verify.ledger import NewFindings

    open_backend = limit_rates(
        World().open_backend,
        upload=options.upload_bytes_per_s,
        download=options.download_bytes_per_s,
    )
    wanted = Options(
        write=not options.read_only,
        accept_loss=accept_loss,
        take_over=take_over,
        cache_bytes=options.cache_bytes or Options().cache_bytes,
        passphrase=lambda: phrase,
        skip_known_pages=options.skip_known_pages,
        new_findings=NewFindings(),
        disk_cache_bytes=options.disk_cache_bytes,
    )
    world = World(now_ns=file_clock(), open_backend=open_backend)
    with output.progress_bar() as progress:
        return access.open_patiently(file, dataclasses.replace(wanted, progress=progress), world)


def _list_losses(volume: "Volume", name: str) -> None:
    from strewfs._cli import output
    from verify.check import lost_files

    def advance(task: str, done: int, total: int) -> None:
        if volume.writer is not None:
            volume.writer.renew_lease_if_due()
        progress(task, done, total)

    see_all = f"strewfs verify {shlex.quote(name)} --json"
    try:
        with output.progress_bar() as progress:
            lost = lost_files(volume, advance)
    except StrewfsError as error:
        output.warn(f"cannot tell which files are lost ({error}); run: {see_all}")
        return
    for path in lost[:_LISTED_FILES]:
        output.warn(f"cannot be given back: {path}")
    if len(lost) > _LISTED_FILES:
        output.warn(f"nor can {len(lost) - _LISTED_FILES:,} more; see them all with: {see_all}")


def _remount(mountpoint: str, options: "MountOptions") -> None:
    from fsmount.daemon import attaching, control, mount_table

    if (entry := mount_table.mounted_at(mountpoint)) is None:
        raise StrewfsError(f"no volume is mounted on {mountpoint}, so none can be remounted")
    for process in control.local_mounts():
        if process.entry == entry and not (options.read_only or process.greeting.wants_to_write):
            raise StrewfsError(
                f"{mountpoint} was mounted read-only and holds no lease; unmount it and mount again"
            )
    attaching.remount(entry, options.kernel_flags | ({"ro"} if options.read_only else set()))
    if options.read_only:
        _make_durable(entry.mountpoint)


def _only_mount_of(name: str) -> "Mounted":
    from dispersal.local import volume_file
    from fsmount.daemon import mount_table
    from strewfs._cli import mounts, names

    if not os.path.isfile(path := volume_file.path_of(name)):
        close = "" if os.path.lexists(name) else names.suggest_volume(name)
        hint = f"did you mean {close}?" if close else "see: strewfs list"
        raise StrewfsError(f"no volume is mounted on {name}, and none has that name; {hint}")
    live = mounts.listed_mounts(volume_file.load(path))
    # A dead mount is cleared too.
    found = [e for e in mount_table.strewfs_mounts() if e in live or e.volume_file == path]
    if not found:
        raise StrewfsError(f"the volume {name} is not mounted")
    if len(found) > 1:
        places = " and ".join(str(entry.mountpoint) for entry in found)
        raise StrewfsError(f"the volume {name} is mounted on {places}; name one of these")
    return found[0]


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
            f"{mountpoint} cannot make changes durable ({error.strerror}); see why with "
            "`strewfs status`, or give up any that are left with: strewfs unmount --force"
        ) from None
    finally:
        os.close(fd)


def _refuse_second_writer(file: "VolumeFile", writes: bool) -> None:
    from strewfs._cli.mounts import writing_mount

    # Looking also waits for a mount that is ending.
    if (other := writing_mount(file)) and writes:
        raise StrewfsError(
            f"the volume is already mounted for writing on {other.entry.mountpoint} "
            f"(process {other.greeting.pid}); use it there, or mount with -o ro"
        )
