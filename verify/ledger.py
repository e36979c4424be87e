"""What checks on this host remember between runs: their place, their passes and what they left.

It lies in the state directory and is a cache: losing it only makes the checks start over.
"""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from backends.safeguard import safeguard
from dispersal.base.world import World
from dispersal.local.state import try_lock
from dispersal.members.damage import Finding

if TYPE_CHECKING:
    from dispersal.assembly.volume import Volume

log = logging.getLogger(__name__)

MAX_REMEMBERED = 20_000
_FILE = "checks.json"
# Clocks are set by less than this in the usual course of things.
_CLOCK_SLACK_S = 600.0


class Turn(msgspec.Struct, frozen=True):
    """One pass: when it began, and which slots of the sampling order it reads."""

    started_s: float
    first_slot: int = 0
    slot_count: int = 0
    # It leaves out backends that are costly or on a budget.
    is_partial: bool = False


class Cursor(msgspec.Struct, frozen=True):
    """A pass that a scrubber has begun."""

    turn: Turn
    after_id: int = 0
    done_bytes: int = 0
    # Some backend has been left out of it.
    has_gaps: bool = False


class Spending(msgspec.Struct, array_like=True):
    """What passes have asked of one backend in one day."""

    day: int
    read_bytes: int = 0
    requests: int = 0


class Track(msgspec.Struct):
    """The checks of one shard."""

    # By level.
    completed_s: dict[str, float] = {}
    cursors: dict[str, Cursor] = {}
    next_slot: int = 0
    next_partial_slot: int = 0
    # When the present cycle of samples began; None once it has missed something.
    cycle_started_s: float | None = None
    # Every byte has been checked, or written, since then.
    covered_since_s: float | None = None
    # When the last pass began that asked the backends that are costly or on a budget.
    rationed_s: float = msgspec.field(default=0.0, name="costly_s")
    # By slot, for backends on a budget.
    spending: dict[int, list[Spending]] = {}

    def forget_future(self, now_s: float) -> None:
        """A time that a wrong clock wrote would otherwise outdo every true one for years."""
        limit_s = now_s + _CLOCK_SLACK_S
        self.completed_s = {level: at for level, at in self.completed_s.items() if at <= limit_s}
        self.cursors = {key: c for key, c in self.cursors.items() if c.turn.started_s <= limit_s}
        if (self.cycle_started_s or 0) > limit_s:
            self.cycle_started_s = None
        if (self.covered_since_s or 0) > limit_s:
            self.covered_since_s = None
        if self.rationed_s > limit_s:
            self.rationed_s = 0.0


class DamageRecord(msgspec.Struct, frozen=True, array_like=True):
    indices: tuple[int, ...]
    # Part of the stripe cannot be recovered.
    lost: bool


class BackendCounts(msgspec.Struct):
    """What one backend has got wrong since it took its slot."""

    # Fragments and labels that were written again.
    repaired: int = 0
    # Answers that it gave as right, and that were proven wrong.
    wrong_answers: int = 0


class Ledger(msgspec.Struct):
    # Keys the order of sampling, which backends must not be able to foresee.
    secret: bytes = b""
    # By shard, written I/N.
    tracks: dict[str, Track] = {}
    # By stripe id.
    damage_records: dict[int, DamageRecord] = msgspec.field(default_factory=dict, name="wounds")
    # By slot.
    backends: dict[int, BackendCounts] = {}

    def counts(self, slot: int) -> BackendCounts:
        return self.backends.setdefault(slot, BackendCounts())

    def remember(self, stripe_id: int, record: DamageRecord) -> None:
        """Listings find missing fragments again, so only losses are kept without bound."""
        records = self.damage_records
        if record.lost or stripe_id in records or len(records) < MAX_REMEMBERED:
            records[stripe_id] = record

    def track(self, shard: tuple[int, int], now_s: float | None = None) -> Track:
        """With `now_s`, times that lie in its future are forgotten."""
        if now_s is not None:
            self._forget_future(now_s)
        return self.tracks.setdefault(f"{shard[0]}/{shard[1]}", Track())

    def forget_freed(self, is_kept: Callable[[int], bool]) -> None:
        self.damage_records = {
            at: record for at, record in self.damage_records.items() if is_kept(at)
        }

    def completed_s(self) -> dict[str, float]:
        """By level, when the whole volume had last been through it."""
        levels = {level for track in self.tracks.values() for level in track.completed_s}
        times = {
            level: self._for_all({key: t.completed_s.get(level) for key, t in self.tracks.items()})
            for level in sorted(levels)
        }
        return {level: at for level, at in times.items() if at is not None}

    def covered_since_s(self) -> float | None:
        return self._for_all({key: track.covered_since_s for key, track in self.tracks.items()})

    def as_json(self, now_s: float | None = None) -> dict[str, Any]:
        """`oldest_unchecked_s` is an age, and None until every byte has been checked once."""
        self._forget_future(now_s := time.time() if now_s is None else now_s)
        since_s = self.covered_since_s()
        return {
            "completed": self.completed_s(),
            "oldest_unchecked_s": None if since_s is None else max(0.0, now_s - since_s),
            "damaged_stripes": len(self.damage_records),
            "damaged_fragments": sum(
                len(record.indices) for record in self.damage_records.values()
            ),
            "lost_stripes": sum(record.lost for record in self.damage_records.values()),
        }

    def _forget_future(self, now_s: float) -> None:
        for track in self.tracks.values():
            track.forget_future(now_s)

    @staticmethod
    def _for_all(times: dict[str, float | None]) -> float | None:
        """The latest time that holds for every shard of some one way of splitting the volume."""
        splits: dict[str, list[float]] = {}
        for shard, at in times.items():
            if at is not None:
                splits.setdefault(shard.partition("/")[2], []).append(at)
        return max((min(ats) for n, ats in splits.items() if str(len(ats)) == n), default=None)


def read_ledger(directory: Path | None) -> Ledger:
    """Empty if there is none, or none that makes sense."""
    try:
        data = (directory / _FILE).read_bytes() if directory else b""
        return msgspec.json.decode(data, type=Ledger)
    except (OSError, ValueError, msgspec.DecodeError):
        return Ledger()


def ledger_version(directory: Path | None) -> tuple[int, int]:
    """Changes whenever the ledger does."""
    with contextlib.suppress(OSError):
        if directory is not None:
            status = (directory / _FILE).stat()
            return status.st_ino, status.st_mtime_ns
    return 0, 0


def recall_damage(volume: "Volume") -> None:
    """Tell an open volume what checks have left, so that it neither reads nor reuses that."""
    for finding in _findings(volume.state.directory):
        if (row := volume.catalog.storage.stripe(finding.stripe_id)) is not None:
            volume.damage.note_finding(row.keyed.stripe, finding)


class NewFindings:
    """All the damage in a directory's ledger if that has changed since the last call, else none."""

    def __init__(self) -> None:
        self._version = (0, 0)

    def __call__(self, directory: Path | None) -> list[Finding]:
        if (version := ledger_version(directory)) == self._version:
            return []
        findings = _findings(directory)
        self._version = version
        return findings


def _findings(directory: Path | None) -> list[Finding]:
    records = read_ledger(directory).damage_records
    return [Finding(stripe_id, each.indices, each.lost) for stripe_id, each in records.items()]


@safeguard("damage-remembered")
def remember_damage(volume: "Volume") -> None:
    """Keep what this opening's reads and listings have found, for later openings."""
    damage, storage = volume.damage, volume.catalog.storage
    noted = [stripe for stripe in damage.stripes() if storage.has_stripe(stripe.id)]
    if volume.head_status.unfinished and volume.writer is None:
        noted = [stripe for stripe in noted if stripe.id != volume.catalog.position.commit_id]
    if not noted:
        return
    with LedgerFile(volume.state.directory, volume.world).edit() as ledger:
        for stripe in noted:
            known = ledger.damage_records.get(stripe.id, DamageRecord((), False))
            indices = tuple(sorted(damage.of(stripe.id).union(known.indices)))
            lost = known.lost or damage.is_untrustworthy(stripe.id)
            ledger.remember(stripe.id, DamageRecord(indices, lost))


class LedgerFile:
    """Where the file cannot be had, the ledger lasts as long as this object does."""

    def __init__(self, directory: Path | None, world: World = World()) -> None:
        self._world = world
        self._directory = directory
        self._ledger = read_ledger(directory)

    def read(self) -> Ledger:
        return read_ledger(self._directory) if self._directory else self._ledger

    @contextlib.contextmanager
    def edit(self) -> Iterator[Ledger]:
        """Other processes wait meanwhile, and readers see all of the change or none."""
        with contextlib.ExitStack() as held:
            with self._forgiving():
                if self._directory is not None:
                    lock = held.enter_context((self._directory / "checks.lock").open("ab"))
                    self._world.poll(lambda: try_lock(lock.fileno()), math.inf)
            self._ledger = ledger = self.read()
            before = msgspec.json.encode(ledger)
            yield ledger
            with self._forgiving():
                if self._directory and (after := msgspec.json.encode(ledger)) != before:
                    draft = self._directory / f"{_FILE}.new"
                    with open(draft, "wb", opener=lambda p, f: os.open(p, f, 0o600)) as file:
                        file.write(after)
                    draft.replace(self._directory / _FILE)

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            log.warning("the results of checks will not be remembered: %s", error)
            self._directory = None
