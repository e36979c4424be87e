"""Requests that change what a volume is made of, and a mount's carrying on with them unasked."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import assert_never

from backends.protocol import StrewfsError
from dispersal.admin.membership import unfinished_changes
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

_TASKS: dict[type, str] = {
    requests.RemoveBackend: "remove",
    requests.ReplaceBackend: "rebuild",
    requests.Reshape: "reshape",
    requests.Rebalance: "rebalance",
    requests.Cancel: "cancel",
}
_FIRST_RETRY_S = 30.0
_LAST_RETRY_S = 6 * 3600.0


def perform(request: ChangeRequest, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""
    listed, rate = ListedPlaces(path, volume.configuration.volume), requests.rate_of(request)
    history, layout = History(volume.state.directory, volume.world), volume.configuration.layout
    task = _TASKS.get(type(request))
    as_job = partial(job, volume, task, rate) if task else contextlib.nullcontext
    commands, warnings = Commands(volume, listed, progress, rate, as_job), list[str]()
    match request:
        case requests.AddBackend(url):
            warnings = commands.add(native_path(url))
            history.layout_changed(f"added {url}")
            text = f"Added {url}; the volume has {len(volume.configuration.seats)} backends."
        case requests.RemoveBackend(old):
            member, caution = commands.remove(native_path(old))
            history.layout_changed(f"removed {(removed := portable_path(member.url))}", member.slot)
            text = f"Removed {removed}; {caution or 'nothing depends on it any more'}."
        case requests.ReplaceBackend(old, url):
            with _telling_of_migration(volume, history, warnings):
                slot, more = commands.replace(native_path(old), native_path(url))
            history.layout_changed(f"replaced {old} with {url}", slot)
            limit = ", as far as the last whole commit" * volume.head_status.may_lack_commits
            text, warnings = f"{url} now holds all of slot {slot}{limit}.", warnings + more
        case requests.Reshape(k, m):
            commands.reshape(k or layout.k, m or layout.m)
            history.layout_changed(f"reshaped to {volume.configuration.layout}")
            text = f"All data is now coded as {volume.configuration.layout}."
        case requests.Rebalance():
            text = _rebalanced(volume, commands.rebalance(), history)
        case requests.ChangePassphrase(passphrase):
            text = "Changed the passphrase."
            for each in commands.change_passphrase(passphrase):
                until = "healed" if each.slot >= 0 else "erased or has joined"
                warnings.append(f"{each.url} opens with the old passphrase until it is {until}")
        case requests.Cancel(name):
            text, warnings = _cancel(volume, commands, name and native_path(name), history)
        case _:
            assert_never(request)
    return Outcome(text, volume.file_watch.warnings() + warnings)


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


@contextlib.contextmanager
def _telling_of_migration(volume: Volume, history: History, warnings: list[str]) -> Iterator[None]:
    """A replacement migrates a volume that is not open for writing, even if it then fails."""
    was_converted = volume.configuration.is_converted
    try:
        yield
    except StrewfsError as error:
        if was_converted and not volume.configuration.is_converted:
            error.args = (f"{error}. Note that {migration.NOTICE}",)
        raise
    finally:
        if was_converted and not volume.configuration.is_converted:
            warnings.append(migration.NOTICE)
            history.layout_changed(migration.NOTICE)


def _cancel(
    volume: Volume, commands: Commands, name: str | None, history: History
) -> tuple[str, list[str]]:
    changes, others = commands.changes_about(name), commands.changes_about(None)
    if others and not changes:
        under_way = " and ".join(map(describe, others))
        raise StrewfsError(f"no change is about {name}. Nothing was given up; there is {under_way}")
    if not changes and unfinished_changes(volume):
        raise StrewfsError(
            "nothing records what the unfinished reshape began from. To go back, run "
            "`strewfs reshape` with the earlier -k and -m"
        )
    warnings = commands.cancel(changes)
    for change in changes:
        history.layout_changed(f"gave up {_described(change)}")
    lines = (f"Gave up {_described(change)}." for change in changes)
    return "\n".join(lines) or "No change is under way.", warnings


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
