"""Snapshots by the clock: the rules, which the volume stores, and following them in a mount."""

import logging

from msgspec.structs import replace

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.admin import snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.text import path_text
from dispersal.catalog.history import Rule, Snapshot
from dispersal.catalog.view import NS

log = logging.getLogger(__name__)

_UNITS_S = {"w": 7 * 86400, "d": 86400, "h": 3600, "m": 60, "s": 1}
_AMPLE_DAYS = 3650
MAX_KEEP = 10_000
MAX_EVERY_S = 10 * 366 * 86400
# Of the snapshots that a volume can take in its life, the schedule leaves the last to people.
LAST_EPOCH = snapshots.MAX_EPOCH - 20_000


def set_rule(volume: Volume, every_s: int, keep: int) -> None:
    """Add or change the rule for an interval. With `keep` 0 it goes, and its snapshots stay."""
    if not (1 <= every_s <= MAX_EVERY_S and 0 <= keep <= MAX_KEEP):
        raise StrewfsError(
            f"a rule's interval is from a second to ten years, and it keeps up to {MAX_KEEP}"
        )
    volume.require_writer()
    volume.admission.admit_removal()
    history = volume.catalog.history
    with volume.catalog.database:
        rules = {rule.every_s: rule for rule in history.rules()}
        old = rules.pop(every_s, None)
        if keep:
            rules[every_s] = Rule(every_s, keep, old.epochs if old else ())
        elif old is None:
            raise StrewfsError(
                "there is no rule for that interval; see the rules with: strewfs snapshot schedule"
            )
        history.set_rules(list(rules.values()))
    volume.sync()


def rule_text(every_s: int, keep: int) -> str:
    unit = next(unit for unit, seconds in _UNITS_S.items() if every_s % seconds == 0)
    return f"every {every_s // _UNITS_S[unit]}{unit}, keep {keep}"


def rule_warnings(volume: Volume, every_s: int) -> list[str]:
    left = max(0, LAST_EPOCH - volume.catalog.history.epoch)
    if (days := left * every_s // 86400) >= _AMPLE_DAYS:
        return []
    return [
        f"the schedule can take {left} more snapshots in this volume's life, which at this "
        f"interval may last only {days} days; a longer interval makes them last longer"
    ]


class Scheduler:
    """Intervals count from the start of 1970 in UTC, so that rules fall due together."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._catalog = volume.catalog
        self._history = volume.catalog.history
        # For each rule, the number of the last interval in which it was looked at.
        self._looked_in: dict[int, int] = {}

    @safeguard("snapshot-falls-due")
    def is_due(self) -> bool:
        """Whether `run` has something to look at. Quick, and asks no backend."""
        if self._volume.writer is None or self._volume.admission.closed:
            return False
        now_s, rules = self._volume.world.now_ns() // NS, self._history.rules()
        return bool(self._due(now_s)) or any(len(rule.epochs) > rule.keep for rule in rules)

    def run(self) -> list[Snapshot]:
        """Returns the snapshots that it deleted. Asks no backend unless it takes or deletes one."""
        if not self.is_due():
            return []
        now_s = self._volume.world.now_ns() // NS
        due = self._due(now_s)
        # Noted first: after a failure the next interval is soon enough to try again.
        self._looked_in.update((every_s, now_s // every_s) for every_s in due)
        due -= self._served(now_s)
        must_take = bool(due) and self._has_changed()
        if must_take:
            if self._history.epoch > LAST_EPOCH:
                raise StrewfsError(
                    "the schedule has stopped: the last snapshots that this volume can take in "
                    "its life are kept for taking by hand"
                )
            snapshots.prepare(self._volume)
        with self._catalog.lock:
            if must_take:
                taken = snapshots.take(self._volume, snapshots.dated_name(self._volume, "auto"))
                log.info("took the snapshot %s", path_text(taken.name))
            deleted = self._assign_and_prune(due, taken.epoch if must_take else None)
        # Otherwise the change is only to the rules' lists, and waits for the next commit.
        if must_take or deleted:
            self._volume.sync()
        return deleted

    def _due(self, now_s: int) -> set[int]:
        intervals = (rule.every_s for rule in self._history.rules())
        return {each for each in intervals if self._looked_in.get(each) != now_s // each}

    def _served(self, now_s: int) -> set[int]:
        """The rules that have a snapshot of the present interval, as after mounting again."""
        created = {each.epoch: each.created_s for each in self._history.snapshots()}
        return {
            rule.every_s
            for rule in self._history.rules()
            for epoch in rule.epochs[-1:]
            if epoch in created and created[epoch] // rule.every_s == now_s // rule.every_s
        }

    def _has_changed(self) -> bool:
        existing = self._history.snapshots()
        return not existing or self._history.has_changed_since(existing[-1].epoch)

    def _assign_and_prune(self, due: set[int], taken: int | None) -> list[Snapshot]:
        """Only a snapshot that some rule lists is ever deleted, and only `taken` joins a list."""
        existing = {each.epoch: each for each in self._history.snapshots()}
        before = self._history.rules()
        scheduled = {epoch for rule in before for epoch in rule.epochs if epoch in existing}
        # Where nothing has changed, a longer rule holds on to what a shorter one took last.
        newest = max(existing, default=0)
        current = {newest} if newest == taken or newest in scheduled else set()
        after = []
        for rule in before:
            epochs = scheduled.intersection(rule.epochs) | (
                current if rule.every_s in due else set()
            )
            after.append(replace(rule, epochs=tuple(sorted(epochs)[-rule.keep :])))
        expired = sorted(scheduled.difference(*(rule.epochs for rule in after)))
        if after != before:
            with self._catalog.database:
                self._history.set_rules(after)
                if expired:
                    self._history.remove(*expired)
        return [existing[epoch] for epoch in expired]
