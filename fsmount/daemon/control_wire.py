"""What both ends of the control socket agree on: its place, its messages and their framing.

The mount greets. A command then sends one request, and hears steps and an outcome or a failure.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from dispersal.local.directories import state_root

LENGTH_BYTES = 4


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


# The tags are the first release's, so that a mount can be ended after an upgrade.
class Step(msgspec.Struct, frozen=True, tag="_Step"):
    task: str
    done: int
    total: int


class Failure(msgspec.Struct, frozen=True, tag="_Failure"):
    text: str


def frame(message: object) -> bytes:
    data = msgspec.msgpack.encode(message)
    return len(data).to_bytes(LENGTH_BYTES, "little") + data


def socket_directory() -> Path:
    return state_root() / "mounts"


def command_directory() -> Path:
    """For the sockets of commands that have the lease, and take requests as a mount does."""
    return state_root() / "commands"


@contextlib.contextmanager
def short_address(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes, and a state directory's path may be longer."""
    fd = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{fd}/{path.name}"
    finally:
        os.close(fd)
