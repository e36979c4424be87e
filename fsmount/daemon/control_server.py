"""The mount's end of the control socket: a task that accepts, and one for each connection."""

import contextlib
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path

import msgspec
import trio

from backends.protocol import StrewfsError
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.text import printable
from dispersal.local.directories import private_directory
from fsmount.daemon import control_wire as wire
from fsmount.daemon.control_wire import Failure, Greeting, Step
from fsmount.requests import Outcome, Request

log = logging.getLogger(__name__)

_ENDING = Failure("the volume is being unmounted or closed; run this again")
# Out of descriptors, most likely.
_ACCEPT_PAUSE_S = 0.2
_FAREWELL_S = 1.0
_GONE = (trio.BrokenResourceError, trio.ClosedResourceError, EOFError, msgspec.DecodeError)


class ControlServer:
    """`answer` runs on the loop, and hands its `Progress` to the thread that does the work."""

    def __init__(
        self,
        volume: bytes,
        greeting: Greeting,
        answer: Callable[[Request, Progress], Awaitable[Outcome]],
        folder: Path | None = None,
    ) -> None:
        self._greeting = greeting
        self._answer = answer
        self._path = (folder or wire.socket_directory()) / f"{volume.hex()}-{os.getpid()}"
        # Connections that have asked nothing, and so wait to hear how the mount ends.
        self._watchers: set[trio.SocketStream] = set()
        self._working: dict[trio.CancelScope, trio.Event] = {}
        self._takes_work = True

    @property
    def is_busy(self) -> bool:
        return bool(self._working)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        try:
            listener = _listen(self._path)
        except (OSError, StrewfsError) as error:
            log.warning("commands will not be able to reach this mount: %s", error)
            return
        finally:
            task_status.started()
        async with listener, trio.open_nursery() as connections:
            while True:
                try:
                    connections.start_soon(self._serve, await listener.accept(), name="connection")
                except OSError:
                    await trio.sleep(_ACCEPT_PAUSE_S)

    async def stop_work(self) -> None:
        """Cancel the requests under way, and refuse new ones."""
        self._takes_work = False
        for scope in self._working:
            scope.cancel()
        for ended in list(self._working.values()):
            await ended.wait()

    async def say_farewell(self, failure: str) -> None:
        """Tell those who wait how the mount ended."""
        with contextlib.suppress(OSError):
            self._path.unlink()
        with trio.move_on_after(_FAREWELL_S):
            for peer in list(self._watchers):
                with contextlib.suppress(*_GONE):
                    await _send(peer, Failure(printable(failure)) if failure else Outcome())

    async def _serve(self, peer: trio.SocketStream) -> None:
        async with peer:
            with contextlib.suppress(*_GONE):
                await _send(peer, self._greeting)
                self._watchers.add(peer)
                try:
                    request = await _receive(peer)
                finally:
                    self._watchers.discard(peer)
                await _send(peer, await self._outcome(peer, request))

    async def _outcome(self, peer: trio.SocketStream, request: Request) -> Outcome | Failure:
        if not self._takes_work:
            return _ENDING
        token, scope = trio.lowlevel.current_trio_token(), trio.CancelScope()
        # One sender at a time, as work may report from several threads.
        sending = trio.Lock()

        async def report(step: Step) -> None:
            async with sending:
                await _send(peer, step)

        def progress(task: str, done: int, total: int) -> None:
            if not self._takes_work:
                raise Cancelled
            try:
                trio.from_thread.run(report, Step(task, done, total), trio_token=token)
            except (*_GONE, trio.Cancelled, trio.RunFinishedError):
                raise Cancelled from None

        self._working[scope] = trio.Event()
        try:
            with scope:
                return await self._answer(request, progress)
        except (StrewfsError, OSError) as error:
            return Failure(printable(str(error)))
        except Exception as error:
            log.exception("%s met a bug", type(request).__name__)
            return Failure(printable(f"the mount met a bug ({error!r}); its log has more"))
        finally:
            self._working.pop(scope).set()
            if sending.locked():
                # Half a step may have been sent, and nothing could be read after it.
                await trio.aclose_forcefully(peer)
        return _ENDING


def _listen(path: Path) -> trio.SocketListener:
    private_directory(path.parent)
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as bound, wire.short_address(path) as address:
        bound.bind(address)
        bound.listen()
        return trio.SocketListener(trio.socket.from_stdlib_socket(bound.dup()))


async def _send(peer: trio.SocketStream, message: object) -> None:
    await peer.send_all(wire.frame(message))


async def _receive(peer: trio.SocketStream) -> Request:
    async def exactly(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (piece := await peer.receive_some(min(count - len(data), 1 << 16))):
                raise EOFError
            data += piece
        return data

    length = int.from_bytes(await exactly(wire.LENGTH_BYTES), "little")
    request: Request = msgspec.msgpack.decode(await exactly(length), type=Request)
    return request
