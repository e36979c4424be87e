"""Reading a fragment from the medium, and all that can be said of it without its siblings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from backends.protocol import Absent, Backend, Buffer, Piece, Unreadable
from dispersal.algebra.signature import signature
from dispersal.base.envelope import CHECKSUM_BYTES, Malformed, TooNew, checksum
from dispersal.fragments import fragment
from dispersal.fragments.fragment import HEADER_BYTES, CellTable, Header, Stripe
from dispersal.stripes.salvage import Cell
from verify.stripes import verdict

# Their tables vouch for other bytes than the ones that belong here.
_STRANGERS = {verdict.OTHER_VOLUME, verdict.OTHER_STRIPE, verdict.OTHER_INDEX, verdict.TOO_NEW}


@dataclass(frozen=True, slots=True)
class FragmentSample:
    """A fragment's signatures and sampled cells, or else its fault."""

    fault: str = ""
    signatures: bytes = b""
    cells: Sequence[Buffer] = ()


@dataclass(frozen=True, slots=True)
class Copy:
    """What a backend holds under a fragment's name. With no fault it is whole in itself."""

    fault: str = ""
    front: bytes = b""
    payload: Buffer = b""
    # In place of `payload`, where a bad sector left only some rows readable.
    rows: Mapping[int, Buffer] = field(default_factory=dict)

    def cells(self, stripe: Stripe) -> dict[int, Cell]:
        """By row. A flaw in the header or in another entry of the table does not spoil a cell."""
        middle = HEADER_BYTES + stripe.cell_count * CHECKSUM_BYTES
        table = CellTable(self.front[HEADER_BYTES:middle], self.front[middle:])
        cells = {}
        for row in range(stripe.cell_count):
            where = stripe.cell(row)
            data = self.rows.get(row) or memoryview(self.payload)[where]
            if len(data) == where.stop - where.start:
                checks = not self.fault or (
                    self.fault not in _STRANGERS and checksum(data) == table.checksum(row)
                )
                cells[row] = Cell(data, checks)
        return cells


def sample_fragment(header: Header, rows: Sequence[int], backend: Backend) -> FragmentSample:
    """One request for the header and the table, and one for each of `rows`."""
    stripe = header.stripe
    name, start = stripe.name(header.index), stripe.payload_offset
    try:
        table = _check_front(header, backend.get(name, 0, start, fresh=True))
        if isinstance(table, str):
            return FragmentSample(table)
        cells = [_get_cell(stripe, name, row, backend) for row in rows]
    except Absent:
        return FragmentSample(verdict.MISSING)
    except Unreadable:
        return FragmentSample(verdict.UNREADABLE)
    for row, cell in zip(rows, cells, strict=True):
        if checksum(cell) != table.checksum(row) or signature(cell) != table.signature(row):
            return FragmentSample(verdict.BAD_CELL)
    return FragmentSample("", table.signatures, cells)


def fetch(header: Header, backend: Backend) -> Copy:
    stripe = header.stripe
    name, start = stripe.name(header.index), stripe.payload_offset
    try:
        piece = backend.get(name, 0, stripe.fragment_bytes, fresh=True)
    except Absent:
        return Copy(verdict.MISSING)
    except Unreadable:
        return _fetch_around_bad_sectors(stripe, name, backend)
    data = memoryview(piece.data)
    table = _check_front(header, piece)
    if isinstance(table, str):
        return Copy(table, bytes(data[:start]), data[start:])
    fault = "" if table == CellTable.of(data[start:]) else verdict.BAD_CELL
    return Copy(fault, bytes(data[:start]), data[start:])


def _check_front(header: Header, piece: Piece) -> CellTable | str:
    """The table, or the fault."""
    stripe = header.stripe
    if not piece.object_bytes:
        return verdict.EMPTY
    if len(piece.data) < HEADER_BYTES:
        return verdict.TOO_SHORT
    if piece.data[:HEADER_BYTES] != fragment.pack_front(header, b"")[:HEADER_BYTES]:
        return _header_fault(header, piece.data)
    if piece.object_bytes != stripe.fragment_bytes:
        return verdict.TOO_SHORT if piece.object_bytes < stripe.fragment_bytes else verdict.TOO_LONG
    try:
        return fragment.parse_table(stripe, piece.data)
    except Malformed:
        return verdict.BAD_TABLE


def _header_fault(expected: Header, data: Buffer) -> str:
    try:
        found = fragment.parse_header(data)
    except TooNew:
        return verdict.TOO_NEW
    except Malformed:
        return verdict.BAD_HEADER
    if found.stripe.volume != expected.stripe.volume:
        return verdict.OTHER_VOLUME
    if (found.stripe.id, found.stripe.salt) != (expected.stripe.id, expected.stripe.salt):
        return verdict.OTHER_STRIPE
    if found.index != expected.index:
        return verdict.OTHER_INDEX
    return verdict.BAD_SHARE if found.stripe == expected.stripe else verdict.BAD_HEADER


def _get_cell(stripe: Stripe, name: str, row: int, backend: Backend) -> Buffer:
    where = stripe.cell(row)
    offset = stripe.payload_offset + where.start
    return backend.get(name, offset, where.stop - where.start, fresh=True).data


def _fetch_around_bad_sectors(stripe: Stripe, name: str, backend: Backend) -> Copy:
    front, rows = b"", {}
    for row in range(-1, stripe.cell_count):
        try:
            if row < 0:
                front = bytes(backend.get(name, 0, stripe.payload_offset, fresh=True).data)
            else:
                rows[row] = _get_cell(stripe, name, row, backend)
        except (Absent, Unreadable):
            continue
    return Copy(verdict.UNREADABLE, front, rows=rows)
