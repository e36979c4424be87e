"""What a command can ask of a volume: of its mount if there is one, else of its own opening.

Paths of backends travel as `portable_path` gives them, since the two may differ in locale.
"""

from typing import Any, TypeAlias

import msgspec


class _Request(msgspec.Struct, frozen=True, tag=True):
    pass


class Sync(_Request, frozen=True):
    pass


class Status(_Request, frozen=True):
    wants_to_write: bool = False


class Places(_Request, frozen=True):
    """Which backends the mount uses, which tells a volume from its copies."""


class Collect(_Request, frozen=True):
    pass


class CreateSnapshot(_Request, frozen=True):
    name: bytes


class DeleteSnapshot(_Request, frozen=True):
    name: bytes


class ScheduleSnapshots(_Request, frozen=True):
    every_s: int
    keep: int


class AddBackend(_Request, frozen=True):
    url: str


class RemoveBackend(_Request, frozen=True):
    # A URL, or `slot:N`.
    old: str
    bytes_per_s: int | None = None


class ReplaceBackend(_Request, frozen=True):
    old: str
    url: str
    bytes_per_s: int | None = None


class Reshape(_Request, frozen=True):
    k: int | None
    m: int | None
    bytes_per_s: int | None = None


class Rebalance(_Request, frozen=True):
    bytes_per_s: int | None = None


class ChangePassphrase(_Request, frozen=True):
    passphrase: bytes


class Cancel(_Request, frozen=True):
    # A URL or `slot:N`; None for every change that is under way.
    backend: str | None = None
    bytes_per_s: int | None = None


class Sign(_Request, frozen=True):
    epoch: int
    ino: int


ChangeRequest: TypeAlias = (
    AddBackend | RemoveBackend | ReplaceBackend | Reshape | Rebalance | ChangePassphrase | Cancel
)
Request: TypeAlias = (
    Sync
    | Status
    | Places
    | Collect
    | CreateSnapshot
    | DeleteSnapshot
    | ScheduleSnapshots
    | ChangeRequest
    | Sign
)


class Outcome(msgspec.Struct, frozen=True, tag=True):
    text: str = ""
    warnings: list[str] = []
    data: dict[str, Any] = {}
    # Why the command fails although it did what `text` says.
    failure: str = ""


def needs_lease(request: Request) -> bool:
    """A replacement takes it only for a moment at each step, and needs no quorum."""
    return not isinstance(request, ReplaceBackend)


def moves_data(request: Request) -> bool:
    return isinstance(request, RemoveBackend | Reshape | Rebalance | Cancel | Collect)


def rate_of(request: Request) -> int | None:
    if isinstance(request, RemoveBackend | ReplaceBackend | Reshape | Rebalance | Cancel):
        return request.bytes_per_s
    return None
