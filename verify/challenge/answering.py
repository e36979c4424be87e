"""Answering a challenge from a backend's bytes: on a node, or here for one that cannot compute.

The strided signature is that of "Store, Forget, and Check".
"""

import contextlib
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from backends.protocol import Backend, Buffer, Denied, Unreachable
from backends.stores import Archived
from dispersal.algebra import signature
from dispersal.algebra.fingerprint import Fingerprinter
from dispersal.base.world import Threads
from dispersal.fragments.fragment import CELL_BYTES, Header
from verify.challenge.messages import Answer, Question, Stride, headers_digest
from verify.fragments.checker import CHUNK_BYTES, Faulty, StoredFragment
from verify.fragments.fault import Fault

# One fragment is read while the one before it is summed up.
_READERS = 2


@dataclass(frozen=True, slots=True)
class Measured:
    header: Header
    values: Sequence[bytes]


class Measure:
    """The linear function of payloads that one challenge asks for."""

    def __init__(self, seed: bytes, stride: Stride | None, is_seeded: bool = False) -> None:
        self._fingerprinter = Fingerprinter(seed)
        self._stride = stride
        self._is_seeded = is_seeded

    def of(self, chunks: Iterable[Buffer], start_bytes: int = 0) -> list[bytes]:
        """From consecutive chunks of a payload, the first of which lies at `start_bytes`."""
        if (wanted := self._stride) is None:
            return [self._fingerprinter.of(chunk) for chunk in chunks]
        take = signature.symbols_of if self._is_seeded else signature.strided
        parts, at = [], start_bytes
        for chunk in chunks:
            done = wanted.symbols_before(at)
            if count := wanted.symbols_before(at + len(chunk)) - done:
                first = wanted.offset + done * wanted.stride - at // signature.SYMBOL_BYTES
                part = take(chunk, first, count, wanted.stride)
                parts.append((done * signature.SYMBOL_BYTES, part))
            at += len(chunk)
        if self._is_seeded:
            return [self._fingerprinter.of(b"".join(part for _, part in parts))]
        return [signature.combine(parts)]

    def of_stored(self, name: str, backend: Backend) -> Measured | Fault:
        """Reads only the rows that it needs."""
        rows = self._stride.rows if self._stride else None
        try:
            ahead_bytes = CHUNK_BYTES if rows is None else 0
            stored = StoredFragment(backend, name, fresh=True, ahead_bytes=ahead_bytes)
            start_bytes = rows.start * CELL_BYTES if rows else 0
            return Measured(stored.header, self.of(stored.chunks(rows), start_bytes))
        except Faulty as error:
            return error.fault

    def expected(self, payload_bytes: int, read: Callable[[int, int], Buffer]) -> bytes:
        """The answer about one payload, of which `read` gives a part by offset and length."""
        rows = self._stride.rows if self._stride else None
        start = rows.start * CELL_BYTES if rows else 0
        end = min(rows.stop * CELL_BYTES, payload_bytes) if rows else payload_bytes
        chunks = (read(at, min(CHUNK_BYTES, end - at)) for at in range(start, end, CHUNK_BYTES))
        return self.fold([self.of(chunks, start)])

    def value_count(self, payload_bytes: int) -> int:
        return 1 if self._stride else -(-payload_bytes // CHUNK_BYTES)

    def fold(self, payloads: Iterable[Sequence[bytes]]) -> bytes:
        # One flat fold: in a fold of folds, errors in neighbouring stripes could cancel.
        return self._fingerprinter.fold([value for values in payloads for value in values])


def answer(
    backend: Backend,
    question: Question,
    cancelled: threading.Event,
    withhold: Callable[[Sequence[tuple[str, Header]]], Collection[str]] | None = None,
) -> Answer:
    """A node's answer. `withhold` is shown the sound fragments, and names those to keep back."""
    groups = question.names()
    measure = Measure(question.seed, question.stride, question.is_seeded)
    names = list(dict.fromkeys(name for group in groups for name in group))
    results = _in_turn(partial(_measure, backend, measure, cancelled), names)
    found = dict(zip(names, results, strict=True))
    if withhold is not None:
        # A name that is asked for twice is shown twice, as it is told of twice.
        asked = ((name, found[name]) for group in groups for name in group)
        sound = [(name, each.header) for name, each in asked if isinstance(each, Measured)]
        found.update(dict.fromkeys(withhold(sound), Fault.WITHHELD))
    return assemble(question, found)


def assemble(question: Question, found: Mapping[str, Measured | Fault]) -> Answer:
    measure = Measure(question.seed, question.stride)
    values, faults = [], []
    for number, names in enumerate(question.names()):
        results = [found[name] for name in names]
        faults += [(number, at, each) for at, each in enumerate(results) if isinstance(each, Fault)]
        sound = [each for each in results if isinstance(each, Measured)]
        headers = (each.header for each in sound)
        values.append(measure.fold(each.values for each in sound))
        values.append(headers_digest(question.seed, headers, question.with_shares))
    return Answer(b"".join(values), faults, question.is_seeded)


def _in_turn(
    work: Callable[[str], Measured | Fault], names: Sequence[str]
) -> Iterator[Measured | Fault]:
    """The first error ends the work, and is raised."""
    with contextlib.closing(Threads("challenge", _READERS)) as readers:
        calls = [readers.submit(partial(work, name)) for name in names]
        try:
            yield from (call.result() for call in calls)
        finally:
            for call in calls:
                call.cancel()


def _measure(
    backend: Backend, measure: Measure, cancelled: threading.Event, name: str
) -> Measured | Fault:
    if cancelled.is_set():
        raise Unreachable("the challenge was called off")
    try:
        return measure.of_stored(name, backend)
    except (Archived, Denied):
        # The owner then reads it, and is told the reason.
        return Fault.UNREADABLE
