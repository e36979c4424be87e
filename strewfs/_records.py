"""What the public API returns. Fields may be added, and are never removed or changed."""

import stat
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Stat:
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    rdev: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    # Of a symbolic link; None for all else.
    target: str | None

    @property
    def is_dir(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)


@dataclass(frozen=True, slots=True, kw_only=True)
class Snapshot:
    name: str
    created_s: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Damage:
    # Empty where no one backend is to blame.
    backend: str
    object: str
    problem: str
    repaired: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    level: str
    # No damage was found at this level, or all of it was repaired.
    ok: bool
    stored_bytes: int
    bytes_read: int
    # The part of the payload that was checked afresh, from 0 to 1.
    coverage: float
    not_checked: str
    damaged: tuple[Damage, ...]
    files_at_risk: tuple[str, ...]
    files_lost: tuple[str, ...]
