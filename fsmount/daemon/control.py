"""The control socket, through which commands reach a running mount. Only its owner can."""

import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from backends.protocol import StrewfsError
from dispersal.base.process import start_time
from dispersal.base.progress import Cancelled, Progress, no_progress
from dispersal.base.text import printable
from dispersal.local.directories import private_directory, state_root
from fsmount.daemon.mount_table import Mounted, strewfs_mounts
from fsmount.requests import Outcome, Request

log = logging.getLogger(__name__)

_GREETING_S = 5.0
_FINISHING_S = 300.0


class Greeting(msgspec.Struct, frozen=True):
    """What a mount says first on every connection."""

    pid: int
    mountpoint: bytes
    volume_file: bytes
    device: str
    # Mounted without `ro`, whether or not it could take the lease.
    wants_to_write: bool
    # The snapshot at its root, or 0.
    epoch: int


class _Step(msgspec.Struct, frozen=True, tag=True):
    task: str
    done: int
    total: int


class _Failure(msgspec.Struct, frozen=True, tag=True):
    text: str


class Server:
    def __init__(
        self, volume: bytes, greeting: Greeting, answer: Callable[[Request, Progress], Outcome]
    ) -> None:
        self._greeting = greeting
        self._answer = answer
        self._peers: set[socket.socket] = set()
        self._closing = False
        self._path = private_directory(_directory()) / f"{volume.hex()}-{greeting.pid}"
        self._path.unlink(missing_ok=True)
        self._socket = socket.socket(socket.AF_UNIX)
        with _short(self._path) as address:
            self._socket.bind(address)
        self._socket.listen()
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def stop_work(self) -> None:
        """Requests under way are cancelled at their next step."""
        self._closing = True

    def close(self, failure: str) -> None:
        """Tell those who wait how the mount ended."""
        self._path.unlink(missing_ok=True)
        for peer in list(self._peers):
            with contextlib.suppress(OSError):
                _send(peer, _Failure(printable(failure)) if failure else Outcome())

    def _accept(self) -> None:
        while True:
            with contextlib.suppress(OSError):
                peer, _ = self._socket.accept()
                threading.Thread(
                    target=self._serve, args=(peer,), name="control", daemon=True
                ).start()

    def _serve(self, peer: socket.socket) -> None:
        with peer, contextlib.suppress(OSError, EOFError, msgspec.DecodeError):
            self._peers.add(peer)
            try:
                _send(peer, self._greeting)
                request: Request = _receive(peer, Request)
            finally:
                self._peers.discard(peer)
            _send(peer, self._outcome(peer, request))

    def _outcome(self, peer: socket.socket, request: Request) -> Outcome | _Failure:
        def progress(task: str, done: int, total: int) -> None:
            if self._closing:
                raise Cancelled
            try:
                _send(peer, _Step(task, done, total))
            except OSError:
                raise Cancelled from None

        try:
            return self._answer(request, progress)
        except (StrewfsError, OSError) as error:
            return _Failure(printable(str(error)))
        except Exception as error:
            log.exception("%s met a bug", type(request).__name__)
            return _Failure(printable(f"the mount met a bug ({error!r}); its log has more"))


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
            _send(peer, request)
            return _await_outcome(peer, progress)

    @contextlib.contextmanager
    def connected(self) -> Iterator[socket.socket]:
        """A connection that asks nothing hears how the mount ends."""
        try:
            with _connect(self._socket_path) as (peer, _):
                yield peer
        except (ConnectionError, FileNotFoundError, TimeoutError, EOFError):
            raise StrewfsError(
                f"the mount (process {self.greeting.pid}) ended before it answered; run this again"
            ) from None

    def await_end(self, peer: socket.socket) -> None:
        """Raises if the mount could not make everything durable."""
        self.wait_until_gone()
        _await_outcome(peer)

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
        match _receive(peer, _Step | _Failure | Outcome):
            case _Step(task, done, total):
                progress(task, done, total)
            case _Failure(text):
                raise StrewfsError(text)
            case Outcome() as outcome:
                return outcome


def local_mounts(volume: bytes = b"") -> list[LocalMount]:
    """The mounts of `volume`, or of any, the writing one first.

    Plain `umount` returns before its process has finished, so such a process is waited for.
    """
    found = []
    for path in sorted(_directory().glob(f"{volume.hex()}*-*")):
        try:
            with _connect(path) as (_, greeting):
                mount = LocalMount(greeting, path)
        except ConnectionRefusedError:
            path.unlink(missing_ok=True)
            continue
        except (OSError, EOFError, msgspec.DecodeError):
            continue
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


def _shares_our_mounts(pid: int) -> bool:
    try:
        return os.readlink(f"/proc/{pid}/ns/mnt") == os.readlink("/proc/self/ns/mnt")
    except OSError:
        return True


def _directory() -> Path:
    return state_root() / "mounts"


@contextlib.contextmanager
def _short(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes, and a state directory's path may be longer."""
    fd = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)


@contextlib.contextmanager
def _connect(path: Path) -> Iterator[tuple[socket.socket, Greeting]]:
    with socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(_GREETING_S)
        with _short(path) as address:
            peer.connect(address)
        greeting = _receive(peer, Greeting)
        peer.settimeout(None)
        yield peer, greeting


def _send(peer: socket.socket, message: object) -> None:
    data = msgspec.msgpack.encode(message)
    peer.sendall(len(data).to_bytes(4, "little") + data)


def _receive(peer: socket.socket, kind: Any) -> Any:
    def exactly(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (piece := peer.recv(count - len(data))):
                raise EOFError
            data += piece
        return data

    return msgspec.msgpack.decode(exactly(int.from_bytes(exactly(4), "little")), type=kind)
