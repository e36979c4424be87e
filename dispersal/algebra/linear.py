"""A linear code over GF(2^8) and all that is done with one. `codes` builds the ones in use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from backends.protocol import Buffer, StrewfsError
from dispersal.algebra.decoders import ReedSolomonDecoder, SyndromeDecoder
from dispersal.algebra.field import Span, unit
from dispersal.algebra.kernel import engine


class TooFewShares(StrewfsError):
    """The shares at hand do not determine what was asked for."""


@dataclass(frozen=True, slots=True)
class _Plan:
    """How to get some results from some inputs, with no copy and no input read in vain."""

    # For each result, the input that it equals, or None if it is the next row of the product.
    equals: tuple[int | None, ...]
    matrix: tuple[bytes, ...]
    sources: tuple[int, ...]

    @classmethod
    def of(cls, inputs: Sequence[int], recipes: Sequence[bytes]) -> "_Plan":
        equals = tuple(inputs[row.index(1)] if sum(row) == 1 else None for row in recipes)
        rows = [row for row, same in zip(recipes, equals, strict=True) if same is None]
        used = [place for place, factors in enumerate(zip(*rows, strict=True)) if any(factors)]
        matrix = tuple(bytes(row[place] for place in used) for row in rows)
        return cls(equals, matrix, tuple(inputs[place] for place in used))

    def run(
        self,
        inputs: Sequence[Buffer] | Mapping[int, Buffer],
        targets: Sequence[Buffer] | None = None,
    ) -> list[Buffer]:
        sources = [inputs[index] for index in self.sources]
        computed: Sequence[Buffer] = ()
        if sources and targets is None:
            computed = engine().product(self.matrix, sources)
        elif sources and targets is not None:
            computed = [t for t, same in zip(targets, self.equals, strict=True) if same is None]
            engine().multiply(self.matrix, sources, computed)
        fresh = iter(computed)
        return [next(fresh) if same is None else inputs[same] for same in self.equals]


@dataclass(frozen=True)
class Code:
    """Share i is rows[i] times the columns: k of data, then t of random bytes.

    Shares, their signatures and their fingerprints are all codewords, so every method takes any
    of them. Computed results are `bytes`; a result that equals an input is that very object.
    """

    rows: tuple[bytes, ...] = field(repr=False)
    data_count: int
    random_count: int
    # Any this many shares give the data and can rebuild all the others.
    needed: int
    # Any this many shares say nothing about the data. Below t for the binary codes.
    hidden: int
    _decoder: ReedSolomonDecoder | SyndromeDecoder = field(repr=False, compare=False)

    @property
    def width(self) -> int:
        return len(self.rows)

    @cached_property
    def systematic(self) -> bool:
        """Whether the first k shares are the data."""
        return self._encoding.equals[: self.data_count] == tuple(range(self.data_count))

    @cached_property
    def _encoding(self) -> _Plan:
        return _Plan.of(range(self.data_count + self.random_count), self.rows)

    def encode(
        self, columns: Sequence[Buffer], targets: Sequence[Buffer] | None = None
    ) -> list[Buffer]:
        """All `width` shares. Of `width` targets, only those of computed shares are written."""
        if len(columns) != self.data_count + self.random_count:
            raise ValueError(f"{self} cannot encode {len(columns)} columns")
        return self._encoding.run(columns, targets)

    def can_decode(self, indices: Iterable[int]) -> bool:
        return _recovery(self, tuple(indices), tuple(range(self.data_count)), True) is not None

    def decode(self, shares: Mapping[int, Buffer], wanted: Sequence[int]) -> list[Buffer]:
        """The wanted data columns, from the earliest entries of `shares` that suffice."""
        return self._recover(shares, wanted, True)

    def rebuild(self, shares: Mapping[int, Buffer], wanted: Sequence[int]) -> list[Buffer]:
        """The wanted shares, each straight from other shares: the data is never formed."""
        return self._recover(shares, wanted, False)

    def _recover(
        self, shares: Mapping[int, Buffer], wanted: Sequence[int], of_data: bool
    ) -> list[Buffer]:
        plan = _recovery(self, tuple(shares), tuple(wanted), of_data)
        if plan is None:
            raise TooFewShares(
                f"only {len(shares)} of {self.width} fragments are usable and {self.needed} are "
                "needed; bring more backends online"
            )
        return plan.run(shares)

    def redundancy(self, indices: Iterable[int]) -> int:
        """The number of independent checks among these shares."""
        return len(_span(self, tuple(dict.fromkeys(indices))).relations)

    def coherent(self, shares: Mapping[int, Buffer]) -> bool:
        """Whether the shares lie on one codeword. Always true where their redundancy is 0."""
        return self._first_incoherence(shares) is None

    def locate(self, shares: Mapping[int, Buffer]) -> frozenset[int] | None:
        """The wrong shares; None if no set of at most (len(shares) - needed) // 2 explains it.

        Right whenever no more than that many are wrong. More can frame the innocent.
        """
        wrong: set[int] = set()
        others = shares
        # Each round decodes one byte offset at which the unaccused shares still disagree.
        while (offset := self._first_incoherence(others)) is not None:
            found = self._decoder.errors({index: share[offset] for index, share in shares.items()})
            if found is None or found <= wrong:
                return None
            wrong |= found
            if 2 * len(wrong) > len(shares) - self.needed:
                return None
            others = {index: share for index, share in shares.items() if index not in wrong}
        return frozenset(wrong)

    def _first_incoherence(self, shares: Mapping[int, Buffer]) -> int | None:
        checks = _span(self, tuple(shares)).relations
        if not checks:
            return None
        syndromes = engine().product(checks, tuple(shares.values()))
        zeros = bytes(len(syndromes[0]))
        failed = next((syndrome for syndrome in syndromes if syndrome != zeros), None)
        return None if failed is None else len(failed) - len(failed.lstrip(b"\0"))


def _check_range(indices: Sequence[int], count: int) -> None:
    if not all(0 <= index < count for index in indices):
        raise ValueError(f"indices {indices} do not all lie in 0 to {count - 1}")


@lru_cache(maxsize=1024)
def _span(code: Code, indices: tuple[int, ...]) -> Span:
    _check_range(indices, code.width)
    return Span([code.rows[index] for index in indices])


@lru_cache(maxsize=4096)
def _recovery(
    code: Code, indices: tuple[int, ...], wanted: tuple[int, ...], of_data: bool
) -> _Plan | None:
    _check_range(wanted, code.data_count if of_data else code.width)
    span, recipes = _span(code, indices), []
    for index in wanted:
        recipe = span.recipe(unit(index, len(code.rows[0])) if of_data else code.rows[index])
        if recipe is None:
            return None
        recipes.append(recipe)
    return _Plan.of(indices, recipes)
