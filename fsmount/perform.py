"""Carrying out requests on an open volume."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import assert_never

import msgspec

from backends.protocol import StrewfsError
from dispersal.admin import membership, snapshots
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.text import path_text, size_text
from dispersal.local import volume_file
from fsmount import conditional, requests
from fsmount.requests import Outcome, Request
from verify.ledger import recall_damage


def perform(request: Request, volume: Volume, path: Path, progress: Progress) -> Outcome:
    """`path` is the volume file, which changes along with the backends."""

    def save(urls: list[str]) -> None:
        file = dataclasses.replace(volume_file.load(path), backends=tuple(urls))
        if file.id != volume.settings.volume:
            raise StrewfsError(f"{path} is now another volume's file; put the right one back")
        volume_file.save(path, file, replace=True)

    match request:
        case requests.Sync():
            volume.sync()
            volume.refresh()
            return Outcome()
        case requests.Status():
            from verify.status import health

            return Outcome(data=msgspec.to_builtins(health.of_mount(volume)))
        case requests.Sign(epoch, ino):
            return Outcome(conditional.sign(volume, volume.catalog.view(epoch), ino)[1])
        case requests.Collect():
            return _collect(volume, progress)
        case requests.CreateSnapshot(name):
            snapshots.create(volume, name)
            return Outcome(f"Took the snapshot {path_text(name)}.")
        case requests.DeleteSnapshot(name):
            snapshots.delete(volume, name)
            return Outcome(f"Deleted the snapshot {path_text(name)}.")
        case requests.AddBackend(url):
            warnings = membership.add_backend(volume, url, save)
            return Outcome(
                f"Added {url}; the volume has {len(volume.settings.slot_records)} backends.",
                warnings,
            )
        case requests.RemoveBackend(old):
            member = membership.find_member(volume, old, Path("/"))
            membership.remove_backend(volume, member, save, progress)
            return Outcome(f"Removed {member.url}; nothing depends on it any more.")
        case requests.ReplaceBackend(old, url):
            return _replace(volume, old, url, save, progress)
        case requests.Reshape(k, m):
            layout = volume.settings.layout
            membership.reshape(volume, k or layout.k, m or layout.m, progress)
            return Outcome(f"All data is now coded as {volume.settings.layout}.")
        case requests.ChangePassphrase(passphrase):
            behind = membership.change_passphrase(volume, passphrase)
            warnings = [f"{m.url} opens with the old passphrase until it is healed" for m in behind]
            return Outcome("Changed the passphrase.", warnings)
        case _:
            assert_never(request)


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
    return Outcome(text, warnings)


def _replace(
    volume: Volume, old: str, url: str, save: Callable[[list[str]], None], progress: Progress
) -> Outcome:
    from verify.repair.replace import replace_backend

    # When a replacement is resumed, the volume file already names the new place.
    resumed = url in volume.backend_set.urls and old not in [
        m.url for m in volume.backend_set.members
    ]
    member = membership.find_member(
        volume, url if resumed and not old.startswith("slot:") else old, Path("/")
    )
    warnings = replace_backend(volume, member, url, save, progress)
    return Outcome(f"{url} now holds all of slot {member.slot}.", warnings)
