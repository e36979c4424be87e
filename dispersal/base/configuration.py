"""What a volume is made of, and every change to that which is under way. Only labels hold it."""

import struct
from functools import cached_property
from itertools import takewhile
from typing import Annotated, Literal, TypeAlias

import msgspec
from blake3 import blake3
from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.base.envelope import FORMAT_VERSION
from dispersal.base.keys import WrappedKey
from dispersal.base.layout import MAX_FRAGMENTS, Layout
from dispersal.base.text import portable_path

PAGE_SIZES = tuple(4096 << shift for shift in range(9))
MAX_INCARNATION = 0xFF
MAX_NUMBER = 0xFFFFFF
MAX_ANCESTORS = 2048
# The start of an earlier configuration's digest, and the commit that a writer went on from there.
_ANCESTOR = struct.Struct("<8sQ")

Slot = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]
Incarnation = Annotated[int, msgspec.Meta(ge=0, le=MAX_INCARNATION)]
Number = Annotated[int, msgspec.Meta(ge=0, le=MAX_NUMBER)]
Kind: TypeAlias = Literal["replace", "remove", "add", "reshape", "rebalance"]


class Seat(msgspec.Struct, frozen=True, omit_defaults=True):
    """A slot, and what is known of the backend that holds it."""

    slot: Slot
    # Where it was last seen, to name it when it is missing. Never used to find it.
    place: str
    site: str = ""
    # Each place that is begun for the slot gets the next of these, so none passes for another.
    incarnation: Incarnation = msgspec.field(default=0, name="incarnations")
    attempts: Incarnation = 0
    # The place that it has replaced, and that one's incarnation if it had all the slot's commits.
    replaces: str = ""
    predecessor: int | None = None
    # That it lacks a commit of this term or an earlier one proves nothing.
    blind_through: int = 0


class Change(msgspec.Struct, frozen=True, omit_defaults=True):
    """Work that has been asked for and is not finished."""

    kind: Kind
    stage: Literal["copying", "rebuilding", "moving", "wiping"]
    # The backend that is coming or going, if there is one.
    slot: int = -1
    incarnation: Incarnation = 0
    place: str = ""
    # The new place held fragments already, so every byte there has to be read.
    is_used: bool = False
    # The k and m that a reshape began from.
    earlier: tuple[int, int] = (0, 0)
    bytes_per_s: int | None = None

    @property
    def subject(self) -> int | Kind:
        """Only one change at a time is about it."""
        return self.kind if self.slot < 0 else self.slot


class Configuration(msgspec.Struct, frozen=True, omit_defaults=True, dict=True, cache_hash=True):
    volume: bytes
    number: Number = msgspec.field(name="generation")
    layout: Layout
    page_bytes: int
    compress: bool
    seats: tuple[Seat, ...]
    # Slots are never used twice, so a removed backend cannot pass for a later one.
    next_slot: Slot
    wrapped_key: WrappedKey | None = None
    public_key: bytes = b""
    # Commits of this term and later ones are signed.
    signed_since: int = 0
    changes: tuple[Change, ...] = ()
    # The slot and incarnation of each backend that has been found at a new place, with the number
    # that it held there. A disk of that name with a lower one is a copy of it, or its original.
    moves: tuple[tuple[int, int, int], ...] = ()
    # The last term that has opened the volume for writing.
    writer_term: int = 0
    # From the lease under which it was made, so that two copies of a volume never agree again.
    nonce: bytes = b""
    # The digest of the one before, and an entry for each of the last ones, oldest first.
    parent: bytes = b""
    ancestors: bytes = b""
    # Lower for one that was converted from the labels of an earlier format, and is stored nowhere.
    format: int = FORMAT_VERSION

    @cached_property
    def digest(self) -> bytes:
        return bytes(32) if self.is_converted else blake3(msgspec.json.encode(self)).digest()

    @cached_property
    def slots(self) -> tuple[int, ...]:
        return tuple(seat.slot for seat in self.seats)

    @cached_property
    def staying(self) -> frozenset[int]:
        """The slots that take new data."""
        return frozenset(self.slots) - {c.slot for c in self.changes if c.kind == "remove"}

    @cached_property
    def content(self) -> "Configuration":
        """Without what changes whenever a writer opens the volume."""
        return replace(self, number=0, writer_term=0, nonce=b"", parent=b"", ancestors=b"")

    @property
    def last_change(self) -> int:
        """The number of the last configuration that was more than a writer's first."""
        bases = [base for _, base in _ANCESTOR.iter_unpack(self.ancestors)]
        return self.number - sum(1 for _ in takewhile(bool, reversed(bases)))

    @property
    def is_converted(self) -> bool:
        return self.format < FORMAT_VERSION

    @property
    def single_provider(self) -> bool:
        return len(self.seats) == 1

    @property
    def commit_layout(self) -> Layout:
        return self.layout.widened(len(self.seats))

    @property
    def backends_needed(self) -> int:
        return 1 if self.single_provider else self.layout.needed

    @property
    def quorum(self) -> int:
        return commit_quorum(self.commit_layout, len(self.seats))

    @cached_property
    def holders(self) -> frozenset[tuple[int, int]]:
        """The slot and incarnation of each member."""
        return frozenset((seat.slot, seat.incarnation) for seat in self.seats)

    def seat(self, slot: int) -> Seat | None:
        return next((seat for seat in self.seats if seat.slot == slot), None)

    def change_of(self, subject: int | Kind) -> Change | None:
        return next((change for change in self.changes if change.subject == subject), None)

    def is_filling(self, slot: int, incarnation: int) -> bool:
        """Whether that place has been begun, and has not got its slot yet."""
        change = self.change_of(slot)
        return bool(change and (change.stage, change.incarnation) == ("copying", incarnation))

    def followed_by(self, wanted: "Configuration", nonce: bytes, base: int = 0) -> "Configuration":
        """`wanted` as the next one. A new writer gives the commit that it goes on from."""
        if self.number == MAX_NUMBER:
            raise StrewfsError("every configuration's number is used; copy the files elsewhere")
        wanted.check()
        ancestors = self.ancestors + _ANCESTOR.pack(self.digest, base)
        return replace(
            wanted,
            number=self.number + 1,
            nonce=nonce,
            parent=self.digest,
            ancestors=ancestors[-MAX_ANCESTORS * _ANCESTOR.size :],
            format=FORMAT_VERSION,
        )

    def bases_since(self, earlier: "Configuration") -> list[int] | None:
        """What each writer since `earlier` went on from. None unless this descends from it."""
        if earlier.digest == self.digest:
            return []
        size = (self.number - earlier.number) * _ANCESTOR.size
        if earlier.is_converted:
            entries = self.ancestors
        elif 0 < size <= len(self.ancestors) and self.ancestors[-size:][:8] == earlier.digest[:8]:
            entries = self.ancestors[-size:]
        else:
            return None
        return [base for _, base in _ANCESTOR.iter_unpack(entries) if base]

    def descends_from(self, earlier: "Configuration") -> bool:
        """Each descends from itself."""
        return self.bases_since(earlier) is not None

    def check(self) -> None:
        layout, count = self.layout, len(self.seats)
        layout.check()
        if self.page_bytes not in PAGE_SIZES:
            raise StrewfsError("the page size must be a power of two from 4KiB to 1MiB")
        if count > MAX_FRAGMENTS or len(set(self.slots)) != count:
            raise StrewfsError(f"a volume has at most {MAX_FRAGMENTS} backends, each once")
        if len({change.subject for change in self.changes}) != len(self.changes):
            raise StrewfsError("two changes are about one backend")
        if len(self.ancestors) % _ANCESTOR.size:
            raise StrewfsError("the list of earlier configurations is cut short")
        if (layout.secrecy == "key") != (self.wrapped_key is not None):
            raise StrewfsError("a wrapped key goes with --secrecy key, and only with it")
        if self.single_provider and layout.secrecy == "key" and layout.m == 1:
            return
        if len(self.staying) < layout.width:
            raise StrewfsError(
                f"{layout} needs {layout.width} backends, and there would be {len(self.staying)}; "
                "use more backends or a smaller -k or -m"
            )
        if layout.binary and count != layout.width:
            raise StrewfsError(f"this binary code takes exactly {layout.width} backends")


def commit_quorum(layout: Layout, backend_count: int) -> int:
    """Backends that must hold a commit: enough to lose one more, and always a majority."""
    return min(backend_count, max(layout.quorum, backend_count // 2 + 1))


def public_place(url: str) -> str:
    """A backend's name without its options, as text that any host can store."""
    return portable_path(url.partition("?")[0]).encode(errors="backslashreplace").decode()
