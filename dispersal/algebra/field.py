"""GF(2^8) with polynomial 0x11d, and the little linear algebra that codes need of it."""

from collections.abc import Sequence
from functools import cache

POLYNOMIAL = 0x11D


def _powers_of_two() -> bytes:
    powers = [1]
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled > 255 else doubled)
    return bytes(powers)


EXP = _powers_of_two()
# Zero has no logarithm; 255 stands in for it.
LOG = b"\xff" + bytes(map(EXP.index, range(1, 256)))


@cache
def times(factor: int) -> bytes:
    """The products of `factor` with 0 to 255, fit for `bytes.translate`."""
    if factor == 0:
        return bytes(256)
    shift = LOG[factor]
    return LOG.translate(EXP[shift:] + EXP[:shift] + b"\0")


def multiply(left: int, right: int) -> int:
    return times(left)[right]


def inverse(value: int) -> int:
    if value == 0:
        raise ZeroDivisionError("zero has no inverse")
    return EXP[-LOG[value] % 255]


def add_scaled(vector: bytes, factor: int, other: bytes) -> bytes:
    total = int.from_bytes(vector) ^ int.from_bytes(other.translate(times(factor)))
    return total.to_bytes(len(vector))


def unit(index: int, length: int) -> bytes:
    return bytes(index) + b"\1" + bytes(length - index - 1)


class Span:
    """What some vectors generate. A vector counts only if those before it do not give it."""

    def __init__(self, vectors: Sequence[bytes]) -> None:
        self._count = len(vectors)
        # Each reduced vector is followed by its recipe: one factor for each of `vectors`.
        self._pivots: list[tuple[int, bytes]] = []
        relations = []
        for index, vector in enumerate(vectors):
            row = self._reduced(vector + unit(index, self._count))
            column = len(row) - len(row.lstrip(b"\0"))
            if column < len(vector):
                self._pivots.append((column, row.translate(times(inverse(row[column])))))
            else:
                relations.append(row[len(vector) :])
        # A basis of the recipes that give zero.
        self.relations = tuple(relations)

    def recipe(self, vector: bytes) -> bytes | None:
        """The factors that make `vector` from the earliest vectors, if any do."""
        row = self._reduced(vector + bytes(self._count))
        return None if any(row[: len(vector)]) else row[len(vector) :]

    def _reduced(self, row: bytes) -> bytes:
        for column, pivot in self._pivots:
            if row[column]:
                row = add_scaled(row, row[column], pivot)
        return row
