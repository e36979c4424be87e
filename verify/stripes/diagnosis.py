"""From all that the backends hold of a stripe to what they should hold. Reads nothing."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from backends.protocol import Buffer
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, Stripe
from dispersal.stripes.read import spans
from dispersal.stripes.salvage import Cell, recover
from verify.stripes.claims import Claim
from verify.stripes.copies import Copy
from verify.stripes.rows import Fact, Row, decide_row, determines_all, is_self_evident
from verify.stripes.verdict import Doubt

Cells = Mapping[int, Mapping[int, Cell]]


@dataclass(frozen=True, slots=True)
class Diagnosis:
    # By index and unblinded, the shares that are safe to store.
    shares: Mapping[int, Buffer]
    # Every row is known, and `shares` are enough to rebuild all others.
    is_settled: bool = True
    # Fragments with a cell that passes its own checksum and is wrong.
    liars: frozenset[int] = frozenset()
    lost: Sequence[Claim] = field(default_factory=list)
    doubt: Doubt | None = None


def diagnose(
    coder: Coder, copies: Mapping[int, Copy], claims: Sequence[Claim], *, form_data: bool
) -> Diagnosis:
    """Without `form_data`, digests are used only where the shares cannot check one another."""
    code = coder.code
    whole = {i: coder.blind(i, 0, copy.payload) for i, copy in copies.items() if copy.is_whole}
    if not form_data and is_self_evident(code, whole):
        return Diagnosis(whole)
    cells: dict[int, dict[int, Cell]] = {row: {} for row in range(coder.stripe.cell_count)}
    is_plausible = determines_all(code, whole) and code.coherent(whole)
    if form_data and is_plausible and _all_hold(coder, whole, claims):
        return Diagnosis(whole)
    for index, copy in copies.items():
        for number, cell in copy.cells(coder.stripe).items():
            cells[number][index] = cell
    rows = [_row(coder, number, found) for number, found in cells.items()]
    if not form_data:
        checked = [row.among(row.checked) for row in rows]
        if all(is_self_evident(code, shares) for shares in checked):
            words = [code.rebuild(shares, range(code.width)) for shares in checked]
            return Diagnosis(dict(enumerate(map(b"".join, zip(*words, strict=True)))))
    faulty = {index for index, copy in copies.items() if not copy.is_whole}
    return _row_by_row(coder, cells, rows, claims, faulty)


def _all_hold(coder: Coder, shares: Mapping[int, Buffer], claims: Sequence[Claim]) -> bool:
    count = coder.code.data_count
    columns = coder.code.decode(shares, range(count))
    plaintext = coder.crypt(0, columns, count * coder.stripe.payload_bytes)
    return all(claim.holds(plaintext[claim.offset :][: claim.length]) for claim in claims)


def _row(coder: Coder, number: int, cells: Mapping[int, Cell]) -> Row:
    shares = {i: coder.blind(i, number * CELL_BYTES, cell.data) for i, cell in cells.items()}
    return Row(shares, frozenset(index for index, cell in cells.items() if cell.checks))


def _row_by_row(
    coder: Coder, cells: Cells, rows: Sequence[Row], claims: Sequence[Claim], faulty: set[int]
) -> Diagnosis:
    code = coder.code
    facts, lost = _establish(coder, cells, claims)
    # Whatever the cells of these rows agree on, it is not what was written.
    hopeless = {number for claim in lost for number, *_ in _pieces(coder.stripe, claim)}
    words = [
        None if n in hopeless else decide_row(code, row, facts[n]) for n, row in enumerate(rows)
    ]
    if caught := _liars(rows, words) | faulty:
        # A fragment proven bad elsewhere breaks a tie.
        for number, row in enumerate(rows):
            if words[number] is None and number not in hopeless:
                words[number] = decide_row(code, row.without(caught), facts[number])
    open_rows = [row for row, word in zip(rows, words, strict=True) if word is None]
    # A fragment's other rows can be healed as long as that leaves its open ones as they are.
    shares = {
        index: b"".join(
            word[index] if word else row.shares[index]
            for row, word in zip(rows, words, strict=True)
        )
        for index in range(code.width)
        if all(index in row.checked for row in open_rows)
    }
    doubt = None
    if not all(code.coherent(row.among(row.checked)) for row in open_rows):
        doubt = Doubt.INCOHERENT
    elif lost and all(determines_all(code, row.checked) for row in open_rows):
        doubt = Doubt.UNDECODABLE
    return Diagnosis(shares, not (open_rows or lost), _liars(rows, words), lost, doubt)


def _liars(rows: Sequence[Row], words: Sequence[tuple[bytes, ...] | None]) -> frozenset[int]:
    return frozenset(
        index
        for row, word in zip(rows, words, strict=True)
        for index in row.checked
        if word is not None and bytes(row.shares[index]) != word[index]
    )


def _establish(
    coder: Coder, cells: Cells, claims: Sequence[Claim]
) -> tuple[dict[int, list[Fact]], list[Claim]]:
    """By row, the bytes that digests prove; and the claims that no choice of cells fulfils."""
    facts, lost = defaultdict[int, list[Fact]](list), []
    for claim in claims:
        if (plaintext := _prove(coder, cells, claim)) is None:
            lost.append(claim)
            continue
        stored = coder.crypt(claim.offset, [plaintext], claim.length)
        for number, column, start, size in _pieces(coder.stripe, claim):
            facts[number].append(Fact(column, start, bytes(stored[:size])))
            stored = stored[size:]
    return facts, lost


def _prove(coder: Coder, cells: Cells, claim: Claim) -> memoryview | None:
    """The same ways that a read has, so that what is called lost is what cannot be read."""
    pieces = list(_pieces(coder.stripe, claim))
    if sum(size for *_, size in pieces) != claim.length:
        return None
    own = [cells[number].get(column) for number, column, *_ in pieces]
    direct = None
    if coder.code.systematic and all(own):
        parts = [
            memoryview(cell.data)[start : start + size]
            for cell, (*_, start, size) in zip(own, pieces, strict=True)
            if cell
        ]
        if claim.holds(plaintext := coder.crypt(claim.offset, parts, claim.length)):
            direct = plaintext
    # A compressed page can pass its digest with a bit flipped, so checked cells come first.
    if direct is not None and all(cell and cell.checks for cell in own):
        return direct
    wanted = {number: cells[number] for number, *_ in pieces}
    recovered = recover(coder, claim.offset, claim.length, wanted, claim.holds)
    return direct if recovered is None else recovered.plaintext


def _pieces(stripe: Stripe, claim: Claim) -> Iterator[tuple[int, int, int, int]]:
    """The row, the column, the start in the cell and the size of each part of a claim."""
    if 0 <= claim.offset <= claim.offset + claim.length <= stripe.payload_bytes * stripe.layout.k:
        for span in spans(stripe, claim.offset, claim.length):
            for number in range(span.start // CELL_BYTES, -(-span.end // CELL_BYTES)):
                base = number * CELL_BYTES
                start = max(span.start, base)
                yield number, span.column, start - base, min(span.end, base + CELL_BYTES) - start
