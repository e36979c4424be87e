"""What `status` reports, as the JSON object that it prints."""

import contextlib
import os
from typing import Any

from backends.protocol import Traffic
from dispersal.algebra import kernel
from dispersal.assembly.volume import Volume
from dispersal.base.text import printable
from dispersal.members import space
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member
from dispersal.upkeep.survey import survey
from verify.ledger import read_ledger, recall_damage

_LISTING_DEADLINE_S = 30.0


def of_mount(volume: Volume) -> dict[str, Any]:
    """From what the mount knows, after a fresh look at each label."""
    backend_set = volume.backend_set
    backend_set.probe(backend_set.members)
    if volume.writer is not None:
        unknown = [m for m in backend_set.online() if not (m.surveyed or m.lagging)]
        volume.writer.survey(unknown, _LISTING_DEADLINE_S)
    report = _of_volume(volume) | {"mounted": True, "pid": os.getpid()}
    if (writer := volume.writer) is not None:
        stager = writer.stager
        report |= {"pages_written": stager.pages_written, "pages_skipped": stager.pages_skipped}
        report["bytes_skipped"] = stager.bytes_skipped
        if volume.admission.reason and report["state"] != "lost":
            report |= {"state": "read-only", "reason": printable(volume.admission.reason)}
    return report


def of_unmounted(volume: Volume) -> dict[str, Any]:
    """From the labels, the catalog and one listing of each backend."""
    survey(
        volume.catalog, volume.reader, volume.backend_set.online(), deadline_s=_LISTING_DEADLINE_S
    )
    if volume.head_status.unfinished:
        volume.damage.clear(volume.catalog.position.commit_id)
    recall_damage(volume)
    return _of_volume(volume)


def of_labels(backend_set: BackendSet, reason: str, *, lost: bool) -> dict[str, Any]:
    """All that can be said of a volume that cannot be opened."""
    with contextlib.closing(backend_set):
        away = sum(not member.online for member in backend_set.members)
        spare = -1 if lost else backend_set.settings.layout.spare - away
        return _of_backend_set(backend_set, spare, {}) | {"reason": printable(reason)}


def _of_volume(volume: Volume) -> dict[str, Any]:
    backend_set, damage = volume.backend_set, volume.damage
    online = {member.slot for member in backend_set.online()}
    spare = volume.settings.layout.spare
    for row in volume.catalog.storage.stripes():
        stripe = row.keyed.stripe
        bad = damage.of(stripe.id) | {
            i for i, slot in enumerate(stripe.placement) if slot not in online
        }
        spare = min(spare, stripe.layout.spare - len(bad))
    report = _of_backend_set(backend_set, spare, damage.count_by_slot())
    if (doubt := volume.head_status.doubt) and spare >= 0:
        report |= {"state": "read-only", "reason": printable(doubt)}
    directory = volume.state.directory
    return report | {
        "logical_bytes": volume.catalog.logical_bytes,
        "stored_bytes": volume.catalog.storage.stored_bytes(),
        "snapshots": len(volume.catalog.history.snapshots()),
        "checks": read_ledger(directory).as_json() if directory else None,
    }


def _of_backend_set(backend_set: BackendSet, spare: int, damaged: dict[int, int]) -> dict[str, Any]:
    settings, layout = backend_set.settings, backend_set.settings.layout
    space.measure(backend_set)
    backends = [_of_member(member, damaged.get(member.slot, 0)) for member in backend_set.members]
    state, reason = "healthy", ""
    if spare < 0:
        state, reason = "lost", "some data has too few fragments within reach"
    elif len(backend_set.writable()) < settings.quorum:
        state, reason = "read-only", f"writing needs {settings.quorum} backends"
    elif troubled := sum(backend["state"] != "online" for backend in backends):
        state, reason = "degraded", f"{troubled} of {len(backends)} backends need attention"
    return {
        "state": state,
        "reason": reason,
        "id": settings.volume.hex(),
        "k": layout.k,
        "m": layout.m,
        "t": layout.t,
        "secrecy": layout.secrecy,
        "single_provider": settings.single_provider,
        "mounted": False,
        "pid": None,
        "kernel": kernel.path(),
        "can_lose": 0 if settings.single_provider else max(0, spare),
        "logical_bytes": None,
        "stored_bytes": None,
        "free_bytes": space.capacity(backend_set).free_bytes,
        "pages_written": 0,
        "pages_skipped": 0,
        "bytes_skipped": 0,
        "snapshots": None,
        "checks": None,
        "backends": backends,
    }


def _of_member(member: Member, damaged: int) -> dict[str, Any]:
    if member.fault or member.lagging:
        state, problem = "offline", member.fault or "does not answer"
    elif member.write_fault:
        state, problem = "full" if member.is_full else "read-only", member.write_fault
    elif damaged or member.label_fault:
        state, problem = "damaged", member.label_fault or f"{damaged} fragments are missing or bad"
    else:
        state, problem = "online", ""
    traffic = member.backend.traffic if member.backend else Traffic()
    return {
        "url": printable(member.url),
        "slot": member.slot,
        "state": state,
        "problem": printable(problem),
        "costly": member.costly,
        "free_bytes": member.space.free_bytes if member.space and member.online else None,
        "errors": member.errors,
        "requests": traffic.requests,
        "puts": traffic.puts,
        "bytes_read": traffic.bytes_read,
        "bytes_written": traffic.bytes_written,
    }
