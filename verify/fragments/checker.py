"""All that can be checked of one fragment alone, on arrival or from the medium."""

from collections.abc import Iterator

from backends.protocol import Absent, Backend, Buffer, Piece, Unreadable
from backends.stores import Archived
from dispersal.algebra.signature import SIGNATURE_BYTES
from dispersal.base.envelope import CHECKSUM_BYTES, PREFIX_BYTES, Malformed, TooNew
from dispersal.fragments import fragment
from dispersal.fragments.fragment import CELL_BYTES, HEADER_BYTES, CellTable, Header
from verify.fragments.fault import Fault

# Payloads are read and fingerprinted in chunks of this size, so it is part of the protocol.
CHUNK_BYTES = 64 * CELL_BYTES
# The header and the table of any fragment of up to 10 MiB.
USUAL_FRONT_BYTES = 4096


class Faulty(Exception):
    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.problem)
        self.fault = fault


def check_front(
    name: str, start: Buffer, object_bytes: int, expected: Header | None = None
) -> tuple[Header, CellTable]:
    """`start` holds the header and the table. With `expected`, faults are told more finely."""
    if expected is None:
        header = _own_header(name, start)
    else:
        _compare(header := expected, start, object_bytes)
    if object_bytes != header.stripe.fragment_bytes:
        raise Faulty(Fault.LENGTH)
    try:
        return header, fragment.parse_table(header.stripe, start)
    except Malformed:
        raise Faulty(Fault.TABLE) from None


def check_cells(table: CellTable, first_row: int, cells: Buffer) -> None:
    found = CellTable.of(cells)
    if not (
        table.checksums.startswith(found.checksums, first_row * CHECKSUM_BYTES)
        and table.signatures.startswith(found.signatures, first_row * SIGNATURE_BYTES)
    ):
        raise Faulty(Fault.CELL)


def read_piece(backend: Backend, name: str, offset: int, length: int, fresh: bool = True) -> Piece:
    """Raises Faulty for what is wrong with this object; other errors are the backend's."""
    try:
        return backend.get(name, offset, length, fresh=fresh)
    except Absent:
        raise Faulty(Fault.MISSING) from None
    except Archived:
        raise
    except Unreadable:
        raise Faulty(Fault.UNREADABLE) from None


class StoredFragment:
    """Checks the header and the table at once, and each cell as it is read.

    The first request also takes `ahead_bytes` of the payload.
    """

    def __init__(
        self,
        backend: Backend,
        name: str,
        *,
        fresh: bool,
        expected: Header | None = None,
        ahead_bytes: int = CHUNK_BYTES,
    ) -> None:
        self._backend, self._name, self._fresh = backend, name, fresh
        front_bytes = expected.stripe.payload_offset if expected else USUAL_FRONT_BYTES
        first = read_piece(backend, name, 0, front_bytes + ahead_bytes, fresh)
        if expected is None:
            needed_bytes = _own_header(name, first.data).stripe.payload_offset
            if len(first.data) < min(needed_bytes, first.object_bytes):
                first = read_piece(backend, name, 0, needed_bytes, fresh)
        self._start = memoryview(first.data)
        self.header, self.table = check_front(name, self._start, first.object_bytes, expected)

    def chunks(self, rows: range | None = None) -> Iterator[memoryview]:
        """The payload, or these rows of it."""
        stripe = self.header.stripe
        rows = range(stripe.cell_count) if rows is None else rows
        end = min(rows.stop * CELL_BYTES, stripe.payload_bytes)
        for offset in range(rows.start * CELL_BYTES, end, CHUNK_BYTES):
            at, length = stripe.payload_offset + offset, min(CHUNK_BYTES, end - offset)
            chunk = self._start[at : at + length]
            if len(chunk) < length:
                piece = read_piece(self._backend, self._name, at, length, self._fresh)
                chunk = memoryview(piece.data)
            if len(chunk) != length:
                raise Faulty(Fault.LENGTH)
            check_cells(self.table, offset // CELL_BYTES, chunk)
            yield chunk


def _parse_header(start: Buffer) -> Header:
    try:
        return fragment.parse_header(start)
    except TooNew:
        raise Faulty(Fault.TOO_NEW) from None
    except Malformed:
        raise Faulty(Fault.HEADER) from None


def _own_header(name: str, start: Buffer) -> Header:
    header = _parse_header(start)
    if header.stripe.name(header.index) != name:
        raise Faulty(Fault.MISPLACED)
    return header


def _compare(expected: Header, start: Buffer, object_bytes: int) -> None:
    if not object_bytes:
        raise Faulty(Fault.EMPTY)
    if len(start) < HEADER_BYTES:
        raise Faulty(Fault.TOO_SHORT)
    if start[:HEADER_BYTES] != (packed := fragment.pack_front(expected, b""))[:HEADER_BYTES]:
        found = _parse_header(start)
        # Intact, and of another version than the one that we give to fragments.
        is_later = start[:PREFIX_BYTES] != packed[:PREFIX_BYTES]
        raise Faulty(Fault.TOO_NEW if is_later else _difference(expected, found))
    if excess_bytes := object_bytes - expected.stripe.fragment_bytes:
        raise Faulty(Fault.TOO_LONG if excess_bytes > 0 else Fault.TOO_SHORT)


def _difference(expected: Header, found: Header) -> Fault:
    if found.stripe.volume != expected.stripe.volume:
        return Fault.OTHER_VOLUME
    if (found.stripe.id, found.stripe.salt) != (expected.stripe.id, expected.stripe.salt):
        return Fault.OTHER_STRIPE
    if found.index != expected.index:
        return Fault.OTHER_INDEX
    return Fault.SHARE if found.stripe == expected.stripe else Fault.HEADER
