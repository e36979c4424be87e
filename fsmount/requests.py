"""What a command can ask of a volume: of its mount if there is one, else of its own opening."""

from typing import Any, TypeAlias

import msgspec


class _Request(msgspec.Struct, frozen=True, tag=True):
    pass


class Sync(_Request, frozen=True):
    pass


class Status(_Request, frozen=True):
    pass


class Collect(_Request, frozen=True):
    pass


class CreateSnapshot(_Request, frozen=True):
    name: bytes


class DeleteSnapshot(_Request, frozen=True):
    name: bytes


class AddBackend(_Request, frozen=True):
    url: str


class RemoveBackend(_Request, frozen=True):
    # A URL, or `slot:N`.
    old: str


class ReplaceBackend(_Request, frozen=True):
    old: str
    url: str


class Reshape(_Request, frozen=True):
    k: int | None
    m: int | None


class ChangePassphrase(_Request, frozen=True):
    passphrase: bytes


class Sign(_Request, frozen=True):
    epoch: int
    ino: int


Request: TypeAlias = (
    Sync
    | Status
    | Collect
    | CreateSnapshot
    | DeleteSnapshot
    | AddBackend
    | RemoveBackend
    | ReplaceBackend
    | Reshape
    | ChangePassphrase
    | Sign
)


class Outcome(msgspec.Struct, frozen=True, tag=True):
    text: str = ""
    warnings: list[str] = []
    data: dict[str, Any] = {}
