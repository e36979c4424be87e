"""Recovering a range whose plain read failed its digest, from whatever all fragments still hold."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, islice
from typing import TypeVar

from backends.protocol import Backend, Buffer, Unreachable
from backends.stores import Archived
from dispersal.algebra.codes import Code
from dispersal.base.envelope import Malformed, checksum
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, Stripe, parse_table
from dispersal.members.member import gather
from dispersal.stripes.read import Span, StripeReader, spans

T = TypeVar("T")

# Covers every set of liars for layouts up to 10+4. Wider ones lean on error decoding.
MAX_GUESSES = 2000


@dataclass(frozen=True, slots=True)
class Cell:
    data: Buffer
    # Matches the checksum that its own fragment gives for it.
    checks: bool


@dataclass(frozen=True, slots=True)
class Recovered:
    plaintext: memoryview
    # The fragments whose cells turned out to be wrong or absent.
    wrong: frozenset[int]


def salvage(
    reader: StripeReader,
    coder: Coder,
    offset: int,
    length: int,
    accept: Callable[[memoryview], bool],
) -> memoryview | None:
    """The plaintext that `accept` takes, or None if no choice of fragments gives it."""
    stripe = coder.stripe
    rows = sorted({span.start // CELL_BYTES for span in _cell_spans(stripe, offset, length)})
    for holders in chain([reader.holders(stripe)], reader.other_choices(stripe)):
        holders = {index: m for index, m in holders.items() if not m.lagging} or holders
        calls = {i: (m, m.call(partial(_get_cells, stripe, i, rows))) for i, m in holders.items()}
        answers = gather(calls, stripe.layout.needed)
        cells = {
            row: {index: got[row] for index, got in answers.results.items() if row in got}
            for row in rows
        }
        if (recovered := recover(coder, offset, length, cells, accept)) is not None:
            silent = {i for i, e in answers.errors.items() if isinstance(e, Unreachable | Archived)}
            reader.damage.note(stripe, (recovered.wrong & holders.keys()) - silent)
            return recovered.plaintext
    return None


def recover(
    coder: Coder,
    offset: int,
    length: int,
    cells: Mapping[int, Mapping[int, Cell]],
    accept: Callable[[memoryview], bool],
) -> Recovered | None:
    """The search itself, over stored cells by row and fragment. It reads nothing."""
    code, wanted = coder.code, list(_cell_spans(coder.stripe, offset, length))
    shares = [_shares(coder, span, cells[span.start // CELL_BYTES]) for span in wanted]
    located = frozenset[int]().union(*(code.locate(each) or () for each in shares if each))
    for excluded in suspect_sets(code, located):
        kept = [{i: share for i, share in each.items() if i not in excluded} for each in shares]
        if not all(code.can_decode(list(each)) for each in kept):
            continue
        parts = [code.decode(each, [s.column])[0] for s, each in zip(wanted, kept, strict=True)]
        plaintext = coder.crypt(offset, parts, length)
        if accept(plaintext):
            sound = [{i for i, cell in row.items() if cell.checks} for row in cells.values()]
            return Recovered(
                plaintext, excluded | (set(range(code.width)) - set.intersection(*sound))
            )
    return None


def suspect_sets(code: Code, located: frozenset[int]) -> Iterator[frozenset[int]]:
    """Sets of fragments to leave out, the likeliest first."""
    sizes = range(code.width - code.needed + 1)
    every = (frozenset(c) for size in sizes for c in combinations(range(code.width), size))
    return islice(chain([located], every), MAX_GUESSES)


def _cell_spans(stripe: Stripe, offset: int, length: int) -> Iterator[Span]:
    for span in spans(stripe, offset, length):
        for base in range(span.start // CELL_BYTES * CELL_BYTES, span.end, CELL_BYTES):
            yield Span(span.column, max(span.start, base), min(span.end, base + CELL_BYTES))


def _shares(coder: Coder, span: Span, row: Mapping[int, Cell]) -> dict[int, Buffer]:
    """Cells that fail their checksum come last: the flaw may be in the table or outside `span`."""
    skip, size = span.start % CELL_BYTES, span.end - span.start
    return {
        index: coder.blind(index, span.start, memoryview(row[index].data)[skip : skip + size])
        for index in sorted(row, key=lambda index: not row[index].checks)
    }


def _get_cells(stripe: Stripe, index: int, rows: list[int], backend: Backend) -> dict[int, Cell]:
    name = stripe.name(index)
    try:
        table = parse_table(stripe, backend.get(name, 0, stripe.payload_offset).data)
    except Malformed:
        table = None
    first, end = stripe.cell(rows[0]).start, stripe.cell(rows[-1]).stop
    data = memoryview(backend.get(name, stripe.payload_offset + first, end - first).data)
    cells = {}
    for row in rows:
        where = stripe.cell(row)
        cell = data[where.start - first : where.stop - first]
        if len(cell) == where.stop - where.start:
            cells[row] = Cell(cell, table is not None and checksum(cell) == table.checksum(row))
    return cells
