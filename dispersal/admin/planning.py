"""What a layout survives and costs, by sections III and VII of "Secure and Reliable Distributed
Storage Without Secret Keys". Backends are taken to fail independently of one another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import comb, lcm

from backends.protocol import StrewfsError
from dispersal.base.layout import MAX_FRAGMENTS, Layout

# As measured in the state directory, for a volume of large files; see docs/sizing.md.
CATALOG_BYTES_PER_PAGE = 72


@dataclass(frozen=True, slots=True)
class Odds:
    """The chances that one backend is read by a stranger, or else corrupted, or else lost."""

    read: Fraction
    corrupted: Fraction
    lost: Fraction

    def __post_init__(self) -> None:
        chances = (self.read, self.corrupted, self.lost)
        if min(chances) < 0 or sum(chances) > 1:
            raise StrewfsError(
                "the chances that a backend is read, corrupted and lost cannot be negative "
                "or add up to more than 1; give smaller ones"
            )


@dataclass(frozen=True, slots=True)
class KeyOdds:
    """The chances that the owner's key leaks (the paper's Qc), or else is lost (Qd + Qe)."""

    leaked: Fraction
    lost: Fraction

    def __post_init__(self) -> None:
        if min(self.leaked, self.lost) < 0 or self.leaked + self.lost > 1:
            raise StrewfsError(
                "the chances that a key leaks and is lost cannot be negative "
                "or add up to more than 1; give smaller ones"
            )


@dataclass(frozen=True, slots=True)
class Resilience:
    """The paper's (c, d, e): this many backends may be read, corrupted and lost, all at once."""

    read: int
    corrupted: int
    lost: int


@dataclass(frozen=True, slots=True)
class Risks:
    """Chances of failure. The first three each take one kind of harm alone."""

    confidentiality: Fraction
    integrity: Fraction
    availability: Fraction
    # Equation 12: all kinds together. Without secrecy, being read does not count.
    overall: Fraction


@dataclass(frozen=True, slots=True)
class Plan:
    layout: Layout
    backend_count: int
    # The vectors that no other one betters, from the most lost to the most corrupted.
    vectors: tuple[Resilience, ...]
    # Bytes stored for each byte of data.
    overhead: Fraction
    risks: Risks


def nines(risk: Fraction) -> int | None:
    """Equation 17, exactly. None where there is no risk at all."""
    return len(str(risk.denominator // risk.numerator)) - 1 if risk else None


def assess(layout: Layout, odds: Odds, single_provider: bool = False) -> Plan:
    layout.check()
    if single_provider and (layout.secrecy, layout.m) != ("key", 1):
        raise StrewfsError("--single-provider goes with --secrecy key and -m 1, and only with them")
    count, spare = (1, 0) if single_provider else (layout.width, layout.spare)
    readable = _readable(layout, count)
    # Theorem 1: with nothing but the code to go by, a liar costs as much as two losses.
    liars = min(spare // 2, _most_that_cannot_forge(layout, count))
    vectors = tuple(Resilience(readable, bad, spare - 2 * bad) for bad in range(liars + 1))
    may_read = count if layout.secrecy == "none" else readable
    risks = Risks(
        confidentiality=_more_than(readable, count, odds.read),
        integrity=_more_than(liars, count, odds.corrupted),
        availability=_more_than(spare, count, odds.lost),
        overall=1 - _survival(count, may_read, [vector.lost for vector in vectors], odds),
    )
    return Plan(layout, count, vectors, Fraction(layout.width, layout.k), risks)


def keyed_risk(plan: Plan, odds: Odds, key: KeyOdds) -> Fraction:
    """Equation 13: the overall risk where a secret key protects the same code.

    A lost key loses all. With a leaked one, no backend at all may be read. In `key` mode this is
    the plan's own risk, with its key counted. Otherwise it is that of the paper's keyed scheme,
    whose hashes make a liar cost no more than a loss.
    """
    count, spare = plan.backend_count, plan.vectors[0].lost
    if plan.layout.secrecy == "key":
        may_lose = [vector.lost for vector in plan.vectors]
    else:
        may_lose = [spare - bad for bad in range(spare + 1)]
    kept = (1 - key.leaked - key.lost) * _survival(count, count, may_lose, odds)
    return 1 - kept - key.leaked * _survival(count, 0, may_lose, odds)


def catalog_bytes(data_bytes: int, page_bytes: int) -> int:
    """Each host that opens the volume keeps this much in its state directory."""
    return -(-data_bytes // page_bytes) * CATALOG_BYTES_PER_PAGE


def recommend(secrecy: str, backend_count: int, wanted_nines: int, odds: Odds) -> Plan:
    """The cheapest layout that reaches the nines overall; among equals, the safest.

    It spans all backends: stripes narrower than the pool would each lie on a different subset,
    and the volume would fail more often than one stripe does.
    """
    fewest = 3 if secrecy == "perfect" else 2
    if not fewest <= backend_count <= MAX_FRAGMENTS:
        raise StrewfsError(f"--secrecy {secrecy} takes {fewest} to {MAX_FRAGMENTS} backends")
    tried = []
    for k in reversed(range(1, backend_count - fewest + 2)):
        plans = (assess(layout, odds) for layout in _layouts(secrecy, k, backend_count))
        safest = min(plans, key=lambda plan: plan.risks.overall)
        if _reaches(safest, wanted_nines):
            return safest
        tried.append(safest)
    best = min(tried, key=lambda plan: plan.risks.overall)
    raise StrewfsError(
        f"no {secrecy} layout on {backend_count} backends reaches {wanted_nines} nines: the best, "
        f"{best.layout}, has {nines(best.risks.overall)}; add backends or ask for fewer nines"
    )


def _reaches(plan: Plan, wanted_nines: int) -> bool:
    reached = nines(plan.risks.overall)
    return reached is None or reached >= wanted_nines


def _layouts(secrecy: str, k: int, width: int) -> Iterator[Layout]:
    # A binary code never beats Reed-Solomon of the same width, so none is tried.
    for t in range(1, width - k) if secrecy == "perfect" else (0,):
        yield Layout(secrecy, k, width - k - t, t)


def _readable(layout: Layout, backend_count: int) -> int:
    """Only in `perfect` does this hold against unbounded computing power."""
    if layout.secrecy == "key":
        return backend_count
    if layout.secrecy == "keyless":
        return layout.k - 1
    return layout.code().hidden


def _most_that_cannot_forge(layout: Layout, backend_count: int) -> int:
    """The paper leaves this out: those who can read the catalog can sign a forged one."""
    if layout.secrecy == "none":
        return layout.k - 1
    return _readable(layout, backend_count)


def _more_than(limit: int, count: int, chance: Fraction) -> Fraction:
    hits = range(limit + 1, count + 1)
    return sum((comb(count, i) * chance**i * (1 - chance) ** (count - i) for i in hits), Fraction())


def _survival(count: int, readable: int, may_lose: Sequence[int], odds: Odds) -> Fraction:
    """`may_lose[n]` backends may be lost while n are corrupted."""
    # Whole numbers over one denominator keep the sum exact and a search of all layouts quick.
    chances = (odds.read, odds.corrupted, odds.lost)
    whole = lcm(*(chance.denominator for chance in chances))
    read, corrupted, lost = (int(chance * whole) for chance in chances)
    unharmed = whole - read - corrupted - lost
    safe = 0
    for bad, most_gone in enumerate(may_lose):
        for gone in range(most_gone + 1):
            rest = count - gone - bad
            secret = sum(
                comb(rest, seen) * read**seen * unharmed ** (rest - seen)
                for seen in range(min(readable, rest) + 1)
            )
            ways = comb(count, gone) * comb(count - gone, bad)
            safe += ways * lost**gone * corrupted**bad * secret
    return Fraction(safe, whole**count)
