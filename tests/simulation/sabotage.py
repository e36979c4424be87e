"""Each of these takes a safeguard out of the volume, and the simulation must then fail.

The source marks each safeguard with `@safeguard(NAME)`. A sabotage says what stands in for it.
"""

import contextlib
import functools
import importlib
import inspect
import math
import sys
from dataclasses import dataclass, replace

import pytest

from backends.safeguard import MARKED
from dispersal.catalog.image.image import Image
from dispersal.files.stored_copies import Verdict
from verify.status.record import Cause

_LOSS = ("durability", "rollback", "fence", "fork", "read")
# Commands import these only when they need them.
_LATE_MODULES = ("fsmount.changing", "verify.status.health")


@dataclass(frozen=True)
class Sabotage:
    # The stories that are likeliest to catch it, and the oracles that should.
    theme: str
    oracles: tuple[str, ...]
    # By the safeguard's name, what is called in its place: with the true function, and its
    # arguments.
    stand_ins: dict


def _gives(value):
    return lambda *arguments, **options: value


_NOTHING = _gives(None)


def _never_gives(unwanted):
    return lambda true, *arguments: None if (found := true(*arguments)) is unwanted else found


def _without_grace(true, reaper, grace_s=0):
    return true(reaper, 0)


def _seats_all_alike(true, *arguments):
    seating = true(*arguments)
    return replace(seating, seated={slot: (url, None) for slot, (url, _) in seating.seated.items()})


def _from_earlier_configuration(true, writer, transition, **options):
    wanted = transition(writer._backend_set.configuration)
    with writer.upkeep_lock:
        return true(writer, lambda present: wanted, **options)


def _by_number_alone(true, holding, later):
    return holding.configuration.number <= later.number


def _raises_it(true, cache, error):
    raise error


def _writes_the_cached_image(true, writer, image, *arguments, **options):
    found = writer._catalog.saver.cache.newer_than(ours := image.tree())
    image = Image(found) if found and found.file is not ours.file else image
    return true(writer, image, *arguments, **options)


def _accepts_no_rollback(true, found):
    is_keyed = bool(found.seen_id and found.has_master_key)
    return true(replace(found, accept_loss=found.accept_loss and not is_keyed))


def _skips_despite_noskip(true, copies, *arguments):
    copies._skips = True
    return true(copies, *arguments)


def _skips_what_is_away(true, copies, *arguments):
    verdict = true(copies, *arguments)
    return Verdict.SKIP if verdict is Verdict.ADD else verdict


def _overlooks_the_head(true, volume, damage, margins):
    return (
        volume.configuration.layout.spare
        if volume.head_status.unfinished
        else true(volume, damage, margins)
    )


_NO_LABEL_CHECK = {"label-check": _gives("")}
_NO_OLD_DISKS = {"replaced-disks-read": _gives([])}
_ANY_MOVE = {"margin-of-old-copy": _gives(-1)}

ALL = {
    # Commits and cleaning.
    "acknowledge-below-the-quorum": Sabotage(
        "failing disks", (*_LOSS, "can_lose"), {"commit-quorum": _gives(1)}
    ),
    "delete-before-the-commit": Sabotage(
        "busy cleaning",
        (*_LOSS, "margin"),
        {"commit-before-deleting": _NOTHING, "grace-before-deleting": _without_grace},
    ),
    "leave-out-the-fence": Sabotage("two writers", _LOSS, {"fence": _NOTHING}),
    "free-a-stripe-without-looking-again": Sabotage(
        "busy cleaning",
        (*_LOSS, "AssertionError", "ConstraintError"),
        {"last-look-before-freeing": _gives(False)},
    ),
    "build-on-a-partial-commit": Sabotage(
        "one crash", ("crash", "margin"), {"partial-head-replaced": _NOTHING}
    ),
    # Local state.
    "checkpoint-what-lies-in-the-state-directory": Sabotage(
        "lost state",
        (*_LOSS, "margin", "can_lose"),
        {
            "checkpoint-of-own-image": _writes_the_cached_image,
            "checkpoint-is-its-commit": _NOTHING,
            # A save would first make that file the writer's own again.
            "catalog-saved": _NOTHING,
        },
    ),
    "fail-when-the-state-is-full": Sabotage(
        "full state", ("refusal", "OSError"), {"state-is-a-cache": _raises_it}
    ),
    "let-a-reader-overwrite-the-cache": Sabotage(
        "full state", ("cache",), {"cache-ahead-kept": _gives(True)}
    ),
    # The right backend.
    "write-to-whichever-disk-is-there": Sabotage("moving disks", _LOSS, _NO_LABEL_CHECK),
    "write-to-a-foreign-disk": Sabotage("foreign disks", ("stranger",), _NO_LABEL_CHECK),
    "go-on-using-a-replaced-disk": Sabotage(
        "stale files",
        (*_LOSS, "can_lose", "stranger"),
        {
            "old-label-retired": _NOTHING,
            "replaced-disk-only-read": _seats_all_alike,
            **_NO_LABEL_CHECK,
        },
    ),
    "take-a-copy-for-the-original": Sabotage(
        "copies", ("stranger",), {"copy-told-from-original": _gives(True)}
    ),
    "trust-cached-listings": Sabotage("cached listings", _LOSS, {"caching-hazard": _gives("")}),
    # Changes of members.
    "change-the-configuration-of-before": Sabotage(
        "changes at once",
        ("change",),
        {"change-of-present-configuration": _from_earlier_configuration},
    ),
    "merge-the-branches": Sabotage(
        "mixed copies", (*_LOSS, "stranger"), {"branches-told-apart": _by_number_alone}
    ),
    "take-a-used-spare": Sabotage(
        "used spares", (*_LOSS, "margin", "forgery"), {"new-place-unused": _gives(True)}
    ),
    "read-the-volume-file-once": Sabotage(
        "moved disks", ("understated", "refusal", "parity"), {"volume-file-followed": _NOTHING}
    ),
    "advise-replacing-a-moved-disk": Sabotage(
        "moved disks", ("advice",), {"stale-file-seen": _gives("")}
    ),
    # Redundancy.
    "free-the-catalog-while-degraded": Sabotage(
        "degraded cleaning",
        ("margin",),
        {"margin-of-catalog": _gives(99), "checkpoints-kept-while-degraded": _gives(True)},
    ),
    "move-data-to-weaker-stripes": Sabotage("degraded compacting", ("margin",), _ANY_MOVE),
    "remove-without-the-means": Sabotage(
        "tight removal",
        ("margin",),
        {"means-for-a-change": _NOTHING, "room-to-move-in": _gives(1 << 40), **_ANY_MOVE},
    ),
    "replace-without-room": Sabotage(
        "tight replacing",
        (*_LOSS, "margin"),
        {"room-on-new-disk": _NOTHING, "copy-before-handing-over": _NOTHING, **_NO_OLD_DISKS},
    ),
    "ignore-a-replaced-disk-that-comes-back": Sabotage(
        "replacing in doubt", ("durability", "margin"), _NO_OLD_DISKS
    ),
    # Giving data up, and the way forward.
    "count-a-fresh-disk-as-a-witness": Sabotage(
        "replacing in doubt", _LOSS, {"fresh-disk-no-witness": _gives(True)}
    ),
    "say-nothing-of-a-stale-minority": Sabotage(
        "minorities", ("stale",), {"minority-may-be-stale": _gives(False)}
    ),
    "drop-a-commit-in-silence": Sabotage(
        "old clones", ("rollback",), {"dropped-commit-told": _gives(())}
    ),
    "take-denial-for-loss": Sabotage(
        "permissions", ("advice",), {"cause-of-outage": _never_gives(Cause.DENIED)}
    ),
    "stay-locked-out-in-key-mode": Sabotage(
        "key mode", ("lockout",), {"opening-decision": _accepts_no_rollback}
    ),
    "ignore-inodes": Sabotage("few inodes", ("way forward",), {"inodes-counted": _gives(math.inf)}),
    # Restoring.
    "skip-pages-whose-disks-are-away": Sabotage(
        "restoring in an outage", ("restore",), {"skip-only-what-reads": _skips_what_is_away}
    ),
    "forget-what-export-found": Sabotage(
        "restoring", ("restore",), {"damage-remembered": _NOTHING}
    ),
    "ignore-noskip": Sabotage(
        "restoring", ("restore",), {"skip-only-what-reads": _skips_despite_noskip}
    ),
    # Status.
    "excuse-the-last-commit-after-a-crash": Sabotage(
        "status after a crash", ("can_lose",), {"margin-in-status": _overlooks_the_head}
    ),
    "let-a-mount-answer-from-memory": Sabotage(
        "old clones", ("can_lose",), {"status-lists-afresh": _gives(True)}
    ),
    "hide-an-unfinished-change": Sabotage(
        "one killed change", ("unfinished",), {"unfinished-change-shown": _gives(())}
    ),
    "advise-replacing-an-unlisted-place": Sabotage(
        "slips", ("advice",), {"cause-of-outage": _never_gives(Cause.UNLISTED)}
    ),
    "call-a-sound-volume-degraded": Sabotage(
        "long mounts", ("understated",), {"margin-in-status": _gives(0)}
    ),
    # Liars.
    "believe-any-label": Sabotage(
        "forgers",
        ("forgery", "fork", "secrecy", "can_lose"),
        # Without the second, the forged commits would be caught by their own signatures.
        {"label-signature": _gives(True), "any-signature": _gives(True)},
    ),
    # Progress.
    "need-every-backend-for-a-commit": Sabotage(
        "one disk away", ("refusal",), {"commit-quorum": lambda true, commit: commit.layout.width}
    ),
    "take-no-backend-back": Sabotage(
        "one disk away", ("healing", "refusal", "parity"), {"taking-backends-back": _gives(False)}
    ),
    "stumble-over-a-torn-write": Sabotage(
        "torn writes", ("refusal", "healing"), {"torn-write-redone": _gives(False)}
    ),
    "heal-nothing": Sabotage("one disk away", ("healing",), {"healing": _NOTHING}),
    "commit-only-when-asked": Sabotage("one disk away", ("commit",), {"commit-unasked": _NOTHING}),
    "wait-for-a-hung-disk": Sabotage("hung disks", ("delay",), {"hedged-read": _gives(1e6)}),
    "let-the-lease-run-out": Sabotage("long mounts", ("lease",), {"lease-renewal": _gives([])}),
    "follow-no-commit": Sabotage("long mounts", ("follower",), {"follower-polls": _gives(False)}),
    "take-no-snapshot": Sabotage(
        "kept schedules", ("snapshot",), {"snapshot-falls-due": _gives(False)}
    ),
}


# Stories meet these too rarely, so each is caught by a test of its own.
TOO_RARE = {
    "outbid-a-rival-behind-a-cache": Sabotage("", (), {"rival-behind-a-cache": _NOTHING}),
    "change-without-a-majority": Sabotage("", (), {"majority-for-a-change": _gives(1)}),
    "forget-an-unfinished-proposal": Sabotage("", (), {"unfinished-proposal-first": _NOTHING}),
}


def safeguards():
    for module in _LATE_MODULES:
        importlib.import_module(module)
    return MARKED


@contextlib.contextmanager
def applied(name):
    """In this process only. With None, nothing is changed."""
    with pytest.MonkeyPatch.context() as patch:
        for mark, stand_in in (ALL | TOO_RARE)[name].stand_ins.items() if name else ():
            true = safeguards()[mark]
            for holder in _holders_of(true):
                patch.setattr(holder, true.__name__, _wrapped(true, stand_in))
        yield


def _wrapped(true, stand_in):
    return functools.wraps(true)(
        lambda *arguments, **options: stand_in(true, *arguments, **options)
    )


def _holders_of(function):
    """Its class, or else each module that has it under its own name."""
    if "." in function.__qualname__:
        return [getattr(inspect.getmodule(function), function.__qualname__.partition(".")[0])]
    modules = list(sys.modules.values())
    return [
        each for each in modules if getattr(each, "__dict__", {}).get(function.__name__) is function
    ]
