"""From a seed to the outline of its story: the setting, and a list of steps.

Each step draws its own random numbers, so a story stays much the same when steps are left out of
it or the code changes.
"""

from dataclasses import dataclass
from random import Random

from tests.simulation.volumes import SHAPES

_LENGTHS = (12,) * 8 + (25,) * 6 + (50,) * 4 + (120, 300)
# Every story has these steps, with these weights.
_USUAL = {"change": 5, "save": 5, "sync": 2, "idle": 3, "status": 2}
# Each seed has only some of these groups, so that their steps meet more often.
_GROUPS = {
    "cleaning": {"clean": 3, "gc": 1.5},
    "snapshots": {"snapshot": 1.5},
    "reading": {"read": 1, "export": 0.5, "follow": 1.5},
    "remounts": {"unmount": 2, "kill": 1, "sleep": 0.5},
    "two writers": {"take over": 1, "wake old writer": 1},
    "ailments": {"ail": 2, "recover": 2},
    "unplugging": {"unplug": 3, "plug": 1.5, "export": 0.5},
    "swapping": {"swap": 1.5},
    "foreign disks": {"foreign": 1, "plug": 1.5},
    "clones": {"clone": 1, "roll back": 1.5, "second copy": 0.4},
    "copies": {"practise": 0.7},
    "deaths": {"disk dies": 1, "follow advice": 2},
    "permissions": {"deny": 1, "follow advice": 2},
    "full disks": {"fill": 1, "recover": 1, "pour": 0.5},
    "small disks": {"pour": 1.5},
    "few inodes": {"pour": 1.5},
    "cached listings": {"take over": 1},
    "state": {"delete state": 1, "put state back": 0.7, "garble state": 0.4, "fill state": 0.7},
    "membership": {"add": 0.7, "remove": 1, "reshape": 0.7, "rebalance": 0.3, "passphrase": 0.2},
    "replacing": {"replace": 1.5},
    "advice": {"follow advice": 3, "repair": 0.7, "attach too few": 0.3},
    "liars": {"lie": 1.5, "stop lying": 0.7, "unplug": 1, "plug": 1, "unmount": 2, "export": 1},
    "restoring": {"ruin and restore": 0.7, "restore": 1.5},
}
_RARE = {
    "small disks": 0.15,
    "few inodes": 0.1,
    "cached listings": 0.05,
    "liars": 0.15,
    "copies": 0.1,
}


@dataclass(frozen=True)
class Theme:
    """A short story of a few kinds of step, for faults that need them to meet in some order."""

    weights: dict
    groups: tuple = ()
    shapes: tuple = SHAPES
    mishap_rates: tuple = (0, 0, 0.15)
    # The kinds of its first steps. Which disk or host each strikes is still left to chance.
    lead: tuple = ()


def _shapes(*wanted):
    return tuple(s for s in SHAPES if f"{s[0].secrecy} {s[0]} on {s[1]}" in wanted)


_NARROW = _shapes("keyless 2+1 on 3", "keyless 2+2 on 4")
THEMES = {
    "failing disks": Theme(
        {"save": 5, "ail": 4, "recover": 1, "status": 1}, lead=("save", "ail", "ail")
    ),
    "busy cleaning": Theme({"change": 4, "save": 4, "clean": 5}),
    "crashes": Theme({"save": 6, "snapshot": 1}, mishap_rates=(0.8,)),
    "two writers": Theme({"save": 3, "take over": 2, "wake old writer": 2}),
    "cached listings": Theme({"save": 3, "take over": 2}, ("cached listings",)),
    "lost state": Theme(
        {"save": 4, "delete state": 2, "put state back": 1, "export": 3, "gc": 3}, ("state",)
    ),
    "full state": Theme({"save": 5, "fill state": 2, "unmount": 2, "read": 1}, ("state",)),
    "moving disks": Theme({"save": 5, "swap": 2, "idle": 2, "unmount": 1}),
    "foreign disks": Theme({"save": 5, "foreign": 2, "plug": 2, "gc": 1}),
    "copies": Theme({"save": 3, "practise": 1, "second copy": 1}),
    "stale files": Theme({"replace": 3, "save": 4, "unmount": 4, "status": 1}, (), _NARROW),
    "degraded cleaning": Theme({"save": 4, "unplug": 1.5, "plug": 0.5, "gc": 3, "idle": 1}),
    "tight removal": Theme(
        {"save": 3, "add": 1, "fill": 1, "remove": 3, "reshape": 1}, ("membership",)
    ),
    "tight replacing": Theme({"save": 3, "replace": 2, "follow advice": 1}, ("small disks",)),
    "replacing in doubt": Theme(
        {"save": 4, "unplug": 4, "unmount": 3, "replace": 2},
        shapes=_NARROW,
        lead=("save", "unplug", "save", "unmount", "unplug", "replace", "save"),
    ),
    "minorities": Theme(
        {"save": 3, "unplug": 5, "export": 4},
        shapes=_shapes("none 1+2 on 3"),
        lead=("save", "unplug", "save", "unmount", "rotate", "export"),
    ),
    "old clones": Theme(
        {"save": 4, "roll back": 5, "unplug": 1, "unmount": 2, "status": 2},
        shapes=_shapes("keyless 2+2 on 4"),
        lead=("save", "clone", "unplug", "save", "kill", "roll back", "unplug", "save"),
    ),
    "permissions": Theme({"save": 3, "deny": 2, "unmount": 1, "follow advice": 3}),
    "key mode": Theme(
        {"save": 3, "unplug": 4, "disk dies": 1, "unmount": 3, "follow advice": 3},
        ("state",),
        _shapes("key 2+2 on 4", "key 3+2 on 5"),
    ),
    "few inodes": Theme({"pour": 2, "save": 3, "idle": 1}, ("few inodes",), _NARROW),
    "restoring": Theme({"save": 4, "ruin and restore": 2}, ("state",)),
    "restoring in an outage": Theme({"save": 3, "unplug": 4, "restore": 4}, (), _NARROW),
    "status after a crash": Theme(
        {"save": 4, "unplug": 2, "plug": 3, "kill": 3, "status": 4},
        shapes=_NARROW,
        lead=("save", "unplug", "save", "kill", "plug", "status"),
    ),
    "killed changes": Theme(
        {"save": 2, "add": 1, "remove": 2, "reshape": 2}, ("membership",), mishap_rates=(0.8,)
    ),
    "slips": Theme({"save": 2, "unmount": 2, "attach too few": 1, "follow advice": 3}),
    "liars": Theme(
        {"lie": 3, "unplug": 2, "plug": 1, "unmount": 3, "save": 3, "export": 2},
        ("liars",),
        # Where liars can hope to be believed. They meet the other shapes in stories with no theme.
        shapes=tuple(s for s in SHAPES if s[0].secrecy != "key" and s[0].needed > 1),
        lead=("save", "unmount", "lie", "export", "save"),
    ),
}
# Of so many consecutive seeds, the first have one theme each, and the rest draw their groups.
CYCLE = 64
_THEME_LENGTH = 16


@dataclass(frozen=True)
class Plot:
    seed: int
    groups: tuple[str, ...]
    # Each with its number, from which it draws.
    steps: tuple[tuple[int, str], ...]
    kinds_of_step: frozenset[str]
    shapes: tuple = SHAPES
    mishap_rates: tuple = (0, 0.1, 0.25)
    has_ending: bool = True

    @classmethod
    def of(cls, seed):
        random = Random(seed)
        if seed % CYCLE < len(THEMES):
            theme = list(THEMES.values())[seed % CYCLE]
            steps = _draw(random, theme.weights, _THEME_LENGTH, theme.lead)
            return cls(
                seed,
                theme.groups,
                steps,
                frozenset(theme.weights),
                theme.shapes,
                theme.mishap_rates,
            )
        share = random.choice([0.15, 0.3, 0.5])
        # Drawn for each by name, so that a new group leaves most stories as they were.
        groups = [g for g in _GROUPS if Random(f"{seed} {g}").random() < _RARE.get(g, share)]
        weights = dict(_USUAL)
        for group in groups:
            weights |= _GROUPS[group]
        steps = _draw(random, weights, random.choice(_LENGTHS))
        return cls(seed, tuple(groups), steps, frozenset(weights))


def _draw(random, weights, length, lead=()):
    drawn = random.choices(list(weights), list(weights.values()), k=length - len(lead))
    return tuple(enumerate([*lead, *drawn]))
