"""Answering a challenge from a backend's bytes: on a node, or here for one that cannot compute.

The strided signature is that of "Store, Forget, and Check".
"""

import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from backends.protocol import Backend, Buffer, Unreachable
from dispersal.algebra import signature
from dispersal.algebra.fingerprint import Fingerprinter
from dispersal.fragments.fragment import Header
from verify.challenge.messages import Answer, Fault, Question, Stride, headers_digest
from verify.challenge.parallel import each_of
from verify.challenge.reading import Faulty, StoredFragment

# One fragment is read while the one before it is summed up.
_READERS = 2


@dataclass(frozen=True, slots=True)
class Measured:
    header: Header
    values: Sequence[bytes]


class Measure:
    """The linear function of payloads that one challenge asks for."""

    def __init__(self, seed: bytes, stride: Stride | None) -> None:
        self._fingerprinter = Fingerprinter(seed)
        self._stride = stride

    def of(self, chunks: Iterable[Buffer]) -> list[bytes]:
        if self._stride is None:
            return [self._fingerprinter.of(chunk) for chunk in chunks]
        wanted, parts, at = self._stride, [], 0
        for chunk in chunks:
            done = wanted.symbols_before(at)
            if count := wanted.symbols_before(at + len(chunk)) - done:
                first = wanted.offset + done * wanted.stride - at // signature.SYMBOL_BYTES
                part = signature.strided(chunk, first, count, wanted.stride)
                parts.append((done * signature.SYMBOL_BYTES, part))
            at += len(chunk)
        return [signature.combine(parts)]

    def fold(self, payloads: Iterable[Sequence[bytes]]) -> bytes:
        # One flat fold: in a fold of folds, errors in neighbouring stripes could cancel.
        return self._fingerprinter.fold([value for values in payloads for value in values])


def answer(
    backend: Backend,
    question: Question,
    cancelled: threading.Event,
    withhold: Callable[[Sequence[tuple[str, Header]]], Collection[str]] | None = None,
) -> Answer:
    """`withhold` is shown the sound fragments, and names those to say nothing of."""
    groups = question.names()
    measure = Measure(question.seed, question.stride)
    names = list(dict.fromkeys(name for group in groups for name in group))
    results = each_of(partial(_measure, backend, measure, cancelled), names, _READERS)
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
    return Answer(b"".join(values), faults)


def _measure(
    backend: Backend, measure: Measure, cancelled: threading.Event, name: str
) -> Measured | Fault:
    if cancelled.is_set():
        raise Unreachable("the challenge was called off")
    try:
        stored = StoredFragment(backend, name, fresh=True)
        return Measured(stored.header, measure.of(stored.chunks()))
    except Faulty as error:
        return error.fault
