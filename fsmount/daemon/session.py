"""One mount from start to end: serving the kernel, and leaving with everything durable."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pyfuse3

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.commits.admission import Refused
from dispersal.members import space
from fsmount.daemon import mount_table, tuning
from fsmount.daemon.background import Background
from fsmount.daemon.control import Greeting, Server
from fsmount.daemon.drain import drain
from fsmount.daemon.mount_options import MountOptions
from fsmount.daemon.mount_table import Mounted, MountShell
from fsmount.fuse.invalidation import Invalidator
from fsmount.fuse.loop import Loop
from fsmount.fuse.operations import Operations
from fsmount.perform import perform
from fsmount.requests import CreateSnapshot, Outcome, Request
from verify.ledger import recall_damage

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_LAST_DRAIN_S = 20.0
_SNAPSHOT_DRAIN_S = 5.0
_LAST_SYNC_S = 30.0


def serve(
    volume: Volume, path: Path, shell: MountShell, options: MountOptions, ready: Callable[[], None]
) -> None:
    """Returns once unmounted and durable. Closes `volume`."""
    mountpoint = shell.mountpoint
    server, failure = None, "the mount failed; its log has more"
    try:
        with contextlib.ExitStack() as stack:
            stack.callback(_close, volume)
            root = volume.view(None if options.snapshot is None else os.fsencode(options.snapshot))
            operations = Operations(volume, root, xattrs=options.xattrs)
            space.measure(volume.backend_set)
            recall_damage(volume)
            entry = _mount(operations, path, mountpoint, options, read_only=volume.writer is None)
            stack.callback(_leave_kernel, entry, shell)
            paths = (os.fsencode(mountpoint), os.fsencode(path))
            greeting = Greeting(
                os.getpid(), *paths, entry.device, not options.read_only, root.epoch
            )

            def answer(request: Request, progress: Progress) -> Outcome:
                if isinstance(request, CreateSnapshot):
                    drain(operations.handles, shell, _SNAPSHOT_DRAIN_S)
                return perform(request, volume, path, progress)

            try:
                server = Server(volume.settings.volume, greeting, answer)
                stack.callback(server.stop_work)
            except (OSError, StrewfsError) as error:
                log.warning("commands will not be able to reach this mount: %s", error)
            background = Background(volume, operations.activity)
            stack.callback(background.stop)
            if volume.writer is not None:
                background.start_writing(volume.writer, scrub=options.scrub)
            elif volume.follower is not None:
                changes = volume.follower.subscribe()
                background.start_following(Invalidator(operations.nodes, changes))
            _run(operations, entry, shell, ready)
        failure = ""
    except StrewfsError as error:
        failure = str(error)
        raise
    finally:
        if server is not None:
            server.close(failure)


def _mount(
    operations: Operations, path: Path, mountpoint: Path, options: MountOptions, read_only: bool
) -> Mounted:
    name = mount_table.source_name(path)
    flags = {"default_permissions", "noatime", "subtype=strewfs", f"fsname={name}"}
    flags |= options.kernel_flags | ({"ro"} if read_only else set())
    try:
        pyfuse3.init(operations, str(mountpoint), flags)
    except RuntimeError:
        hint = ", and /etc/fuse.conf must say user_allow_other" * ("allow_other" in flags)
        raise StrewfsError(
            f"cannot mount on {mountpoint}: you need fuse3 installed, access to /dev/fuse and "
            f"to the mount point{hint}"
        ) from None
    return [each for each in mount_table.strewfs_mounts() if each.mountpoint == mountpoint][-1]


def _leave_kernel(entry: Mounted, shell: MountShell) -> None:
    # By now the path may be another mount's, which libfuse would unmount all the same.
    pyfuse3.close(unmount=False)
    if entry in mount_table.strewfs_mounts() and mount_table.is_dead(entry.mountpoint):
        shell.detach()


def _run(
    operations: Operations, entry: Mounted, shell: MountShell, ready: Callable[[], None]
) -> None:
    loop = Loop()

    async def announce() -> None:
        tuning.widen_read_ahead(entry.device)
        ready()

    def leave() -> None:
        log.info("unmounting, on a signal")
        drain(operations.handles, shell, _LAST_DRAIN_S)
        loop.stop()

    # As a task, since the kernel resets the read-ahead when it gets our first answer.
    operations.on_start = lambda: loop.start(announce)
    with _on_signal(leave):
        loop.run()


@contextlib.contextmanager
def _on_signal(action: Callable[[], None]) -> Iterator[None]:
    """Runs `action` on a thread at the first signal. No later one cuts the last sync short."""
    heard, told = os.pipe()
    os.set_blocking(told, False)

    def listen() -> None:
        os.read(heard, 1)
        action()

    # Python's own handlers run on the main thread only, which a signal need not wake.
    signal.set_wakeup_fd(told, warn_on_full_buffer=False)
    for number in _SIGNALS:
        signal.signal(number, lambda number, frame: None)
    threading.Thread(target=listen, name="signals", daemon=True).start()
    try:
        yield
    finally:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)


def _close(volume: Volume) -> None:
    deadline = time.monotonic() + _LAST_SYNC_S
    while volume.writer and volume.writer.has_changes and not volume.admission.closed:
        with contextlib.suppress(Refused):
            volume.sync()
            break
        if time.monotonic() > deadline:
            break
        time.sleep(1)
    volume.close()
