"""Requests that change what a volume is made of, and a mount's carrying on with them unasked."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import assert_never

from backends.protocol import StrewfsError
from dispersal.assembly import migration
from dispersal.assembly.change_locks import UNASKED
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Change, Kind
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.text import native_path, portable_path, size_text
from dispersal.configuring.transitions import describe
from dispersal.local.history import History
from dispersal.local.listed_places import ListedPlaces
from fsmount import requests
from fsmount.pacing import job
from fsmount.requests import ChangeRequest, Outcome
from verify.changes.commands import Commands
from verify.changes.driver import Driver

_FIRST_RETRY_S = 30.0
_LAST_RETRY_S = 6 * 3600.0


def perform(request: ChangeRequest, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""
    listed, rate = ListedPlaces(path, volume.configuration.volume), requests.rate_of(request)
    history, layout = History(volume.state.directory, volume.world), volume.configuration.layout
    was_converted = volume.configuration.is_converted

    @contextlib.contextmanager
    def commands(task: str) -> Iterator[Commands]:
        with job(volume, task, rate, progress) as shown:
            yield Commands(volume, listed, shown, rate)

    match request:
        case requests.AddBackend(url):
            warnings = Commands(volume, listed, progress).add(native_path(url))
            history.layout_changed(f"added {url}")
            text = f"Added {url}; the volume has {len(volume.configuration.seats)} backends."
        case requests.RemoveBackend(old):
            with commands("remove") as asked:
                member, caution = asked.remove(native_path(old))
            removed, warnings = portable_path(member.url), []
            history.layout_changed(f"removed {removed}", member.slot)
            text = f"Removed {removed}; {caution or 'nothing depends on it any more'}."
        case requests.ReplaceBackend(old, url):
            with commands("rebuild") as asked:
                slot, warnings = asked.replace(native_path(old), native_path(url))
            history.layout_changed(f"replaced {old} with {url}", slot)
            limit = ", as far as the last whole commit" * volume.head_status.may_lack_commits
            text = f"{url} now holds all of slot {slot}{limit}."
        case requests.Reshape(k, m):
            with commands("reshape") as asked:
                asked.reshape(k or layout.k, m or layout.m)
            history.layout_changed(f"reshaped to {volume.configuration.layout}")
            text, warnings = f"All data is now coded as {volume.configuration.layout}.", []
        case requests.Rebalance():
            with commands("rebalance") as asked:
                text, warnings = _rebalanced(volume, asked.rebalance(), history), []
        case requests.ChangePassphrase(passphrase):
            text, warnings = (
                "Changed the passphrase.",
                [
                    f"{each.url} opens with the old passphrase until it is "
                    + ("healed" if each.slot >= 0 else "erased or has joined")
                    for each in Commands(volume, listed).change_passphrase(passphrase)
                ],
            )
        case requests.Cancel(name):
            with commands("cancel") as asked:
                asked.cancel(changes := asked.changes_about(name and native_path(name)))
            for change in changes:
                history.layout_changed(f"gave up {_described(change)}")
            lines, warnings = [f"Gave up {_described(change)}." for change in changes], []
            text = "\n".join(lines) or "No such change is under way."
        case _:
            assert_never(request)
    notices = [migration.NOTICE] * was_converted
    return Outcome(text, notices + volume.file_watch.warnings() + warnings)


class Finisher:
    """Carries on with the changes of some `kinds` that no command is at work on."""

    def __init__(self, volume: Volume, path: Path, kinds: tuple[Kind, ...]) -> None:
        self._volume = volume
        self._listed = ListedPlaces(path, volume.configuration.volume)
        self._kinds = kinds
        # One that has failed rests, for longer each time, until the backends at hand change.
        self._rests: dict[tuple[Change, frozenset[str]], tuple[float, float]] = {}

    def step(self, progress: Progress) -> None:
        volume, now = self._volume, self._volume.world.monotonic()
        backend_set = volume.backend_set
        at_hand = frozenset(m.url for m in backend_set.writable() + backend_set.roster.incoming())
        due = [(c, at_hand) for c in volume.configuration.changes if c.kind in self._kinds]
        self._rests = {key: rest for key, rest in self._rests.items() if key in due}
        for key in () if volume.admission.reason else due:
            until, rest_s = self._rests.get(key, (now, _FIRST_RETRY_S))
            if now < until:
                continue
            try:
                with contextlib.suppress(Cancelled):
                    return self._finish(key[0], progress)
            except StrewfsError:
                self._rests[key] = volume.world.monotonic() + rest_s, min(4 * rest_s, _LAST_RETRY_S)
                raise

    def _finish(self, change: Change, progress: Progress) -> None:
        volume, task = self._volume, "rebuild" if change.kind == "replace" else change.kind
        with volume.change_locks.held(change.kind, change.slot, UNASKED, progress) as watched:
            if change not in volume.configuration.changes:
                return
            with job(volume, task, change.bytes_per_s, watched) as shown:
                driver = Driver(volume, self._listed, shown, is_asked=False)
                driver.finish(change)
        notes = "".join(f"; {note}" for note in filter(None, [*driver.warnings, driver.caution]))
        history = History(volume.state.directory, volume.world)
        history.layout_changed(portable_path(f"finished {describe(change)}{notes}"), change.slot)


def _described(change: Change) -> str:
    return portable_path(describe(change))


def _rebalanced(volume: Volume, moved_bytes: int, history: History) -> str:
    if moved_bytes:
        history.layout_changed(f"rebalanced, which moved {size_text(moved_bytes)}")
        return f"Moved {size_text(moved_bytes)}; the backends are evenly filled."
    configuration = volume.configuration
    if len(configuration.seats) <= configuration.layout.width:
        return f"Nothing to move: at {configuration.layout}, each stripe is on every backend."
    return "Nothing was moved: no move would fill the backends more evenly."
