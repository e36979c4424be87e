"""Carrying out requests on an open volume."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import assert_never

import msgspec

from backends import locate
from dispersal.admin import membership, snapshot_schedule, snapshots
from dispersal.admin.rebalancing import rebalance
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.text import native_path, path_text, portable_path, size_text
from dispersal.catalog.snapshot_space import snapshot_space
from dispersal.local.history import History
from dispersal.local.jobs import RunningJob
from dispersal.local.listed_places import ListedPlaces
from fsmount import conditional, requests
from fsmount.pacing import PacedProgress
from fsmount.requests import Outcome, Request
from verify.ledger import recall_damage


def perform(request: Request, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""
    listed = ListedPlaces(path, volume.settings.volume)
    volume.file_watch.follow()
    job = partial(_job, volume, requests.rate_of(request), progress)
    history = History(volume.state.directory, volume.world)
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
            warnings = membership.add_backend(volume, native_path(url), listed)
            history.layout_changed(f"added {url}")
            warnings += volume.file_watch.warnings()
            count = len(volume.settings.slot_records)
            return Outcome(f"Added {url}; the volume has {count} backends.", warnings)
        case requests.RemoveBackend(old):
            member = membership.find_member(volume, native_path(old), Path("/"))
            if not old.startswith("slot:"):
                membership.require_last_place(volume, member)
            with job("remove") as progress:
                caution = membership.remove_backend(volume, member, listed, progress)
            removed = portable_path(member.url)
            history.layout_changed(f"removed {removed}", member.slot)
            fate = caution or "nothing depends on it any more"
            return Outcome(f"Removed {removed}; {fate}.", volume.file_watch.warnings())
        case requests.ReplaceBackend(old, url):
            with job("rebuild") as progress:
                return _replace(
                    volume, native_path(old), native_path(url), listed, progress, history
                )
        case requests.Reshape(k, m):
            layout = volume.settings.layout
            with job("reshape") as progress:
                membership.reshape(volume, k or layout.k, m or layout.m, progress)
            history.layout_changed(f"reshaped to {volume.settings.layout}")
            return Outcome(f"All data is now coded as {volume.settings.layout}.")
        case requests.Rebalance():
            with job("rebalance") as progress:
                return _rebalance(volume, progress, history)
        case requests.ChangePassphrase(passphrase):
            behind = membership.change_passphrase(volume, passphrase)
            warnings = [
                f"{each.url} opens with the old passphrase until it is "
                + ("healed" if each.slot >= 0 else "erased or has joined")
                for each in behind
            ]
            return Outcome("Changed the passphrase.", warnings)
        case _:
            assert_never(request)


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
            yield (paced := PacedProgress(volume.backend_set, bytes_per_s, job, volume.world))
            # The last stripes went out after the last report, and are paid for too.
            paced("finishing", 0, 0)


def _collect(volume: Volume, progress: Progress) -> Outcome:
    recall_damage(volume)
    done = volume.require_writer().reclaim(progress)
    held = size_text(volume.catalog.storage.stored_bytes() + done.refused_bytes)
    lines = [f"Reclaimed {size_text(done.freed_bytes)}; the backends hold {held}."]
    if done.held_bytes:
        lines.append(
            f"{size_text(done.held_bytes)} of old copies are kept until their successors have as "
            "much redundancy."
        )
    if snapshot_bytes := snapshot_space(volume.catalog).held_bytes:
        lines.append(
            f"Snapshots hold {size_text(snapshot_bytes)} of file data that is otherwise deleted; "
            "see which with: strewfs snapshot list"
        )
    warnings = [
        f"{member.url} is away, and is cleaned when it is back"
        for member in volume.backend_set.members
        if member.fault or member.lagging
    ]
    if done.stuck:
        warnings.append(
            f"{done.stuck} stripes could not be read and were kept; run: strewfs verify"
        )
    warnings += [f"{url} did not delete: {why}" for url, why in done.refusals.items()]
    failure = (
        f"{size_text(done.refused_bytes)} could not be deleted, and still take room; "
        "allow deleting on those backends, then run this again"
    )
    return Outcome("\n".join(lines), warnings, failure=failure if done.refusals else "")


def _rebalance(volume: Volume, progress: Progress, history: History) -> Outcome:
    if moved_bytes := rebalance(volume, progress):
        history.layout_changed(f"rebalanced, which moved {size_text(moved_bytes)}")
        return Outcome(f"Moved {size_text(moved_bytes)}; the backends are evenly filled.")
    settings = volume.settings
    if len(settings.slot_records) <= settings.layout.width:
        return Outcome(f"Nothing to move: at {settings.layout}, each stripe is on every backend.")
    return Outcome("Nothing was moved: no move would fill the backends more evenly.")


def _replace(
    volume: Volume,
    old: str,
    url: str,
    listed: ListedPlaces,
    progress: Progress,
    history: History,
) -> Outcome:
    from verify.repair.replace import find_old, replace_backend

    member = find_old(volume, old, url)
    is_slot = old.startswith("slot:")
    warnings = replace_backend(volume, member, url, listed, progress, whoever_holds_it=is_slot)
    new, place = portable_path(url), locate.place_of(url)
    members = volume.backend_set.online()
    slot = next((m.slot for m in members if locate.place_of(m.url) == place), member.slot)
    history.layout_changed(f"replaced {portable_path(old)} with {new}", slot)
    limit = ", as far as the last whole commit" if volume.head_status.may_lack_commits else ""
    warnings = volume.file_watch.warnings() + warnings
    return Outcome(f"{new} now holds all of slot {slot}{limit}.", warnings)
