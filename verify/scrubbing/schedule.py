"""How a volume's size and its backends' budgets set the scrubber's level, rate and rests."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from backends.budget import Budget
from verify.passes.one_pass import SEEK_BYTES
from verify.passes.sampling import SLOTS, slots_per_pass
from verify.report import WHOLE_LEVELS
from verify.scrubbing import budget
from verify.scrubbing.budget import DAY_S, MONTH_S, NO_LIMIT, Holding, Usage

HOUR_S = 3600.0
# Unless a budget forbids it, every byte is covered this often.
CYCLE_S = MONTH_S
LEAST_RATE = 16 << 20
COSTLY_INTERVAL_S = MONTH_S
# Past this many requests a second to one disk, reading it straight through is cheaper.
_MOST_REQUESTS_PER_S = 20


@dataclass(frozen=True, slots=True)
class Place:
    """What the schedule needs to know of one backend."""

    slot: int
    holding: Holding
    # None for a local disk, which has none.
    budget: Budget | None = None
    computes: bool = False
    costly: bool = False


@dataclass(frozen=True, slots=True)
class Choices:
    """What the operator has fixed. The rest follows from the volume."""

    level: str | None = None
    # Bytes checked per second; 0 sets no limit.
    rate: int | None = None
    # The rest between passes.
    interval_s: float | None = None
    shard_count: int = 1


@dataclass(frozen=True, slots=True)
class Share:
    """One backend's part in the passes."""

    limit: Usage
    per_pass: Usage
    # The least time from one pass that asks it to the next; infinite if none may.
    spacing_s: float


@dataclass(frozen=True, slots=True)
class Schedule:
    level: str
    rate: int
    interval_s: float
    # What a pass takes at that rate.
    pass_s: float
    # Of the SLOTS that make a cycle over every byte, how many one pass reads.
    slots_per_pass: int
    shares: dict[int, Share]

    @property
    def period_s(self) -> float:
        return max(1.0, self.pass_s + self.interval_s)

    @property
    def rationed(self) -> set[int]:
        """The slots that cannot take part in every pass. They go together, to be compared."""
        return {slot for slot, share in self.shares.items() if share.spacing_s > self.period_s}

    @property
    def barred(self) -> set[int]:
        return {slot for slot, share in self.shares.items() if share.spacing_s == math.inf}

    @property
    def rationed_spacing_s(self) -> float:
        spacings = (self.shares[slot].spacing_s for slot in self.rationed - self.barred)
        return max(spacings, default=self.period_s)

    def spacing_s(self, slot: int) -> float:
        if slot in self.barred:
            return math.inf
        return self.rationed_spacing_s if slot in self.rationed else self.period_s

    def monthly(self, slot: int) -> Usage:
        return self.shares[slot].per_pass * (MONTH_S / self.spacing_s(slot))

    def cycle_s(self, slot: int) -> float:
        """How long it takes to cover every byte of a backend; infinite if that never happens."""
        if not self.slots_per_pass:
            return math.inf
        return -(-SLOTS // self.slots_per_pass) * self.spacing_s(slot)


def make_schedule(
    places: Sequence[Place], width: int, spare: int, choices: Choices = Choices()
) -> Schedule:
    """For a volume whose stripes have `width` fragments, of which `spare` may be lost."""
    level = choices.level or _default_level(places)
    is_whole, part = level in WHOLE_LEVELS, 1 / choices.shard_count
    slots = SLOTS if is_whole else 0
    if level == "sample":
        stored_bytes = sum(place.holding.stored_bytes for place in places)
        slots = slots_per_pass(Holding(stored_bytes // width).rows)
    usual_interval_s = 7 * DAY_S if is_whole else 6 * HOUR_S
    cost_bytes = part * sum(_cost_bytes(place.holding, slots) for place in places)
    working_s = (CYCLE_S if is_whole else CYCLE_S / SLOTS) - usual_interval_s
    rate = max(LEAST_RATE, math.ceil(cost_bytes / working_s))
    rate = rate if choices.rate is None else choices.rate
    # Whoever asks for every byte, or for a pace, has chosen to pay for it.
    by_default = choices.interval_s is None and choices.level not in WHOLE_LEVELS
    spares_costly = sum(place.costly for place in places) <= spare
    shares = {}
    for place in places:
        rows = place.holding.rows * slots / SLOTS
        per_pass = budget.usage(level, place.holding, rows, place.computes) * part + budget.OPENING
        limit = NO_LIMIT
        if place.budget is not None:
            limit = budget.monthly_limit(place.budget, place.holding, by_default) * part
        costly_s = COSTLY_INTERVAL_S if place.costly and spares_costly else 0
        shares[place.slot] = Share(
            limit, per_pass, max(costly_s, MONTH_S * per_pass.share_of(limit))
        )
    interval_s = usual_interval_s if choices.interval_s is None else choices.interval_s
    return Schedule(level, rate, interval_s, cost_bytes / rate if rate else 0.0, slots, shares)


def _default_level(places: Sequence[Place]) -> str:
    if all(place.computes for place in places):
        return "challenge"
    is_downloaded = any(place.budget is not None and not place.computes for place in places)
    busiest = max(SLOTS * place.holding.fragments + place.holding.rows for place in places)
    is_large = busiest / CYCLE_S > _MOST_REQUESTS_PER_S
    return "challenge" if is_large and not is_downloaded else "sample"


def _cost_bytes(holding: Holding, slots: int) -> float:
    if slots == SLOTS:
        return max(holding.stored_bytes, holding.fragments * SEEK_BYTES)
    return holding.stored_bytes * slots / SLOTS + holding.fragments * SEEK_BYTES
