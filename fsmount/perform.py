"""Carrying out requests on an open volume."""

from pathlib import Path

import msgspec

from dispersal.admin import snapshot_schedule, snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.text import path_text, portable_path, size_text
from dispersal.catalog.snapshot_space import snapshot_space
from fsmount import conditional, requests
from fsmount.pacing import job
from fsmount.requests import Outcome, Request
from verify.ledger import recall_damage


def perform(request: Request, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""
    volume.file_watch.follow()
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
            with job(volume, "gc", None, progress) as progress:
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
        case _:
            from fsmount import changing

            return changing.perform(request, volume, path, progress)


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
