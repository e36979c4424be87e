"""Carrying out requests on an open volume."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import assert_never

import msgspec

from backends import locate
from backends.protocol import StrewfsError
from dispersal.admin import membership, snapshot_schedule, snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.settings import public_place
from dispersal.base.text import native_path, path_text, portable_path, size_text
from dispersal.catalog.snapshot_space import snapshot_space
from dispersal.local import volume_file
from dispersal.local.history import History
from dispersal.local.jobs import RunningJob
from dispersal.members.member import Member
from fsmount import conditional, requests
from fsmount.pacing import PacedProgress
from fsmount.requests import Outcome, Request
from verify.ledger import recall_damage


def perform(request: Request, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""
    save = partial(_save, volume, path)
    job = partial(_job, volume, requests.rate_of(request), progress)
    history = History(volume.state.directory, volume.world.now_ns)
    match request:
        case requests.Sync():
            volume.sync()
            volume.refresh()
            return Outcome()
        case requests.Status(wants_to_write):
            from verify.status import health

            return Outcome(data=msgspec.to_builtins(health.of_mount(volume, wants_to_write)))
        case requests.Places():
            return Outcome(data={"places": [*map(portable_path, volume.backend_set.urls)]})
        case requests.Sign(epoch, ino):
            return Outcome(conditional.sign(volume, volume.catalog.view(epoch), ino)[1])
        case requests.Collect():
            with job("gc") as progress:
                return _collect(volume, progress)
        case requests.CreateSnapshot(name):
            snapshots.create(volume, name)
            return Outcome(f"Took the snapshot {path_text(name)}.")
        case requests.DeleteSnapshot(name):
            snapshots.delete(volume, name)
            return Outcome(f"Deleted the snapshot {path_text(name)}.")
        case requests.ScheduleSnapshots(every_s, keep):
            snapshot_schedule.set_rule(volume, every_s, keep)
            if not keep:
                return Outcome("Removed the rule. Its snapshots stay until you delete them.")
            return Outcome(
                f"Set the rule: {snapshot_schedule.rule_text(every_s, keep)}. "
                "It is followed while the volume is mounted for writing.",
                snapshot_schedule.rule_warnings(volume, every_s),
            )
        case requests.AddBackend(url):
            warnings = membership.add_backend(volume, native_path(url), save)
            history.layout_changed(f"added {url}")
            count = len(volume.settings.slot_records)
            return Outcome(f"Added {url}; the volume has {count} backends.", warnings)
        case requests.RemoveBackend(old):
            member = membership.find_member(volume, native_path(old), Path("/"))
            with job("remove") as progress:
                membership.remove_backend(volume, member, save, progress)
            removed = portable_path(member.url)
            history.layout_changed(f"removed {removed}", member.slot)
            return Outcome(f"Removed {removed}; nothing depends on it any more.")
        case requests.ReplaceBackend(old, url):
            with job("rebuild") as progress:
                return _replace(volume, native_path(old), native_path(url), save, progress, history)
        case requests.Reshape(k, m):
            layout = volume.settings.layout
            with job("reshape") as progress:
                membership.reshape(volume, k or layout.k, m or layout.m, progress)
            history.layout_changed(f"reshaped to {volume.settings.layout}")
            return Outcome(f"All data is now coded as {volume.settings.layout}.")
        case requests.ChangePassphrase(passphrase):
            behind = membership.change_passphrase(volume, passphrase)
            warnings = [f"{m.url} opens with the old passphrase until it is healed" for m in behind]
            return Outcome("Changed the passphrase.", warnings)
        case _:
            assert_never(request)


def _save(volume: Volume, path: Path, urls: list[str]) -> None:
    file = dataclasses.replace(volume_file.load(path), backends=tuple(urls))
    if file.id != volume.settings.volume:
        raise StrewfsError(f"{path} is now another volume's file; put the right one back")
    volume_file.save(path, file, replace=True)


@contextlib.contextmanager
def _job(
    volume: Volume, bytes_per_s: int | None, onward: Progress, task: str
) -> Iterator[Progress]:
    """Progress that `status` shows in any terminal, and that holds the work to its rate."""
    with RunningJob(volume.state.directory, task, onward) as job:
        job("starting", 0, 0)
        if bytes_per_s is None:
            yield job
        else:
            yield PacedProgress(volume.backend_set, bytes_per_s, job, volume.world)


def _collect(volume: Volume, progress: Progress) -> Outcome:
    storage = volume.catalog.storage
    before = storage.stored_bytes()
    recall_damage(volume)
    stuck = volume.require_writer().collect(progress)
    after = storage.stored_bytes()
    warnings = [
        f"{m.url} is away, and is cleaned when it is back"
        for m in volume.backend_set.members
        if m.fault
    ]
    if stuck:
        warnings.append(f"{stuck} stripes could not be read and were kept; run: strewfs verify")
    text = f"Reclaimed {size_text(max(0, before - after))}; the backends hold {size_text(after)}."
    if held_bytes := snapshot_space(volume.catalog).held_bytes:
        text += (
            f"\nSnapshots hold {size_text(held_bytes)} of file data that is otherwise deleted; "
            "see which with: strewfs snapshot list"
        )
    return Outcome(text, warnings)


def _replace(
    volume: Volume,
    old: str,
    url: str,
    save: Callable[[list[str]], None],
    progress: Progress,
    history: History,
) -> Outcome:
    from verify.repair.replace import replace_backend

    member = _to_replace(volume, old, url)
    warnings = replace_backend(volume, member, url, save, progress)
    new = portable_path(url)
    history.layout_changed(f"replaced {portable_path(old)} with {new}", member.slot)
    return Outcome(f"{new} now holds all of slot {member.slot}.", warnings)


def _to_replace(volume: Volume, old: str, url: str) -> Member:
    """When a replacement is run again, OLD may have left the volume file and NEW be in it."""
    places = {record.slot: record.place for record in volume.settings.slot_records}
    for member in volume.backend_set.online():
        is_new = locate.place_of(member.url) == locate.place_of(url)
        if is_new and places[member.slot] == public_place(old):
            return member
    return membership.find_member(volume, old, Path("/"))
