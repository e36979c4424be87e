"""How commands reach a running mount through its control socket. Only its owner can."""

import contextlib
import os
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from backends.protocol import StrewfsError
from dispersal.base.process import start_time
from dispersal.base.progress import Progress, no_progress
from fsmount.daemon import control_wire as wire
from fsmount.daemon.control_wire import Failure, Greeting, Step
from fsmount.daemon.mount_table import Mounted, strewfs_mounts
from fsmount.requests import Outcome, Request

_GREETING_S = 5.0
_FINISHING_S = 300.0


@dataclass(frozen=True)
class LocalMount:
    greeting: Greeting
    _socket_path: Path

    @property
    def entry(self) -> Mounted:
        paths = (self.greeting.mountpoint, self.greeting.volume_file)
        mountpoint, volume_file = (Path(os.fsdecode(path)) for path in paths)
        return Mounted(mountpoint, volume_file, self.greeting.device)

    def ask(self, request: Request, progress: Progress = no_progress) -> Outcome:
        with self.connected() as peer:
            peer.sendall(wire.frame(request))
            return _await_outcome(peer, progress)

    @contextlib.contextmanager
    def connected(self) -> Iterator[socket.socket]:
        """A connection that asks nothing hears how the mount ends."""
        try:
            with _connect(self._socket_path) as (peer, _):
                yield peer
        except (ConnectionError, FileNotFoundError, TimeoutError, EOFError):
            raise StrewfsError(
                f"the mount (process {self.greeting.pid}) ended before it answered; run this "
                "again. If it is still running, it is of an older release: mount again first"
            ) from None

    def await_end(self, peer: socket.socket) -> None:
        """Raises if the mount could not make everything durable."""
        self.wait_until_gone()
        try:
            _await_outcome(peer)
        except StrewfsError as error:
            # What follows the cause is advice for a mount that still runs.
            cause = str(error).partition("; ")[0]
            raise StrewfsError(
                f"{self.entry.mountpoint} is unmounted, but what it had not committed may be lost "
                f"({cause}); see its log"
            ) from None

    def wait_until_gone(self) -> None:
        pid, deadline = self.greeting.pid, time.monotonic() + _FINISHING_S
        started = start_time(pid)
        while started and start_time(pid) == started:
            if time.monotonic() > deadline:
                raise StrewfsError(
                    f"process {pid} still serves the volume; is it also mounted elsewhere, "
                    "as by a bind mount or in a container?"
                )
            time.sleep(0.01)


def _await_outcome(peer: socket.socket, progress: Progress = no_progress) -> Outcome:
    while True:
        match _receive(peer, Step | Failure | Outcome):
            case Step(task, done, total):
                progress(task, done, total)
            case Failure(text):
                raise StrewfsError(text)
            case Outcome() as outcome:
                return outcome


def local_mounts(volume: bytes = b"") -> list[LocalMount]:
    """The mounts of `volume`, or of any, the writing one first.

    Copies of a volume have its id too, and are among them.

    Plain `umount` returns before its process has finished, so such a process is waited for.
    """
    found = []
    for mount in listening_in(wire.socket_directory(), volume):
        greeting = mount.greeting
        if any(
            entry.device == greeting.device and entry.volume_file == mount.entry.volume_file
            for entry in strewfs_mounts()
        ):
            found.append(mount)
        elif volume and greeting.wants_to_write and _shares_our_mounts(greeting.pid):
            mount.wait_until_gone()
        elif greeting.wants_to_write:
            found.append(mount)
    return sorted(found, key=lambda mount: not mount.greeting.wants_to_write)


def listening_in(folder: Path, volume: bytes) -> Iterator[LocalMount]:
    for path in sorted(folder.glob(f"{volume.hex()}*-*")):
        try:
            with _connect(path) as (_, greeting):
                mount = LocalMount(greeting, path)
        except ConnectionRefusedError:
            path.unlink(missing_ok=True)
            continue
        except (OSError, EOFError, msgspec.DecodeError):
            continue
        yield mount


def _shares_our_mounts(pid: int) -> bool:
    try:
        return os.readlink(f"/proc/{pid}/ns/mnt") == os.readlink("/proc/self/ns/mnt")
    except OSError:
        return True


@contextlib.contextmanager
def _connect(path: Path) -> Iterator[tuple[socket.socket, Greeting]]:
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(_GREETING_S)
        with wire.short_address(path) as address:
            peer.connect(address)
        greeting = _receive(peer, Greeting)
        peer.settimeout(None)
        yield peer, greeting


def _receive(peer: socket.socket, kind: Any) -> Any:
    def exactly(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (piece := peer.recv(count - len(data))):
                raise EOFError
            data += piece
        return data

    length = int.from_bytes(exactly(wire.LENGTH_BYTES), "little")
    return msgspec.msgpack.decode(exactly(length), type=kind)
