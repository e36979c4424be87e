"""What passes ask of a remote backend, and holding that to a monthly budget."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from backends.budget import Budget
from dispersal.algebra.signature import SIGNATURE_BYTES
from dispersal.base.envelope import CHECKSUM_BYTES
from dispersal.fragments.fragment import CELL_BYTES, HEADER_BYTES, Stripe
from verify.fragments.checker import CHUNK_BYTES, USUAL_FRONT_BYTES
from verify.ledger import Spending, Track

DAY_S = 86400.0
MONTH_DAYS = 30
MONTH_S = MONTH_DAYS * DAY_S
DEFAULT_SHARE = 0.02
DEFAULT_REQUESTS_PER_FRAGMENT = 5
# So that a backend that holds next to nothing is still checked.
_FEWEST_BYTES = 1 << 20
_FEWEST_REQUESTS = 1000
# A node's answer about one stripe, with room for the fragments that it names as bad.
_ANSWER_BYTES = 32


@dataclass(frozen=True, slots=True)
class Usage:
    read_bytes: float = 0
    requests: float = 0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(self.read_bytes + other.read_bytes, self.requests + other.requests)

    def __mul__(self, factor: float) -> "Usage":
        return Usage(self.read_bytes * factor, self.requests * factor)

    def share_of(self, limit: "Usage") -> float:
        """Of whichever of the two is scarcer."""
        pairs = (self.read_bytes, limit.read_bytes), (self.requests, limit.requests)
        return max(used / allowed if allowed else math.inf for used, allowed in pairs)


NO_LIMIT = Usage(math.inf, math.inf)
# Each pass first lists and reads the label.
OPENING = Usage(8192, 2)


@dataclass(frozen=True, slots=True)
class Holding:
    """What one backend stores."""

    stored_bytes: int = 0
    fragments: int = 0

    @property
    def rows(self) -> float:
        return max(self.fragments, self.stored_bytes / CELL_BYTES)


def monthly_limit(budget: Budget, holding: Holding, by_default: bool = True) -> Usage:
    """Without `by_default`, only what the URL says is limited."""
    read_bytes, requests = NO_LIMIT.read_bytes, NO_LIMIT.requests
    if budget.bytes_per_month is not None:
        read_bytes = budget.bytes_per_month
    elif budget.share_per_month is not None:
        read_bytes = budget.share_per_month * holding.stored_bytes
    elif by_default:
        read_bytes = max(_FEWEST_BYTES, DEFAULT_SHARE * holding.stored_bytes)
    if budget.requests_per_month is not None:
        requests = budget.requests_per_month
    # Whoever raises the bytes would not want to be stopped by requests that they never limited.
    elif by_default and budget == Budget():
        requests = max(_FEWEST_REQUESTS, DEFAULT_REQUESTS_PER_FRAGMENT * holding.fragments)
    return Usage(read_bytes, requests)


def usage(level: str, holding: Holding, sampled_rows: float, computes: bool) -> Usage:
    """At most what a pass asks of a backend about `holding`, while it finds no damage."""
    count, size = holding.fragments, holding.stored_bytes
    entry_bytes = CHECKSUM_BYTES + SIGNATURE_BYTES
    table_bytes = count * (HEADER_BYTES + CHECKSUM_BYTES) + (holding.rows + count) * entry_bytes
    tables, whole = Usage(table_bytes, count), Usage(size, count + size // CHUNK_BYTES)
    # One request covers hundreds of stripes.
    answers = Usage(count * _ANSWER_BYTES, count / 64)
    if level == "signatures":
        return tables
    if level == "sample" and computes:
        return tables + Usage(_ANSWER_BYTES, 1) * sampled_rows
    if level == "sample":
        # Beside nodes, a cell is read with its fragment's table once more.
        cell_bytes = min(CELL_BYTES, size / max(1, holding.rows)) if count > 1 else CELL_BYTES
        return tables + Usage(min(cell_bytes, size) + USUAL_FRONT_BYTES, 2) * sampled_rows
    if level == "challenge":
        return answers if computes else whole
    if level == "store":
        return tables + (answers if computes else Usage(0, 3 * count))
    return whole + Usage(0, count * computes)


class Meter:
    """What one pass may still spend on each slot in `limits`, so that no 30 days exceed them."""

    def __init__(
        self,
        level: str,
        limits: Mapping[int, Usage],
        nodes: Collection[int],
        track: Track,
        now_s: float,
    ) -> None:
        self._level = level
        self._limits = limits
        self._nodes = nodes
        self._spent = {slot: spent_lately(track, slot, now_s) for slot in limits}
        self._unsaved = dict.fromkeys(limits, Usage())

    @property
    def is_limited(self) -> bool:
        return bool(self._limits)

    def admit(self, stripe: Stripe, row_count: int) -> bool:
        """Charge for one stripe, unless some backend cannot afford it."""
        costs = {}
        for slot in self._limits.keys() & stripe.placement:
            one = usage(
                self._level, Holding(stripe.fragment_bytes, 1), row_count, slot in self._nodes
            )
            costs[slot] = one * stripe.placement.count(slot)
        return self.charge(costs)

    def charge(self, costs: Mapping[int, Usage]) -> bool:
        if any((self._spent[s] + cost).share_of(self._limits[s]) > 1 for s, cost in costs.items()):
            return False
        for slot, cost in costs.items():
            self._spent[slot] += cost
            self._unsaved[slot] += cost
        return True

    def save(self, track: Track, now_s: float) -> None:
        today = int(now_s // DAY_S)
        for slot, cost in self._unsaved.items():
            days = _window(track, slot, today)
            if not days or days[-1].day != today:
                days.append(Spending(today))
            days[-1].read_bytes += math.ceil(cost.read_bytes)
            days[-1].requests += math.ceil(cost.requests)
            track.spending[slot] = days
        self._unsaved = dict.fromkeys(self._limits, Usage())


def spent_lately(track: Track, slot: int, now_s: float) -> Usage:
    """In the last 30 days."""
    days = _window(track, slot, int(now_s // DAY_S))
    return sum((Usage(each.read_bytes, each.requests) for each in days), Usage())


def _window(track: Track, slot: int, today: int) -> list[Spending]:
    return [each for each in track.spending.get(slot, ()) if 0 <= today - each.day <= MONTH_DAYS]
