"""Deciding what one row of a stripe must be, from its cells and from bytes that digests prove."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from backends.protocol import Buffer
from dispersal.algebra.codes import Code
from dispersal.stripes.salvage import MAX_GUESSES


@dataclass(frozen=True, slots=True)
class Fact:
    """Bytes of one data column, `start` bytes into the row, that passed their digest."""

    column: int
    start: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Row:
    # By index, with the blinding taken off.
    shares: Mapping[int, Buffer]
    # Those that match their own fragment's checksum.
    checked: frozenset[int]

    def among(self, indices: Collection[int]) -> dict[int, Buffer]:
        return {index: share for index, share in self.shares.items() if index in indices}

    def without(self, indices: Collection[int]) -> "Row":
        return Row(self.among(self.shares.keys() - indices), self.checked.difference(indices))


def determines_all(code: Code, indices: Collection[int]) -> bool:
    return len(indices) - code.redundancy(indices) == code.data_count + code.random_count


def are_vouched(code: Code, indices: Collection[int], doubtful: Collection[int]) -> bool:
    """Whether each of `doubtful` follows from the other shares, so that coherence tests it."""
    checks = code.redundancy(indices)
    return all(code.redundancy(set(indices) - {index}) < checks for index in doubtful)


def is_self_evident(code: Code, shares: Mapping[int, Buffer]) -> bool:
    """The shares fix a codeword and check one another, without the data being formed."""
    indices = shares.keys()
    return (
        determines_all(code, indices)
        and are_vouched(code, indices, indices)
        and code.coherent(shares)
    )


def decide_row(code: Code, row: Row, facts: Sequence[Fact]) -> tuple[bytes, ...] | None:
    """Every share of the row, or None unless one codeword fits the facts better than all others.

    Where no digest covers the bytes in dispute, two explanations can be equally good. Choosing
    one would overwrite a fragment that may be the right one.
    """
    size = max(map(len, row.shares.values()), default=0)
    is_proven = sum(len(fact.data) for fact in facts) == size * code.data_count
    for pool in dict.fromkeys([row.checked, frozenset(row.shares)]):
        if not determines_all(code, pool):
            continue
        for equally_likely in _exclusions(code, row.among(pool)):
            words = set()
            for excluded in equally_likely:
                kept = row.among(pool.difference(excluded))
                if (
                    determines_all(code, kept)
                    and (is_proven or are_vouched(code, kept, kept.keys() - row.checked))
                    and code.coherent(kept)
                    and _fits(code, kept, facts)
                ):
                    words.add(tuple(map(bytes, code.rebuild(kept, range(code.width)))))
                    if is_proven or len(words) > 1:
                        break
            if words:
                return words.pop() if len(words) == 1 else None
    return None


def _exclusions(code: Code, shares: Mapping[int, Buffer]) -> Iterator[Iterator[Collection[int]]]:
    yield iter([()])
    if located := code.locate(shares):
        yield iter([located])
    for size in range(1, code.redundancy(shares) + 1):
        if math.comb(len(shares), size) > MAX_GUESSES:
            return
        yield combinations(shares, size)


def _fits(code: Code, shares: Mapping[int, Buffer], facts: Sequence[Fact]) -> bool:
    columns = [bytes(each) for each in code.decode(shares, range(code.data_count))]
    return all(columns[fact.column].startswith(fact.data, fact.start) for fact in facts)
