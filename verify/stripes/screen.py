"""Reading signature tables and sampled rows, and comparing them here.

The signatures of a stripe's fragments form a codeword of its code, and decoding it points at a
liar: section 3 of "Store, Forget, and Check".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from blake3 import blake3

from backends.protocol import Backend, BackendError, Buffer
from dispersal.algebra.signature import signatures
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES, Header
from verify.batch_requests import BackendCall, BatchRequests
from verify.fragments.checker import Faulty, StoredFragment
from verify.fragments.fault import Fault
from verify.stripes.subject import Subject
from verify.stripes.verdict import Doubt, Verdict


@dataclass(frozen=True, slots=True)
class _Sample:
    signatures: bytes
    cells: Sequence[Buffer]

    def digest(self) -> bytes:
        return blake3(b"".join([self.signatures, *self.cells])).digest()


def screen(requests: BatchRequests, subjects: Sequence[Subject]) -> list[Verdict]:
    """One request for each fragment's header and table, and one for each sampled cell."""
    calls: list[BackendCall[_Sample | Fault]] = [
        (member, partial(_sample, subject.coder.header(index), subject.rows))
        for subject in subjects
        for index, member in subject.holders.items()
    ]
    results = iter(requests.read(calls))
    return [_judge(each, {index: next(results) for index in each.holders}) for each in subjects]


def _sample(header: Header, rows: Sequence[int], backend: Backend) -> _Sample | Fault:
    name = header.stripe.name(header.index)
    try:
        stored = StoredFragment(backend, name, fresh=True, expected=header, ahead_bytes=0)
        cells = [cell for row in rows for cell in stored.chunks(range(row, row + 1))]
    except Faulty as error:
        return error.fault
    return _Sample(stored.table.signatures, cells)


def _judge(subject: Subject, heard: Mapping[int, _Sample | Fault | BackendError]) -> Verdict:
    coder, stripe = subject.coder, subject.stripe
    sound = {index: got for index, got in heard.items() if isinstance(got, _Sample)}
    faults = {index: got for index, got in heard.items() if isinstance(got, Fault)}
    silent = {i: Fault.of_silence(got) for i, got in heard.items() if isinstance(got, BackendError)}
    away = {**subject.away, **silent}
    words: list[tuple[Doubt, dict[int, Buffer]]] = [
        (Doubt.BY_SIGNATURES, {i: _unblinded(coder, i, got.signatures) for i, got in sound.items()})
    ]
    sampled_bytes = 0
    for at, row in enumerate(subject.rows):
        where = stripe.cell(row)
        cells = {i: coder.blind(i, where.start, got.cells[at]) for i, got in sound.items()}
        words.append((Doubt.BY_SAMPLE, cells))
        sampled_bytes += where.stop - where.start
    for doubt, shares in words:
        if not coder.code.coherent(shares):
            accused = coder.code.locate(shares) or frozenset()
            answers = {i: partial(_is_right, subject.rows, s.digest()) for i, s in sound.items()}
            return Verdict(stripe, faults, away, doubt, accused, answers=answers)
    return Verdict(stripe, faults, away, covered=frozenset(sound), covered_bytes=sampled_bytes)


def _is_right(rows: Sequence[int], digest: bytes, payload: Buffer) -> bool:
    cells = [memoryview(payload)[row * CELL_BYTES :][:CELL_BYTES] for row in rows]
    return _Sample(signatures(payload, CELL_BYTES), cells).digest() == digest


def _unblinded(coder: Coder, index: int, stored: bytes) -> bytes:
    """Blinding adds a keystream to the payload, and so its signatures to the payload's."""
    if not coder.is_blinded(index):
        return stored
    mask = signatures(coder.blind(index, 0, bytes(coder.stripe.payload_bytes)), CELL_BYTES)
    return (int.from_bytes(stored) ^ int.from_bytes(mask)).to_bytes(len(stored))
