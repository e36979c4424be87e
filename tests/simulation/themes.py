"""Short stories of a few kinds of step, for faults that need those to meet in some order."""

from dataclasses import dataclass

from tests.simulation.world.volumes import SHAPES


@dataclass(frozen=True)
class Theme:
    weights: dict
    # The kinds of its first steps, with " &" where the next begins before that one has ended.
    # Which disk or host each strikes, and at which request, is still left to chance.
    lead: tuple = ()
    groups: tuple = ()
    # A story takes one of each: a volume, the chance that a disk is a bucket, and the chance that
    # a step overlaps the next.
    shapes: tuple = SHAPES
    bucket_shares: tuple = (0, 0, 0, 0.3, 1)
    overlaps: tuple = (0, 0.3, 0.6)
    length: int = 14


def _shapes(*wanted):
    return tuple(s for s in SHAPES if f"{s[0].secrecy} {s[0]} on {s[1]}" in wanted)


def _steps(text):
    return tuple(text.split(", "))


_NARROW = _shapes("keyless 2+1 on 3", "keyless 2+2 on 4")
_KEYED = _shapes("key 2+2 on 4", "key 3+2 on 5", "key 3+1 on 4")
_POOLS = _shapes("keyless 2+2 on 5", "none 2+1 on 4")
_SPARING = tuple(s for s in SHAPES if s[0].spare > 1)
# Where liars can hope to be believed. They meet the other shapes in stories with no theme.
_READABLE = tuple(s for s in SHAPES if s[0].secrecy != "key" and s[0].needed > 1)
_DISKS = (0,)

THEMES = {
    "failing disks": Theme(
        {"save": 5, "ail": 4, "recover": 1, "status": 1},
        _steps("save, power cut, snapshot, recover, ail, save"),
    ),
    "torn writes": Theme(
        {"save": 6, "snapshot": 4, "flake": 1},
        _steps("save, disk dies, flake, flake, flake, flake"),
        shapes=_NARROW,
        bucket_shares=_DISKS,
        overlaps=(0,),
        length=24,
    ),
    "one disk away": Theme(
        {"save": 4, "change": 2, "idle": 3, "unplug": 1, "calm down": 1},
        _steps("save, unplug, save, change, idle, calm down, save"),
        shapes=_SPARING,
    ),
    "hung disks": Theme(
        {"save": 4, "hang": 3, "read": 2, "export": 1, "status": 1, "gc": 1},
        _steps("pour, unmount, sync, hang, read"),
    ),
    "slow buckets": Theme(
        {"pour": 1, "status": 4},
        _steps("save, slow, pour &, pause &, status"),
        bucket_shares=(1,),
        overlaps=(0.6,),
        length=8,
    ),
    "slow backends": Theme(
        {"save": 3, "pour": 1, "status": 4, "read": 1},
        _steps("save, slow, pour &, status"),
        bucket_shares=(0, 0.3, 1, 1),
        overlaps=(0.6,),
    ),
    "busy cleaning": Theme(
        {"churn": 3, "save": 3, "discard": 2, "gc": 5},
        _steps("pour, churn, gc &, discard, pour, gc &, churn"),
        ("vigilance",),
        overlaps=(0.9,),
    ),
    "crashes": Theme(
        {"save": 5, "gc": 1, "snapshot": 1, "kill": 4},
        _steps("save, save &, kill"),
        overlaps=(0.9,),
    ),
    "one crash": Theme({"save": 1}, _steps("save, save &, kill"), length=3),
    "two writers": Theme(
        {"save": 3, "take over": 2, "use old writer": 2, "stop": 1}, ("save",), overlaps=(0.3, 0.8)
    ),
    "long mounts": Theme(
        {"save": 2, "change": 2, "idle": 3, "status": 3, "follow": 3},
        _steps("save, long idle, mount elsewhere, status"),
    ),
    "cached listings": Theme(
        {"save": 3, "take over": 2, "use old writer": 1},
        groups=("cached listings",),
        bucket_shares=_DISKS,
    ),
    "rivals": Theme(
        {"race": 3, "unmount": 3, "save": 1},
        ("race",),
        ("cached listings",),
        bucket_shares=_DISKS,
        overlaps=(0,),
        length=8,
    ),
    "lost state": Theme(
        {"save": 4, "delete state": 2, "put state back": 1, "export": 3, "gc": 3}, groups=("state",)
    ),
    "full state": Theme({"save": 5, "fill state": 2, "unmount": 2, "read": 1}, groups=("state",)),
    "moving disks": Theme({"save": 5, "swap": 2, "idle": 1, "unmount": 1, "repair": 1}),
    "foreign disks": Theme({"save": 5, "foreign": 2, "plug": 2, "gc": 1}),
    "copies": Theme({"save": 3, "practise": 1, "second copy": 1}),
    "stale files": Theme(
        {"replace": 3, "save": 4, "unmount": 3, "mount elsewhere": 2, "status": 1},
        _steps("save, replace, unmount, unplug, mount elsewhere"),
        shapes=_shapes("keyless 2+1 on 3"),
    ),
    "degraded compacting": Theme(
        {"save": 4, "unplug": 1, "gc": 3},
        _steps("save, save, save, save, save, unplug, gc"),
        shapes=_SPARING,
        overlaps=(0,),
    ),
    "dying buckets": Theme(
        {"status": 3, "unplug": 2, "plug": 2, "idle": 1},
        _steps("save, unplug &, status, plug, pause"),
        bucket_shares=(1,),
        length=8,
    ),
    "two replacements": Theme(
        {"replace": 1},
        _steps("replace at A, replace at B, replace at A, replace at B"),
        shapes=_shapes("keyless 2+2 on 4", "keyless 1+1 on 2"),
        length=4,
    ),
    "racing replacements": Theme(
        {"replace": 3, "remove": 1, "save": 2},
        _steps("pour, replace &, replace &, remove"),
        shapes=_POOLS,
        overlaps=(0.7,),
        length=6,
    ),
    "disturbed removal": Theme(
        {"save": 1},
        _steps("save, remove &, unplug &, save &, plug"),
        ("vigilance",),
        _shapes("keyless 2+2 on 5"),
        _DISKS,
        length=4,
    ),
    "early liars": Theme(
        {"lie": 2, "unplug": 1, "unmount": 2, "save": 3},
        _steps("unplug, unplug, forge, save, follow advice, stop lying, save"),
        ("liars", "format 1"),
        length=8,
    ),
    "disks filled up": Theme(
        {"change": 3, "discard": 2, "sync": 3, "flood": 1, "recover": 1},
        _steps("save, fill, fill, fill, save, discard, sync"),
        shapes=_NARROW + _POOLS,
        length=12,
    ),
    "floods": Theme(
        {"flood": 3, "ail": 2, "recover": 1, "hang": 1, "follow": 2, "gc": 1},
        groups=("state",),
        length=10,
    ),
    "rotten state": Theme(
        {"save": 3, "rot state": 3, "unmount": 3, "follow": 2, "export": 1},
        _steps("pour, gc, unmount, rot state, save, read"),
        ("state",),
    ),
    "second thoughts": Theme(
        {
            "remove": 2,
            "keep": 2,
            "cancel": 2,
            "reshape": 1,
            "replace": 1,
            "replace again": 2,
            "interrupt": 3,
            "save": 1,
            "plan": 1,
        },
        _steps("pour, remove &, interrupt, keep"),
        shapes=_POOLS,
        overlaps=(0.7,),
    ),
    "moving buckets": Theme(
        {"save": 5, "swap": 2, "foreign": 1, "unmount": 1, "repair": 1},
        _steps("save, swap, save"),
        bucket_shares=(1,),
    ),
    "degraded cleaning": Theme(
        {"save": 4, "unplug": 1.5, "plug": 0.5, "gc": 3, "idle": 1},
        _steps("pour, save, unplug, save, gc"),
        shapes=_SPARING,
    ),
    "tight removal": Theme(
        {"save": 3, "add": 1, "fill": 1, "remove": 3, "reshape": 1},
        _steps("pour, unplug, remove"),
        shapes=_POOLS,
    ),
    "tight replacing": Theme(
        {"save": 3, "replace": 2, "follow advice": 1}, groups=("small disks",), bucket_shares=_DISKS
    ),
    "replacing in doubt": Theme(
        {"save": 4, "unplug": 4, "unmount": 3, "replace": 2},
        _steps("save, unplug, save, unmount, unplug, replace, save"),
        shapes=_NARROW,
    ),
    "minorities": Theme(
        {"save": 3, "unplug": 5, "export": 4},
        _steps("save, unplug, save, unmount, rotate, export"),
        shapes=_shapes("none 1+2 on 3"),
    ),
    "old clones": Theme(
        {"save": 4, "roll back": 5, "unplug": 1, "unmount": 2, "status": 2},
        _steps("save, clone, unplug, save, kill, roll back, unplug, save"),
        shapes=_shapes("keyless 2+2 on 4"),
    ),
    "permissions": Theme({"save": 3, "deny": 2, "unmount": 1, "follow advice": 3}),
    "key mode": Theme(
        {"save": 3, "unplug": 4, "disk dies": 1, "unmount": 3, "follow advice": 3},
        _steps("save, clone, unplug, save, unmount, plug, roll back, roll back, follow advice"),
        ("state",),
        _KEYED,
    ),
    "few inodes": Theme(
        {"pour": 2, "save": 3, "idle": 1}, (), ("few inodes",), _NARROW, bucket_shares=_DISKS
    ),
    "unequal disks": Theme(
        {"pour": 3, "status": 1, "gc": 0.5, "rebalance": 0.5},
        groups=("unequal disks",),
        shapes=_POOLS,
        bucket_shares=_DISKS,
        length=8,
    ),
    "restoring": Theme(
        {"save": 4, "ruin and restore": 2}, _steps("pour, ruin and restore"), ("state",)
    ),
    "restoring in an outage": Theme(
        {"save": 3, "unplug": 4, "restore": 4},
        _steps("save, unplug, save, save, unplug, restore"),
        shapes=_NARROW,
    ),
    "status after a crash": Theme(
        {"save": 4, "unplug": 2, "plug": 3, "kill": 3, "status": 4},
        _steps("save, unplug, save, kill, plug, status"),
        shapes=_NARROW,
    ),
    "killed changes": Theme(
        {"save": 2, "add": 1, "remove": 2, "reshape": 2, "replace": 1, "kill": 3, "interrupt": 1},
        overlaps=(0.8,),
    ),
    "one killed change": Theme(
        {"kill": 1}, _steps("pour, unmount, reshape &, kill"), shapes=_POOLS, length=4
    ),
    "changes at once": Theme(
        {"save": 1, "add": 1, "remove": 1, "reshape": 2, "replace": 2, "passphrase": 2},
        _steps("pour, reshape &, passphrase &, replace"),
        shapes=_KEYED,
        overlaps=(0.7,),
    ),
    "growing pools": Theme(
        {"pour": 1, "add": 2, "rebalance": 2, "remove": 1, "ail": 1, "recover": 1},
        _steps("pour, add, rebalance"),
    ),
    "used spares": Theme(
        {"save": 3, "replace": 2, "keep as spare": 1, "gc": 1, "unmount": 2},
        _steps("save, unmount, practise, save, unmount, disk dies, replace, save"),
        ("used spares",),
        _shapes("keyless 1+1 on 2", "none 1+2 on 3", "keyless 2+2 on 4"),
    ),
    "two names": Theme({"save": 2, "replace": 3, "status": 1}, ("save",), ("two names",)),
    "slips": Theme(
        {"save": 2, "unmount": 2, "attach too few": 1, "mistype": 2, "follow advice": 3}
    ),
    "rot": Theme(
        {
            "rot": 3,
            "lose objects": 1,
            "save": 2,
            "follow": 2,
            "verify": 2,
            "unmount": 1,
            "status": 2,
        },
        _steps("pour, unmount, rot, follow, repair, unmount, status"),
        ("state",),
    ),
    "schedules": Theme(
        {"change": 3, "idle": 2, "await snapshot": 2, "power cut": 1, "snapshot rollback": 1},
        _steps(
            "save, schedule, pause, save, idle until due, power cut &, save, pause, "
            "calm down, await snapshot"
        ),
    ),
    "kept schedules": Theme(
        {"change": 3, "snapshot": 1, "await snapshot": 2, "idle until due": 2},
        _steps("schedule, pause, save, idle until due, pause, await snapshot"),
        length=8,
    ),
    "posers": Theme(
        {"pose": 2, "unplug": 2, "unmount": 3, "save": 3, "idle": 1},
        _steps("save, unmount, unplug, pose, save, pause"),
        ("liars",),
        _READABLE,
    ),
    "forgers": Theme(
        {"forge": 3, "unplug": 2, "plug": 1, "unmount": 3, "save": 3, "export": 2},
        _steps("save, unmount, forge, export, save"),
        ("liars",),
        _READABLE,
    ),
    "liars": Theme(
        {"lie": 4, "unplug": 1, "plug": 1, "unmount": 3, "save": 3, "export": 1, "verify": 1},
        _steps("save, unmount, unplug, lie, save, idle"),
        ("liars",),
        _READABLE,
    ),
    "replaced liars": Theme(
        {"replace": 2, "stop lying": 2, "save": 1, "status": 1},
        _steps("save, garble, save, disk dies, unmount, replace"),
        ("liars", "state"),
        _shapes("key 3+1 on 4", "keyless 2+1 on 3", "key 3+2 on 5"),
        length=9,
    ),
    "moved disks": Theme(
        {"move disk": 2, "save": 3, "idle": 2, "status": 2, "follow advice": 2, "follow": 1},
        _steps("save, move disk, long idle, status, save, status at B"),
        bucket_shares=_DISKS,
        length=10,
    ),
    "mixed copies": Theme(
        {"save": 3, "unmount": 2, "kill": 1, "practise": 1, "mix up": 2},
        _steps("save, practise"),
        bucket_shares=_DISKS,
        length=7,
    ),
    "failing changes": Theme(
        {"passphrase": 2, "reshape": 1, "unplug": 3, "plug": 3, "kill": 2, "save": 2, "unmount": 1},
        _steps("save, passphrase &, unplug &, kill, save, plug"),
        shapes=_KEYED + _shapes("none 1+2 on 3"),
        overlaps=(0.8,),
    ),
    "carrying on": Theme(
        {"save": 2, "idle": 2, "replace": 1, "remove": 1, "reshape": 1, "kill": 1, "interrupt": 2},
        _steps("pour, replace &, interrupt, pause, pause, reshape &, kill, save, long idle"),
        shapes=_POOLS,
        overlaps=(0.7,),
    ),
}
