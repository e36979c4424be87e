"""One mount from start to end: its tree of tasks, and leaving with everything durable.

docs/tasks.md draws the tree.
"""

import contextlib
import logging
import os
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyfuse3
import trio

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.worker import in_worker
from fsmount.daemon import attaching, mount_table, reporting, tuning
from fsmount.daemon.alarm_shell import AlarmShell
from fsmount.daemon.control_server import ControlServer
from fsmount.daemon.control_wire import Greeting
from fsmount.daemon.drain import drain
from fsmount.daemon.duties import Duties
from fsmount.daemon.mount_options import MountOptions
from fsmount.daemon.mount_shell import MountShell
from fsmount.daemon.mount_table import Mounted
from fsmount.fuse.bridge import Activity
from fsmount.fuse.invalidation import Invalidator
from fsmount.fuse.operations import Operations
from fsmount.fuse.serving import RequestLoop
from fsmount.requests import CreateSnapshot, Outcome, Request

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_LAST_DRAIN_S = 20.0
_SNAPSHOT_DRAIN_S = 5.0


def serve(
    volume: Volume,
    path: Path,
    shell: MountShell,
    alarm: AlarmShell | None,
    options: MountOptions,
    ready: Callable[[], None],
) -> None:
    """Returns once unmounted and durable. Closes `volume`."""
    try:
        session = _Session(volume, path, shell, alarm, options, ready)
    except BaseException:
        volume.close()
        raise
    if failure := trio.run(session.run):
        raise failure


class _Session:
    """Making one mounts. Programs then wait until it runs."""

    def __init__(
        self,
        volume: Volume,
        path: Path,
        shell: MountShell,
        alarm: AlarmShell | None,
        options: MountOptions,
        ready: Callable[[], None],
    ) -> None:
        self._volume = volume
        self._path = path
        self._shell = shell
        self._alarm = alarm
        self._options = options
        self._ready = ready
        root = volume.view(None if options.snapshot is None else os.fsencode(options.snapshot))
        self._loop, self._started = RequestLoop(), trio.Event()
        self._activity = activity = Activity()
        self._operations = Operations(
            volume, root, self._loop.result_of, activity, self._started.set, xattrs=options.xattrs
        )
        self._duties = Duties(volume, path, options.sleep_s)
        with contextlib.ExitStack() as stack:
            self._on_report = stack.enter_context(
                reporting.monitoring(volume, path, shell.mountpoint, options)
            )
            self._entry = entry = self._enter_kernel()
            self._monitoring = stack.pop_all()
        paths = (os.fsencode(entry.mountpoint), os.fsencode(path))
        greeting = Greeting(os.getpid(), *paths, entry.device, not options.read_only, root.epoch)
        self._control = ControlServer(volume.configuration.volume, greeting, self._answer)

    async def run(self) -> Exception | None:
        """Returns what went wrong, which would otherwise come out wrapped in groups."""
        failure = None
        async with trio.open_nursery() as lifetime:
            # It outlasts the rest, since commands find a mount that is ending through it.
            await lifetime.start(self._control.run, name="control")
            for stage in (self._serve, self._control.stop_work, self._leave_kernel, self._close):
                try:
                    await stage()
                except Exception as error:
                    failure = failure or _unwrapped(error)
            await self._control.say_farewell(_as_text(failure))
            lifetime.cancel_scope.cancel()
        return failure

    async def _serve(self) -> None:
        async with trio.open_nursery() as serving:
            await serving.start(self._await_signal, serving.cancel_scope, name="signals")
            serving.start_soon(self._announce, name="announce")
            self._start_duties(serving)
            await self._loop.run()
            serving.cancel_scope.cancel()

    def _start_duties(self, serving: trio.Nursery) -> None:
        volume, duties = self._volume, self._duties
        if volume.writer is not None:
            telling = (self._options, self._on_report, self._alarm, self._activity, duties.sleep)
            scrub = partial(reporting.scrub, duties.runner, volume, *telling)
            duties.start_writing(serving, self._drain, scrub)
        elif volume.follower is not None:
            invalidator = Invalidator(self._operations.nodes, volume.follower.subscribe())
            duties.start_following(serving, invalidator.drain)

    async def _announce(self) -> None:
        # Not sooner, since the kernel resets the read-ahead when it gets our first answer.
        await self._started.wait()
        tuning.widen_read_ahead(self._entry.device)
        self._ready()

    async def _await_signal(
        self, serving: trio.CancelScope, task_status: trio.TaskStatus[None]
    ) -> None:
        # These come back with the receiver's end, so no later signal cuts the last sync short.
        for number in _SIGNALS:
            signal.signal(number, lambda number, frame: None)
        with trio.open_signal_receiver(*_SIGNALS) as signals:
            task_status.started()
            await anext(signals)
        log.info("unmounting, on a signal")
        await self._drain(_LAST_DRAIN_S)
        serving.cancel()

    async def _drain(self, patience_s: float = _SNAPSHOT_DRAIN_S) -> None:
        await drain(self._duties.runner, self._operations.handles, self._shell, patience_s)

    async def _answer(self, request: Request, progress: Progress) -> Outcome:
        if isinstance(request, CreateSnapshot):
            await self._drain()
        return await in_worker(self._duties.runner, partial(self._duties.answer, request, progress))

    def _enter_kernel(self) -> Mounted:
        source, mountpoint = mount_table.source_name(self._path), self._shell.mountpoint
        flags = self._options.kernel_flags | ({"ro"} if self._volume.writer is None else set())
        try:
            if (device := attaching.mount_device(source, mountpoint, flags)) is not None:
                pyfuse3.init(self._operations, f"/dev/fd/{device}", set())
            else:
                flags |= {"default_permissions", "noatime", "subtype=strewfs", f"fsname={source}"}
                pyfuse3.init(self._operations, str(mountpoint), flags)
        except RuntimeError:
            hint = ", and /etc/fuse.conf must say user_allow_other" * ("allow_other" in flags)
            raise StrewfsError(
                f"cannot mount on {mountpoint}: you need fuse3 installed, access to /dev/fuse and "
                f"to the mount point{hint}"
            ) from None
        return [each for each in mount_table.strewfs_mounts() if each.mountpoint == mountpoint][-1]

    async def _leave_kernel(self) -> None:
        entry = self._entry
        # By now the path may be another mount's, which libfuse would unmount all the same.
        pyfuse3.close(unmount=False)
        if entry in mount_table.strewfs_mounts() and mount_table.is_dead(entry.mountpoint):
            await in_worker(self._duties.runner, self._shell.detach)

    async def _close(self) -> None:
        await self._duties.close(self._monitoring.close)


def _unwrapped(error: Exception) -> Exception:
    while isinstance(error, ExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def _as_text(failure: Exception | None) -> str:
    if failure is None:
        return ""
    return str(failure) if isinstance(failure, StrewfsError) else "the mount failed; see its log"
