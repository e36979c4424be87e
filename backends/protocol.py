"""The one interface that every backend offers, and what each call promises on failure."""

import contextlib
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

Buffer: TypeAlias = bytes | bytearray | memoryview

# A place with no object under this prefix is not ours (an empty mount point, say).
LABEL_PREFIX = "labels/"
# Ends the name of what was a label, and no longer counts as one.
RETIRED_SUFFIX = ".retired"

_NAME = re.compile(r"[a-z0-9][a-z0-9.-]{0,99}(/[a-z0-9][a-z0-9.-]{0,99}){1,2}")


class StrewfsError(Exception):
    """A failure whose text names the thing, the cause and the next step."""


class BackendError(StrewfsError):
    """A backend did not do what it was asked."""


class Absent(BackendError):
    """The backend answered, and the object is not there."""


class Exists(BackendError):
    """An only-if-absent write found other bytes under the name."""


class Unreadable(BackendError):
    """This one object could not be read; the rest of the backend may be fine."""


class Unreachable(BackendError):
    """The backend could not be asked. This says nothing about any object."""


class WrongBackend(Unreachable):
    """The place does not hold the label that the call was bound to. Nothing was changed."""


class Denied(Unreachable):
    """Permissions, credentials or this process's limits are at fault, and the backend is not."""


class Full(BackendError):
    """The backend has no room for the object."""


@dataclass(frozen=True, slots=True)
class Entry:
    name: str
    size_bytes: int


@dataclass(frozen=True, slots=True)
class Piece:
    """Part of an object, and the length of all of it."""

    data: Buffer
    object_bytes: int


@dataclass(frozen=True, slots=True)
class Space:
    total_bytes: int
    free_bytes: int
    # Equal for backends that draw on the same free space; empty where unknown.
    device: str = ""
    # How many more objects fit, and how many in all, where that is limited apart from their bytes.
    free_objects: int | None = None
    total_objects: int = 0


@dataclass(slots=True)
class Traffic:
    """What a backend was asked for since it was opened, retries included."""

    requests: int = 0
    puts: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    # Calls that are in `transferring`.
    transfers: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False, compare=False)

    def count(self, *, read: int = 0, written: int | None = None) -> None:
        """Note one request; `written` marks it as a put."""
        with self._lock:
            self.requests += 1
            self.bytes_read += read
            if written is not None:
                self.puts += 1
                self.bytes_written += written

    @contextlib.contextmanager
    def transferring(self) -> Iterator[None]:
        """Marks a call that ends by itself once it stops moving, so nobody need time it out."""
        with self._lock:
            self.transfers += 1
        try:
            yield
        finally:
            with self._lock:
                self.transfers -= 1


class Backend(Protocol):
    """A store of immutable objects. Calls block, and may come from many threads at once."""

    # As shown to people. Never holds a secret.
    url: str
    traffic: Traffic
    # Read only when the other backends cannot supply the data.
    costly: bool
    # Runs next to the data: answers challenges and checks fragments on arrival.
    computes: bool

    def prepare(self) -> list[str]:
        """Make a new place ready for its first label, and return warnings about it."""

    def bound_to(self, label_prefix: str) -> "Backend":
        """The same backend, sharing its connections and traffic, tied to one volume and slot.

        Unless the place holds, at that moment, a label whose name starts with `label_prefix`, the
        result's put, delete, list and discard_unfinished raise WrongBackend, as does a get in
        place of Absent. S3 looks only before a delete. A label with that prefix may also be put
        where there is no label at all. `backends.binding` has the rule.
        """

    def failure_domain(self) -> str:
        """Names, for people, the disk, endpoint or host that this backend would be lost with.

        Equal for backends that fail together, and empty where unknown. It may block.
        """

    def caching_hazard(self) -> str:
        """Empty if listings show another host's puts at once; else why not, and what cures it."""

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        """Publish the concatenated `parts` durably, all or nothing.

        Without `replace`, raises Exists if the name holds other bytes; finding the same bytes
        is success, so a put may be repeated. After any other error the object may or may not
        be there. `proof` is the stripe's cross-checksum, for backends that compute.
        """

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        """Read a range, which comes back short only where the object ends.

        `fresh` asks for the medium itself and not a cache of it.
        """

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        """Every object under a folder such as `stripes/` whose name sorts after `after`.

        The answer is sorted and whole, or an error; with `limit`, it is the first so many. Names
        that fail `is_object_name` are other people's files and are left out.
        """

    def delete(self, name: str) -> None:
        """Remove an object. One that is already gone is success."""

    def discard_unfinished(self) -> None:
        """Remove what killed puts left behind, sparing puts that are still running."""

    def space(self) -> Space | None:
        """Capacity, or None where the store sets no limit that we can see."""

    def close(self) -> None:
        """Drop connections."""


def is_object_name(name: str) -> bool:
    """Lower case, in a folder, and safe on exFAT and SMB; such a name cannot leave a root."""
    return _NAME.fullmatch(name) is not None
