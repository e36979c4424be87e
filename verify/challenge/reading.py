"""All that can be checked of one fragment alone, on arrival or from the medium."""

from collections.abc import Iterator

from backends.protocol import Absent, Backend, Buffer, Piece, Unreadable
from dispersal.algebra.signature import SIGNATURE_BYTES
from dispersal.base.envelope import CHECKSUM_BYTES, Malformed, TooNew
from dispersal.fragments import fragment
from dispersal.fragments.fragment import CELL_BYTES, CellTable, Header
from verify.challenge.messages import Fault

# Payloads are read and fingerprinted in chunks of this size, so it is part of the protocol.
CHUNK_BYTES = 64 * CELL_BYTES
# More than the header and the table of the largest fragment.
_FRONT_BYTES = 2 * CELL_BYTES


class Faulty(Exception):
    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.problem)
        self.fault = fault


def check_front(name: str, start: Buffer, object_bytes: int) -> tuple[Header, CellTable]:
    try:
        header = fragment.parse_header(start)
    except TooNew:
        raise Faulty(Fault.TOO_NEW) from None
    except Malformed:
        raise Faulty(Fault.HEADER) from None
    if header.stripe.name(header.index) != name:
        raise Faulty(Fault.MISPLACED)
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


class StoredFragment:
    """Raises Faulty for what is wrong with this fragment; other errors are the backend's."""

    def __init__(self, backend: Backend, name: str, *, fresh: bool) -> None:
        self._backend, self._name, self._fresh = backend, name, fresh
        first = self._get(0, _FRONT_BYTES + CHUNK_BYTES)
        self._start = memoryview(first.data)
        self.header, self._table = check_front(name, self._start, first.object_bytes)

    def chunks(self) -> Iterator[memoryview]:
        """The payload, each chunk checked against the table."""
        stripe = self.header.stripe
        for offset in range(0, stripe.payload_bytes, CHUNK_BYTES):
            at = stripe.payload_offset + offset
            length = min(CHUNK_BYTES, stripe.payload_bytes - offset)
            chunk = self._start[at : at + length]
            if len(chunk) < length:
                chunk = memoryview(self._get(at, length).data)
            if len(chunk) != length:
                raise Faulty(Fault.LENGTH)
            check_cells(self._table, offset // CELL_BYTES, chunk)
            yield chunk

    def _get(self, offset: int, length: int) -> Piece:
        try:
            return self._backend.get(self._name, offset, length, fresh=self._fresh)
        except Absent:
            raise Faulty(Fault.MISSING) from None
        except Unreadable:
            raise Faulty(Fault.UNREADABLE) from None
