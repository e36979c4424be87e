"""What `status` knows of a volume. The field names are the keys of `status --json`."""

import enum
from typing import Any

import msgspec

from dispersal.local.jobs import Job


class State(enum.StrEnum):
    HEALTHY = "healthy"
    DEGRADED = "degraded"
    READ_ONLY = "read-only"
    LOST = "lost"
    # Nothing was seen to be wrong with the volume, and not enough could be seen.
    UNKNOWN = "unknown"


class BackendState(enum.StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    READ_ONLY = "read-only"
    FULL = "full"
    DAMAGED = "damaged"


class Cause(enum.StrEnum):
    """Why a backend is out of use, where a new disk would not be the cure."""

    # Permissions, credentials, or too few file descriptors.
    DENIED = "denied"
    # The volume file names no place for its slot.
    UNLISTED = "unlisted"
    # Another place has taken its slot, and the volume file does not know.
    REPLACED = "replaced"
    # The place holds a disk of another volume, or of another slot.
    MISPLACED = "misplaced"


class BackendStatus(msgspec.Struct, frozen=True, kw_only=True):
    url: str
    slot: int
    state: BackendState
    problem: str = ""
    cause: Cause | None = None
    # The place that it has replaced, if that is out of reach and may hold what this one lacks.
    replaces: str = ""
    # Where the writer last had it, if it is away and the volume file names no such place.
    last_seen: str = ""
    costly: bool = False
    free_bytes: int | None = None
    # Since the mount, or else this command, began.
    errors: int = 0
    requests: int = 0
    puts: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    # Since the backend joined the volume, as far as this host has seen.
    repaired: int = 0
    wrong_answers: int = 0


class Margin(msgspec.Struct, frozen=True):
    """So much of what is stored can lose so many more backends. Below 0 it cannot be read."""

    can_lose: int
    stored_bytes: int


class Action(enum.StrEnum):
    NOTHING = "nothing"
    MOUNT = "mount"
    REMOUNT = "remount"
    GIVE_KEY = "give-key"
    FIX_ACCESS = "fix-access"
    ATTACH = "attach"
    BRING_BACK = "bring-back"
    # Onto a new, empty place.
    REPLACE = "replace"
    REPAIR = "repair"
    FREE_SPACE = "free-space"
    ACCEPT_LOSS = "accept-loss"
    WAIT = "wait"
    RESUME_REPLACE = "resume-replace"
    RESUME_REMOVE = "resume-remove"
    RESUME_RESHAPE = "resume-reshape"
    RESUME_ADD = "resume-add"
    RESUME_REBALANCE = "resume-rebalance"
    # A change whose new place the volume file does not list.
    CANCEL = "cancel"


class Advice(msgspec.Struct, frozen=True):
    """One step that an operator can take."""

    action: Action
    # The backend that it is about, if it is one.
    slot: int | None = None
    url: str = ""
    # Where an unfinished replacement was going.
    new_url: str = ""


class Status(msgspec.Struct, frozen=True, kw_only=True):
    state: State
    reason: str = ""
    id: str
    k: int
    m: int
    t: int = 0
    secrecy: str
    single_provider: bool = False
    mounted: bool = False
    mountpoint: str | None = None
    pid: int | None = None
    kernel: str = ""
    # Proven by what was looked at, and so 0 where the catalog could not be read or is in doubt.
    can_lose: int
    # The smallest margin first. Empty where the catalog could not be read.
    margins: tuple[Margin, ...] = ()
    # Commits later than the one that can be read may have been acknowledged.
    in_doubt: bool = False
    has_unknown_backends: bool = False
    # What keeps the mount from writing may be over, and only a new mount can find that out.
    needs_remount: bool = False
    needs_key: bool = False
    # Writes are refused for lack of room.
    is_full: bool = False
    # Where that room is lacking on this host, and not on the backends.
    full_state_directory: str = ""
    # What resumes each change that is under way, and the most urgent of those.
    changes: tuple[Advice, ...] = ()
    unfinished: Advice | None = None
    logical_bytes: int | None = None
    stored_bytes: int | None = None
    free_bytes: int = 0
    pages_written: int = 0
    pages_skipped: int = 0
    bytes_skipped: int = 0
    snapshots: int | None = None
    # As the checks' ledger gives it.
    checks: dict[str, Any] | None = None
    jobs: tuple[Job, ...] = ()
    warnings: tuple[str, ...] = ()
    backends: tuple[BackendStatus, ...]
