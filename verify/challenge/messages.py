"""A challenge and its answer, and a node's description of its fragments, as they travel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

import msgspec
from blake3 import blake3

from backends.node.wire import Refused, TooLarge
from dispersal.algebra.fingerprint import FINGERPRINT_BYTES
from dispersal.algebra.signature import SYMBOL_BYTES
from dispersal.base.layout import MAX_FRAGMENTS
from dispersal.fragments.fragment import (
    CELL_BYTES,
    MAX_PAYLOAD_BYTES,
    Header,
    Stripe,
    fragment_name,
)
from verify.fragments.fault import Fault

SEED_BYTES = 16
MAX_CHALLENGED = 8192
MAX_DESCRIBED = 8192
MIN_STRIDED_SYMBOLS = 256
HEADERS_DIGEST_BYTES = 8
ANSWER_BYTES = FINGERPRINT_BYTES + HEADERS_DIGEST_BYTES

Index = Annotated[int, msgspec.Meta(ge=0, lt=MAX_FRAGMENTS)]
StripeId = Annotated[int, msgspec.Meta(ge=0)]


class Stride(msgspec.Struct, frozen=True, array_like=True):
    """The two-byte symbols offset, offset + stride, ... of each payload."""

    offset: Annotated[int, msgspec.Meta(ge=0, le=MAX_PAYLOAD_BYTES)]
    count: Annotated[int, msgspec.Meta(ge=0, le=MAX_PAYLOAD_BYTES)]
    stride: Annotated[int, msgspec.Meta(ge=1, le=MAX_PAYLOAD_BYTES)]

    @classmethod
    def over(cls, rows: range) -> "Stride":
        """Every symbol of these rows."""
        cell_symbols = CELL_BYTES // SYMBOL_BYTES
        return cls(rows.start * cell_symbols, len(rows) * cell_symbols, 1)

    @property
    def rows(self) -> range:
        """Those that it touches, which may run past a payload's end."""
        last = self.offset + max(0, self.count - 1) * self.stride
        return range(
            self.offset * SYMBOL_BYTES // CELL_BYTES, last * SYMBOL_BYTES // CELL_BYTES + 1
        )

    def symbols_before(self, offset_bytes: int) -> int:
        return min(self.count, len(range(self.offset, offset_bytes // SYMBOL_BYTES, self.stride)))


@dataclass(frozen=True, slots=True)
class Group:
    """Fragment `index` of each of these stripes, folded into one answer."""

    index: int
    is_commit: bool
    stripe_ids: Sequence[int]


class Question(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    seed: Annotated[bytes, msgspec.Meta(min_length=SEED_BYTES, max_length=SEED_BYTES)]
    # Whether the digests of headers take in key shares, which only the owner knows.
    with_shares: bool
    # None asks about whole payloads.
    stride: Stride | None
    # Each id is given as the step from the one before it, and so mostly takes one byte.
    groups: list[tuple[Index, bool, list[int]]]
    # Asks for the fingerprint of the stride's symbols, in place of their signature. Anyone can
    # store a signature ahead of time, or craft a collision with it.
    is_seeded: bool = False

    @classmethod
    def of(
        cls,
        seed: bytes,
        with_shares: bool,
        stride: Stride | None,
        groups: Iterable[Group],
        is_seeded: bool = False,
    ) -> "Question":
        packed, last = [], 0
        for group in groups:
            steps = []
            for stripe_id in group.stripe_ids:
                steps.append(stripe_id - last)
                last = stripe_id
            packed.append((group.index, group.is_commit, steps))
        return cls(seed, with_shares, stride, packed, is_seeded)

    def names(self) -> list[list[str]]:
        """The fragments of each group, if the question is within the limits."""
        if sum(max(1, len(steps)) for _, _, steps in self.groups) > MAX_CHALLENGED:
            raise TooLarge(f"a challenge covers at most {MAX_CHALLENGED} fragments")
        if self.stride and self.stride.count < MIN_STRIDED_SYMBOLS:
            raise Refused(
                f"a signature of under {MIN_STRIDED_SYMBOLS} symbols would spell out the data"
            )
        names: list[list[str]] = []
        stripe_id = 0
        for index, is_commit, steps in self.groups:
            names.append([])
            for step in steps:
                stripe_id += step
                if not 0 <= stripe_id < 1 << 63:
                    raise Refused("the challenge names an impossible stripe")
                names[-1].append(fragment_name(stripe_id, index, is_commit))
        return names


class Answer(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True):
    # For each group, its folded fingerprint and the digest of its headers.
    values: bytes
    # The group, the position in it, and what is wrong.
    faults: Annotated[list[tuple[int, int, Fault]], msgspec.Meta(max_length=MAX_CHALLENGED)]
    # As in the question. An older node does not know that field, and leaves this one out.
    is_seeded: bool = False


class Described(msgspec.Struct, frozen=True, array_like=True):
    name: str
    # None if the header is damaged.
    stripe: Stripe | None
    answers_left: int


class Description(msgspec.Struct, frozen=True, array_like=True):
    """One page of all that an auditor may know of a node."""

    # The names of its labels, which give its volume and slot.
    labels: list[str]
    fragments: Annotated[list[Described], msgspec.Meta(max_length=MAX_DESCRIBED)]
    more: bool


def headers_digest(seed: bytes, headers: Iterable[Header], with_shares: bool) -> bytes:
    fields = [(each.stripe, each.index, each.share if with_shares else b"") for each in headers]
    return blake3(seed + msgspec.msgpack.encode(fields)).digest(HEADERS_DIGEST_BYTES)
