"""Noticing, between passes and during them, that a backend has gone away or come back."""

from collections.abc import Callable

from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.local.history import History
from dispersal.members.member import Member
from verify.outages import OutageRecorder
from verify.report import EVERYTHING, Finding, Report

PROBE_OFFLINE_S = 15.0
PROBE_ONLINE_S = 30.0
# Requests to a provider cost money.
PROBE_S3_S = 600.0
# A backend that is back within this raises no alarm.
_GRACE_S = 5.0


class Lookout:
    """With `is_watching`, it also reads the labels of backends that seem well.

    A mount looks for returning backends itself, and notes what it owes them.
    """

    def __init__(self, volume: Volume, is_watching: bool, is_asleep: Callable[[], bool]) -> None:
        self._volume = volume
        self._is_watching = is_watching
        self._is_asleep = is_asleep
        self._clock = volume.world.monotonic
        history = History(volume.state.directory, volume.world)
        self._outages = OutageRecorder(volume.backend_set, history)
        self._started_at = self._clock()
        # All by slot.
        self._probed_at: dict[int, float] = {}
        self._away_since: dict[int, float] = {}
        self._told: set[int] = set()
        self._has_looked = self._has_returned = False

    def has_work(self) -> bool:
        """Does no I/O."""
        has_changed = self._away().keys() != self._away_since.keys()
        return not self._has_looked or has_changed or bool(self._due() or self._untold())

    def look(self) -> Report | None:
        """A report if some backend has newly gone away."""
        if due := self._due():
            self._probed_at.update((member.slot, self._clock()) for member in due)
            self._volume.backend_set.probe(due)
        away, now = self._away(), self._clock()
        if self._volume.writer is None and self._away_since.keys() - away.keys():
            self._has_returned = True
        self._away_since = {slot: self._away_since.get(slot, now) for slot in away}
        self._told.intersection_update(away)
        self._outages.observe()
        self._has_looked = True
        if not self._untold():
            return None
        denied = tuple(_finding(member) for member in away.values() if member.is_denied)
        offline = tuple(_finding(member) for member in away.values() if not member.is_denied)
        return Report("signatures", 0, 0, 0.0, offline, denied=denied)

    def take_as_told(self, report: Report) -> None:
        named = {
            each.backend for each in report.damaged + report.denied if each.object == EVERYTHING
        }
        self._told.update(slot for slot, m in self._away().items() if printable(m.url) in named)

    def take_return(self) -> bool:
        """Whether a backend has come back since the last call, and may lack something."""
        has_returned, self._has_returned = self._has_returned, False
        return has_returned

    def _away(self) -> dict[int, Member]:
        return {member.slot: member for member in self._volume.backend_set.members if member.fault}

    def _untold(self) -> list[int]:
        now, away = self._clock(), self._away_since
        return [slot for slot in away.keys() - self._told if now - away[slot] >= _GRACE_S]

    def _due(self) -> list[Member]:
        if self._is_asleep():
            return []
        due, now = [], self._clock()
        for member in self._volume.backend_set.members:
            if member.fault:
                is_ours, rest_s = self._volume.writer is None, PROBE_OFFLINE_S
            else:
                is_ours = self._is_watching
                is_paid = member.costly or member.url.startswith("s3://")
                rest_s = PROBE_S3_S if is_paid else PROBE_ONLINE_S
            if is_ours and now - self._probed_at.get(member.slot, self._started_at) >= rest_s:
                due.append(member)
        return due


def _finding(member: Member) -> Finding:
    state = "refuses access" if member.is_denied else "is offline"
    return Finding(printable(member.url), EVERYTHING, printable(f"{state} ({member.fault})"))
