"""Reading a whole fragment from the medium, and keeping whatever is of use in a damaged one."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field

from backends.protocol import Backend, Buffer
from dispersal.base.envelope import CHECKSUM_BYTES, checksum
from dispersal.fragments.fragment import HEADER_BYTES, CellTable, Header, Stripe
from dispersal.stripes.salvage import Cell
from verify.fragments.checker import Faulty, check_cells, check_front, read_piece
from verify.fragments.fault import Fault

# Their tables vouch for other bytes than the ones that belong here.
_STRANGERS = {Fault.OTHER_VOLUME, Fault.OTHER_STRIPE, Fault.OTHER_INDEX, Fault.TOO_NEW}


@dataclass(frozen=True, slots=True)
class Copy:
    """What a backend holds under a fragment's name."""

    fault: Fault | None = None
    front: bytes = b""
    payload: Buffer = b""
    # In place of `payload`, where a bad sector left only some rows readable.
    rows: Mapping[int, Buffer] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        """In itself. It may still not be its stripe's."""
        return self.fault is None

    def cells(self, stripe: Stripe) -> dict[int, Cell]:
        """By row. A flaw in the header or in another entry of the table does not spoil a cell."""
        middle = HEADER_BYTES + stripe.cell_count * CHECKSUM_BYTES
        table = CellTable(self.front[HEADER_BYTES:middle], self.front[middle:])
        cells = {}
        for row in range(stripe.cell_count):
            where = stripe.cell(row)
            data = self.rows.get(row) or memoryview(self.payload)[where]
            if len(data) == where.stop - where.start:
                checks = self.is_whole or (
                    self.fault not in _STRANGERS and checksum(data) == table.checksum(row)
                )
                cells[row] = Cell(data, checks)
        return cells


def fetch(header: Header, backend: Backend) -> Copy:
    stripe = header.stripe
    name, start = stripe.name(header.index), stripe.payload_offset
    try:
        piece = read_piece(backend, name, 0, stripe.fragment_bytes)
    except Faulty as error:
        if error.fault == Fault.UNREADABLE:
            return _fetch_around_bad_sectors(stripe, name, backend)
        return Copy(error.fault)
    data, fault = memoryview(piece.data), None
    try:
        _, table = check_front(name, data, piece.object_bytes, header)
        check_cells(table, 0, data[start:])
    except Faulty as error:
        fault = error.fault
    if fault is None and len(data) != stripe.fragment_bytes:
        fault = Fault.TOO_SHORT
    return Copy(fault, bytes(data[:start]), data[start:])


def _fetch_around_bad_sectors(stripe: Stripe, name: str, backend: Backend) -> Copy:
    front, rows = b"", {}
    with contextlib.suppress(Faulty):
        front = bytes(read_piece(backend, name, 0, stripe.payload_offset).data)
    for row in range(stripe.cell_count):
        where = stripe.cell(row)
        with contextlib.suppress(Faulty):
            offset = stripe.payload_offset + where.start
            rows[row] = read_piece(backend, name, offset, where.stop - where.start).data
    return Copy(Fault.UNREADABLE, front, rows=rows)
