"""What object stores do beyond the protocol: archive, retain, and read an object through."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from backends.protocol import BackendError, Unreadable


class Archived(Unreadable):
    """The object is in cold storage. It is not damaged, and must not be written again."""


class Retained(BackendError):
    """A delete took the object out of listings, but the store keeps and bills its bytes."""


class CannotCheck(BackendError):
    """The store cannot do this check, for the reason given. That says nothing about any object."""


@runtime_checkable
class ChecksInStore(Protocol):
    def check_in_store(self, names: Sequence[str]) -> list[int | BackendError]:
        """Have the store read each object and hash it; compare that with its hash from upload.

        For each name, its length if the two agree; else Absent, Archived, Unreadable (it has
        rotted, or the store cannot read it) or CannotCheck (this object has no usable hash).
        Raises CannotCheck or Unreachable where that goes for all. This finds rot on an honest
        store, and proves nothing against one that lies.
        """
