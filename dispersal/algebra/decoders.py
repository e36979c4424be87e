"""Finding the wrong symbols in one column of shares: one byte of each, some of them erased."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from operator import xor

from dispersal.algebra.field import Span, inverse, multiply


@dataclass(frozen=True, repr=False)
class ReedSolomonDecoder:
    """For a code whose share i is scales[i] * f(points[i]), f of degree below `dimension`."""

    points: bytes
    scales: bytes
    dimension: int

    def errors(self, column: Mapping[int, int]) -> set[int] | None:
        """None if no codeword lies within half the redundancy of the column."""
        syndromes = self._syndromes(column)
        locator = _shortest_recurrence(syndromes)
        wrong = {index for index in column if _evaluate(locator, self.points[index]) == 0}
        found_all = len(wrong) == len(locator) - 1
        return wrong if found_all and 2 * len(wrong) <= len(syndromes) else None

    def _syndromes(self, column: Mapping[int, int]) -> list[int]:
        """Checks of the code that the present shares form, so erasures need no further care."""
        syndromes = [0] * (len(column) - self.dimension)
        for index, value in column.items():
            point = self.points[index]
            distances = (point ^ self.points[other] for other in column if other != index)
            term = multiply(value, inverse(reduce(multiply, distances, self.scales[index])))
            for power in range(len(syndromes)):
                syndromes[power] ^= term
                term = multiply(term, point)
        return syndromes


def _evaluate(highest_first: list[int], point: int) -> int:
    return reduce(lambda total, term: multiply(total, point) ^ term, highest_first)


def _shortest_recurrence(values: list[int]) -> list[int]:
    """Berlekamp-Massey. Read highest power first, the result has the wrong shares' points as
    its roots, the point 0 included."""
    current = [1] + [0] * len(values)
    previous, previous_miss, gap, length = current, 1, 0, 0
    for step in range(len(values)):
        gap += 1
        miss = reduce(xor, (multiply(current[i], values[step - i]) for i in range(length + 1)))
        if miss:
            factor = multiply(miss, inverse(previous_miss))
            pairs = zip(current, [0] * gap + previous, strict=False)
            corrected = [ours ^ multiply(factor, theirs) for ours, theirs in pairs]
            if 2 * length <= step:
                previous, previous_miss, gap, length = current, miss, 0, step + 1 - length
            current = corrected
    return current[: length + 1]


@dataclass(frozen=True, repr=False)
class SyndromeDecoder:
    """Algorithm 1b of "Secure and Reliable Distributed Storage Without Secret Keys"."""

    # One row for each position of the binary code: first the data, which is never stored.
    positions: tuple[bytes, ...]
    data_count: int
    distance: int

    @cached_property
    def _position_syndromes(self) -> list[int]:
        checks = Span(self.positions).relations
        return [
            sum(check[position] << bit for bit, check in enumerate(checks))
            for position in range(len(self.positions))
        ]

    @cached_property
    def _table(self) -> dict[int, tuple[int, ...]]:
        return {
            self._syndrome(set(pattern)): pattern
            for weight in range((self.distance + 1) // 2)
            for pattern in combinations(range(len(self.positions)), weight)
        }

    def _syndrome(self, ones: set[int]) -> int:
        return reduce(xor, (self._position_syndromes[position] for position in ones), 0)

    def errors(self, column: Mapping[int, int]) -> set[int] | None:
        """None if some bit of the column is too far from every codeword."""
        present = {index + self.data_count: value for index, value in column.items()}
        erased = set(range(len(self.positions))) - present.keys()
        wrong: set[int] = set()
        for bit in range(8):
            ones = {position for position, value in present.items() if value >> bit & 1}
            # Of the guesses "all erased bits are 0" and "all are 1", one is at least half right.
            patterns = (self._table.get(self._syndrome(guess)) for guess in (ones, ones | erased))
            found = [set(pattern) - erased for pattern in patterns if pattern is not None]
            best = min(found, key=len, default=None)
            if best is None or 2 * len(best) + len(erased) >= self.distance:
                return None
            wrong |= best
        return {position - self.data_count for position in wrong}
