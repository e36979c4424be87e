"""Snapshots by the clock: the rules, which the volume stores, and following them in a mount."""

import logging

from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.text import path_text
from dispersal.catalog.history import Rule, Snapshot
from dispersal.catalog.view import NS

log = logging.getLogger(__name__)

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


class Scheduler:
    """Intervals count from the start of 1970 in UTC, so that rules fall due together."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._catalog = volume.catalog
        self._history = volume.catalog.history
        # For each rule, the number of the last interval in which it was looked at.
        self._looked_in: dict[int, int] = {}

    def run_due(self) -> list[Snapshot]:
        """Call it every second or so. Returns the snapshots that it deleted.

        It blocks, but asks no backend unless it takes or deletes a snapshot.
        """
        if self._volume.writer is None or self._volume.admission.closed:
            return []
        now_s, rules = self._volume.world.now_ns() // NS, self._history.rules()
        due = {r.every_s for r in rules if self._looked_in.get(r.every_s) != now_s // r.every_s}
        if not due and all(len(rule.epochs) <= rule.keep for rule in rules):
            return []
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
            epochs = scheduled.intersection(rule.epochs) | (current if rule.every_s in due else set())
            after.append(replace(rule, epochs=tuple(sorted(epochs)[-rule.keep :])))
        expired = sorted(scheduled.difference(*(rule.epochs for rule in after)))
        if after != before:
            with self._catalog.database:
                self._history.set_rules(after)
                for epoch in expired:
                    self._history.remove(epoch)
        return [existing[epoch] for epoch in expired]
