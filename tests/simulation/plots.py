"""From a seed to the outline of its story: the setting, and a list of steps.

Each step draws its own random numbers, so a story stays much the same when steps are left out of
it or the code changes.
"""

from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from tests.simulation.themes import THEMES, Theme

_LENGTHS = (12,) * 8 + (25,) * 6 + (50,) * 5 + (150,)
# Of so many consecutive seeds, the first have one theme each, and the rest draw their groups.
CYCLE = 100

# Every story without a theme has these steps, with these weights.
_USUAL = {"change": 4, "save": 5, "sync": 1.5, "idle": 2, "status": 2}
# Each has only some of these groups, so that their steps meet more often.
_GROUPS = {
    "cleaning": {"churn": 2, "discard": 0.5, "flood": 0.5, "gc": 2},
    "snapshots": {"snapshot": 1.5, "snapshot rollback": 0.4},
    "schedules": {"schedule": 1, "idle until due": 0.5, "await snapshot": 0.5},
    "reading": {"read": 1, "export": 0.5, "follow": 1.5},
    "remounts": {"unmount": 2, "kill": 2, "interrupt": 0.3},
    "sleep": {"idle": 3},
    "vigilance": {},
    "scrubbing": {"scrub": 0.7, "verify": 1},
    "two writers": {
        "take over": 1,
        "use old writer": 1,
        "mount elsewhere": 1,
        "race": 0.5,
        "stop": 0.7,
    },
    "ailments": {"ail": 2, "power cut": 0.3, "recover": 2, "calm down": 0.3},
    "hangs": {"hang": 1.5, "recover": 0.7},
    "slowness": {"slow": 1, "recover": 0.7},
    "unplugging": {"unplug": 3, "plug": 1.5, "export": 0.5},
    "swapping": {"swap": 1.5},
    "moving": {"move disk": 1},
    "foreign disks": {"foreign": 1, "plug": 1.5},
    "clones": {"clone": 1, "roll back": 1.5, "second copy": 0.4},
    "rot": {"rot": 1.5, "lose objects": 0.7, "verify": 0.7, "read": 0.7},
    "copies": {"practise": 0.7, "mix up": 0.7},
    "used spares": {"practise": 0.5, "keep as spare": 0.5, "replace": 1.5},
    "two names": {"replace": 1.5},
    "deaths": {"disk dies": 1, "follow advice": 2},
    "permissions": {"deny": 1, "follow advice": 2},
    "full disks": {"fill": 1, "recover": 1, "pour": 0.5, "discard": 0.5},
    "small disks": {"pour": 1.5},
    "unequal disks": {"pour": 1.5},
    "few inodes": {"pour": 1.5},
    "cached listings": {"take over": 1},
    "state": {
        "delete state": 1,
        "put state back": 0.7,
        "garble state": 0.3,
        "rot state": 0.3,
        "fill state": 0.7,
    },
    "membership": {
        "add": 0.8,
        "remove": 1,
        "reshape": 0.7,
        "keep": 0.3,
        "cancel": 0.3,
        "rebalance": 0.4,
        "passphrase": 0.4,
    },
    "replacing": {"replace": 1.5, "replace again": 0.3},
    "advice": {"follow advice": 3, "repair": 0.7, "attach too few": 0.3},
    "slips": {"mistype": 1.5, "misname places": 0.6, "plan": 0.4},
    "liars": {"lie": 1.5, "stop lying": 0.7, "unplug": 1, "plug": 1, "unmount": 2, "export": 1},
    "restoring": {"ruin and restore": 0.7, "restore": 1.5},
}
_RARE = {
    "slowness": 0.15,
    "small disks": 0.12,
    "unequal disks": 0.04,
    "few inodes": 0.08,
    "cached listings": 0.05,
    "liars": 0.12,
    "moving": 0.1,
    "copies": 0.08,
    "used spares": 0.05,
    "two names": 0.03,
}


class Step(NamedTuple):
    # From which it draws.
    number: int
    kind: str
    # The next step begins while this one is at work.
    overlaps: bool


@dataclass(frozen=True)
class Plot:
    seed: int
    groups: tuple[str, ...]
    steps: tuple[Step, ...]
    shapes: tuple
    bucket_shares: tuple
    has_ending: bool = True

    @classmethod
    def of(cls, seed):
        random = Random(seed)
        if seed % CYCLE < len(THEMES):
            theme = list(THEMES.values())[seed % CYCLE]
        else:
            theme = _mixture(seed, random)
        lead = [(kind.removesuffix(" &"), kind.endswith(" &")) for kind in theme.lead]
        overlap, weights = random.choice(theme.overlaps), theme.weights
        kinds = random.choices(
            list(weights), list(weights.values()), k=max(0, theme.length - len(lead))
        )
        drawn = [(kind, random.random() < overlap) for kind in kinds]
        steps = tuple(Step(number, *each) for number, each in enumerate(lead + drawn))
        return cls(seed, theme.groups, steps, theme.shapes, theme.bucket_shares)


def seeds_of(theme, count):
    return range(list(THEMES).index(theme), count * CYCLE, CYCLE)


def _mixture(seed, random):
    share = random.choice([0.1, 0.2, 0.35])
    # Drawn for each by name, so that a new group leaves most stories as they were.
    groups = tuple(g for g in _GROUPS if Random(f"{seed} {g}").random() < _RARE.get(g, share))
    weights = dict(_USUAL)
    for group in groups:
        weights |= _GROUPS[group]
    return Theme(weights, groups=groups, length=random.choice(_LENGTHS))
