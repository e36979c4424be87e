"""The stored form of a fragment: header, cell table, payload. See docs/format.md."""

import re
import struct
from dataclasses import dataclass

import msgspec

from backends.protocol import Buffer, StrewfsError
from dispersal.algebra.signature import SIGNATURE_BYTES, signatures
from dispersal.base import envelope
from dispersal.base.envelope import CHECKSUM_BYTES, Malformed, checksum
from dispersal.base.layout import MAX_FRAGMENTS, SECRECY_MODES, Layout

CELL_BYTES = 64 * 1024
MAX_PAYLOAD_BYTES = 256 * 1024 * 1024
PAYLOAD_ALIGNMENT = 16
SHARE_BYTES = 32
RUN_BITS = 10
MAX_TERM = 1 << 30
STRIPE_PREFIX = "stripes/"
COMMIT_PREFIX = "commits/"

_MAGIC = b"STREWFRG"
_HEADER = struct.Struct(f"<16sQ16s?BBBB?III16s{MAX_FRAGMENTS}HB{SHARE_BYTES}s")
HEADER_BYTES = envelope.PREFIX_BYTES + _HEADER.size + CHECKSUM_BYTES
_NAME = re.compile(r"(?:commits|stripes/[0-9a-f]{3})/([0-7][0-9a-f]{15})\.([0-9]{2})")


class Stripe(msgspec.Struct, frozen=True, array_like=True):
    """What all fragments of a stripe say alike. None of it is secret."""

    volume: bytes
    # The writer's term in the high 32 bits, and a counter in the low ones.
    id: int
    salt: bytes
    is_commit: bool
    layout: Layout
    # The slot of the backend that holds each fragment.
    placement: tuple[int, ...]
    # Of each fragment.
    payload_bytes: int
    # Where in the plaintext a commit or a checkpoint's manifest lies, if one does.
    record_offset: int = 0
    record_bytes: int = 0
    seal: bytes = bytes(16)

    @property
    def cell_count(self) -> int:
        return -(-self.payload_bytes // CELL_BYTES)

    @property
    def payload_offset(self) -> int:
        """The header and the cell table lie before this offset."""
        table_bytes = self.cell_count * (CHECKSUM_BYTES + SIGNATURE_BYTES)
        return HEADER_BYTES + table_bytes + CHECKSUM_BYTES

    @property
    def fragment_bytes(self) -> int:
        return self.payload_offset + self.payload_bytes

    @property
    def stored_bytes(self) -> int:
        return self.fragment_bytes * self.layout.width

    def check(self) -> None:
        """A description from a backend may be hostile."""
        try:
            self.layout.check()
        except StrewfsError:
            raise Malformed("names an impossible layout") from None
        if (
            not 0 < self.payload_bytes <= MAX_PAYLOAD_BYTES
            or self.payload_bytes % PAYLOAD_ALIGNMENT
            or min(self.record_offset, self.record_bytes) < 0
            or self.record_offset + self.record_bytes > self.payload_bytes * self.layout.k
            or len(self.placement) != self.layout.width
            or not 0 <= self.id < 1 << 63
        ):
            raise Malformed("states impossible sizes")

    def cell(self, row: int) -> slice:
        """Where a row's cell lies in each fragment's payload."""
        return slice(row * CELL_BYTES, min((row + 1) * CELL_BYTES, self.payload_bytes))

    def name(self, index: int) -> str:
        return fragment_name(self.id, index, self.is_commit)


@dataclass(frozen=True, slots=True)
class Header:
    stripe: Stripe
    index: int
    # This fragment's share of the stripe's key where that is split, else zeros.
    share: bytes


@dataclass(frozen=True, slots=True)
class CellTable:
    """A checksum and a signature for each cell, of the bytes as stored."""

    checksums: bytes
    signatures: bytes

    @classmethod
    def of(cls, payload: Buffer) -> "CellTable":
        view = memoryview(payload)
        cells = (view[start : start + CELL_BYTES] for start in range(0, len(view), CELL_BYTES))
        return cls(b"".join(map(checksum, cells)), signatures(view, CELL_BYTES))

    def checksum(self, row: int) -> bytes:
        return self.checksums[row * CHECKSUM_BYTES : (row + 1) * CHECKSUM_BYTES]

    def signature(self, row: int) -> bytes:
        return self.signatures[row * SIGNATURE_BYTES : (row + 1) * SIGNATURE_BYTES]


@dataclass(frozen=True, slots=True)
class FragmentName:
    stripe_id: int
    index: int
    is_commit: bool


def term_of(stripe_id: int) -> int:
    return stripe_id >> 32


def folder_of(stripe_id: int) -> str:
    # A thousand consecutive stripes share a folder, which keeps folders few and small.
    return f"{STRIPE_PREFIX}{(term_of(stripe_id) + (stripe_id >> RUN_BITS)) % 1024:03x}/"


def fragment_name(stripe_id: int, index: int, is_commit: bool) -> str:
    prefix = COMMIT_PREFIX if is_commit else folder_of(stripe_id)
    return f"{prefix}{stripe_id:016x}.{index:02d}"


def parse_name(name: str) -> FragmentName | None:
    """None for a name that strewfs would not have given to a fragment."""
    match = _NAME.fullmatch(name)
    if match is None:
        return None
    parsed = FragmentName(int(match[1], 16), int(match[2]), name.startswith(COMMIT_PREFIX))
    ours = fragment_name(parsed.stripe_id, parsed.index, parsed.is_commit) == name
    return parsed if ours and parsed.index < MAX_FRAGMENTS else None


def pack_front(header: Header, payload: Buffer) -> bytes:
    """All that precedes `payload` in its fragment."""
    stripe, layout = header.stripe, header.stripe.layout
    slots = stripe.placement + (0,) * (MAX_FRAGMENTS - layout.width)
    fields = _HEADER.pack(
        *(stripe.volume, stripe.id, stripe.salt, stripe.is_commit),
        *(SECRECY_MODES.index(layout.secrecy), layout.k, layout.m, layout.t, layout.binary),
        *(stripe.payload_bytes, stripe.record_offset, stripe.record_bytes, stripe.seal),
        *(*slots, header.index, header.share),
    )
    table = CellTable.of(payload)
    front = envelope.wrap(_MAGIC, fields) + table.checksums + table.signatures
    return front + checksum(front)


def parse_header(data: Buffer) -> Header:
    """Reads the first HEADER_BYTES of a fragment, which may be hostile."""
    if len(data) < HEADER_BYTES:
        raise Malformed("too short to hold a header")
    fields = _HEADER.unpack(envelope.unwrap(_MAGIC, data[:HEADER_BYTES]))
    volume, stripe_id, salt, is_commit, secrecy, k, m, t, binary = fields[:9]
    payload_bytes, record_offset, record_bytes, seal, *slots, index, share = fields[9:]
    if secrecy >= len(SECRECY_MODES):
        raise Malformed("names an impossible layout")
    layout = Layout(SECRECY_MODES[secrecy], k, m, t, binary)
    where = (tuple(slots[: layout.width]), payload_bytes, record_offset, record_bytes, seal)
    stripe = Stripe(volume, stripe_id, salt, is_commit, layout, *where)
    stripe.check()
    if index >= layout.width:
        raise Malformed("states impossible sizes")
    return Header(stripe, index, share)


def parse_table(stripe: Stripe, data: Buffer) -> CellTable:
    """Reads the table from the first `stripe.payload_offset` bytes of a fragment."""
    front = bytes(data[: stripe.payload_offset])
    if len(front) < stripe.payload_offset:
        raise Malformed("too short to hold its cell table")
    if checksum(front[:-CHECKSUM_BYTES]) != front[-CHECKSUM_BYTES:]:
        raise Malformed("fails its checksum")
    middle = HEADER_BYTES + stripe.cell_count * CHECKSUM_BYTES
    return CellTable(front[HEADER_BYTES:middle], front[middle:-CHECKSUM_BYTES])
