"""Faults of strewfs that the simulation finds and that are not mended yet.

Each is known by the oracles that it breaks and the hazard that brings it out. A violation by
another oracle, or in a story without that hazard, is a failure like any other. When one is mended,
its entry goes, and a sabotage that brings it back takes its place.
"""

import enum
from dataclasses import dataclass


class Hazard(enum.Enum):
    """What the steps and oracles note when it happens."""

    CHANGES_OVERLAP = enum.auto()
    USED_SPARE = enum.auto()
    SECOND_NAME = enum.auto()
    STALE_REPLACE = enum.auto()
    BORROWED_SLOT = enum.auto()
    BUCKET_MOVED = enum.auto()
    UNSIGNED = enum.auto()
    LIAR = enum.auto()
    FULL_MEMBER = enum.auto()
    SLOW_MEMBER = enum.auto()
    MENDED_DAMAGE = enum.auto()
    OUTAGE_WHEN_DUE = enum.auto()


@dataclass(frozen=True)
class KnownFault:
    hazard: Hazard
    oracles: tuple[str, ...]
    # The stories that are likeliest to show it.
    theme: str
    # It leaves nothing broken behind, so the story goes on.
    is_passing: bool = False


_LOSS = ("durability", "margin", "rollback", "fork", "can_lose", "stale", "fence")
_STUCK = ("way forward", "unfinished")

ALL = {
    "change-undone": KnownFault(Hazard.CHANGES_OVERLAP, ("change", *_STUCK), "changes at once"),
    "used-spare-taken": KnownFault(Hazard.USED_SPARE, (*_LOSS, "forgery"), "used spares"),
    "one-store-erased": KnownFault(Hazard.SECOND_NAME, (*_LOSS, "stranger"), "two names"),
    "moved-bucket-written-to": KnownFault(
        Hazard.BUCKET_MOVED, (*_LOSS, "stranger", "read"), "moving buckets"
    ),
    "borrowed-slot": KnownFault(Hazard.BORROWED_SLOT, ("secrecy", *_LOSS), "posers"),
    "accepted-without-parity": KnownFault(Hazard.FULL_MEMBER, ("parity",), "unequal disks", True),
    "slow-taken-for-dead": KnownFault(
        Hazard.SLOW_MEMBER, ("understated", "alarm", "parity"), "slow backends", True
    ),
    "mended-damage-returns": KnownFault(Hazard.MENDED_DAMAGE, ("understated",), "rot", True),
    "snapshot-missed": KnownFault(Hazard.OUTAGE_WHEN_DUE, ("snapshot",), "schedules", True),
}


def explaining(oracle, hazards):
    found = (name for name, f in ALL.items() if f.hazard in hazards and oracle in f.oracles)
    return next(found, None)
