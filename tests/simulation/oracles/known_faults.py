"""Faults of strewfs that the simulation finds and that are not mended yet.

Each is known by the oracles that it breaks and the hazard that brings it out. A violation by
another oracle, or in a story without that hazard, is a failure like any other. When one is mended,
its entry goes, and a sabotage that brings it back takes its place.
"""

import enum
from dataclasses import dataclass


class Hazard(enum.Enum):
    # A process has found another store at a bucket's URL than it first met there.
    BUCKET_MOVED = enum.auto()
    # A liar was sent labels or fragments of two slots.
    BORROWED_SLOT = enum.auto()
    # A disk holds wrong bytes that a liar gave.
    LIE_STORED = enum.auto()
    # Backends lied while a host did not yet know the key of a volume of format 1.
    UNSIGNED = enum.auto()
    # These four bear only on the violation during which they hold.
    FULL_MEMBER = enum.auto()
    SLOW_MEMBER = enum.auto()
    # `status` lists damage that the disks no longer have.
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
_STUCK = ("refusal", "healing", "way forward", "unfinished")

ALL = {
    "moved-bucket-written-to": KnownFault(
        Hazard.BUCKET_MOVED, (*_LOSS, *_STUCK, "stranger", "read", "alarm"), "moving buckets"
    ),
    "borrowed-slot": KnownFault(Hazard.BORROWED_SLOT, ("secrecy", *_LOSS, *_STUCK), "posers"),
    "lie-copied": KnownFault(Hazard.LIE_STORED, (*_LOSS, *_STUCK), "replaced liars"),
    "liar-in-a-migration": KnownFault(
        Hazard.UNSIGNED, (*_LOSS, *_STUCK, "forgery", "secrecy"), "early liars"
    ),
    "accepted-without-parity": KnownFault(Hazard.FULL_MEMBER, ("parity",), "unequal disks", True),
    "slow-taken-for-dead": KnownFault(
        Hazard.SLOW_MEMBER, ("understated", "alarm", "parity", "refusal"), "slow buckets", True
    ),
    "mended-damage-returns": KnownFault(Hazard.MENDED_DAMAGE, ("understated",), "rot", True),
    "snapshot-missed": KnownFault(Hazard.OUTAGE_WHEN_DUE, ("snapshot",), "schedules", True),
}


def explaining(oracle, hazards):
    found = (name for name, f in ALL.items() if f.hazard in hazards and oracle in f.oracles)
    return next(found, None)
