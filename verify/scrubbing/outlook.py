"""An open volume's schedule, and what it promises: a month's traffic, and when all is covered."""

import math
from collections import Counter
from typing import Any

from backends.budget import budget_of
from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.catalog.shapes import bytes_by_slot
from verify.batch_requests import computes
from verify.ledger import Track, read_ledger
from verify.passes.sampling import SLOTS, WHOLE
from verify.scrubbing.budget import Holding, spent_lately
from verify.scrubbing.schedule import Choices, Place, Schedule, make_schedule

_REMOTE = ("s3://", "node://", "nodes://")


def schedule_of(volume: Volume, choices: Choices = Choices()) -> Schedule:  # noqa: B008
    """Asks no backend."""
    shapes, fragments = volume.catalog.storage.shapes(), Counter[int]()
    for shape, total in shapes.items():
        for slot in shape.placement:
            fragments[slot] += total.stripes
    stored_bytes = bytes_by_slot(shapes)
    places = [
        Place(
            member.slot,
            Holding(stored_bytes[member.slot], fragments[member.slot]),
            budget_of(member.url) if member.url.startswith(_REMOTE) else None,
            member.backend is None or computes(member),
            member.costly,
        )
        for member in volume.backend_set.members
    ]
    layout = volume.configuration.layout
    return make_schedule(places, layout.width, layout.spare, choices)


def outlook(volume: Volume) -> dict[str, Any]:
    """What a scrubber with the default configuration will do from now on, as JSON for `status`.

    `covered_by_s` is when every byte will next have been checked, and None for never.
    """
    schedule, now_s = schedule_of(volume), volume.world.now_ns() / 1e9
    track = read_ledger(volume.state.directory).track(WHOLE, now_s)
    budgets = []
    for member in volume.backend_set.members:
        if member.url.startswith(_REMOTE):
            limit, month = schedule.shares[member.slot].limit, schedule.monthly(member.slot)
            spent = spent_lately(track, member.slot, now_s)
            budgets.append(
                {
                    "url": printable(member.url),
                    "slot": member.slot,
                    "budget_bytes": _finite(limit.read_bytes),
                    "budget_requests": _finite(limit.requests),
                    "month_bytes": round(month.read_bytes),
                    "month_requests": round(month.requests),
                    "spent_bytes": round(spent.read_bytes),
                    "spent_requests": round(spent.requests),
                    "cycle_s": _finite(schedule.cycle_s(member.slot)),
                }
            )
    return {
        "level": schedule.level,
        "rate": schedule.rate,
        "interval_s": schedule.interval_s,
        "cycle_s": _finite(max(map(schedule.cycle_s, schedule.shares))),
        "covered_by_s": _finite(now_s + _until_covered_s(schedule, track, now_s)),
        "budgets": budgets,
    }


def _until_covered_s(schedule: Schedule, track: Track, now_s: float) -> float:
    if schedule.barred:
        return math.inf
    slots_left = SLOTS
    if schedule.slots_per_pass < SLOTS and (done := track.next_slot % SLOTS):
        # A cycle that has missed something does not count, and a whole one must follow it.
        slots_left = SLOTS - done + (SLOTS if track.cycle_started_s is None else 0)
    spacing_s = schedule.rationed_spacing_s
    last_s = track.rationed_s if schedule.rationed else track.completed_s.get(schedule.level, 0)
    first_s = max(0, last_s + spacing_s - now_s) + schedule.pass_s
    return first_s + (-(-slots_left // schedule.slots_per_pass) - 1) * spacing_s


def _finite(value: float) -> int | None:
    return round(value) if math.isfinite(value) else None
