"""Changing what a volume is made of: its backends, its code and its passphrase.

Each change is one commit, after which cleaning moves whatever no longer fits. So a change that
is killed is finished by running it again, or in time by any mount.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from backends import locate
from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.admin.leaving_place import require_unused, why_not_erase
from dispersal.admin.new_place import prepare_addition
from dispersal.admin.wiping import wipe
from dispersal.assembly.volume import Volume
from dispersal.base import keys
from dispersal.base.progress import Progress
from dispersal.base.settings import Settings, public_place
from dispersal.base.text import native_path, size_text
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.commits.lease import no_quorum
from dispersal.local.directories import once_listed
from dispersal.local.listed_places import ListedPlaces
from dispersal.members import failure_domains, space
from dispersal.members.member import Member
from dispersal.upkeep.compaction import misplaced_bytes


@dataclass(frozen=True, slots=True)
class UnfinishedChange:
    kind: Literal["replace", "remove", "reshape"]
    slot: int = -1
    # The backend that is leaving, and the one that is taking its slot.
    url: str = ""
    new_url: str = ""


def find_member(volume: Volume, name: str, base: Path) -> Member:
    """By URL or path, or as `slot:N`."""
    everyone = volume.backend_set.members + volume.backend_set.strangers
    place = locate.place_of(locate.normalise(name, base))
    for member in everyone:
        if (member.slot >= 0 and name == f"slot:{member.slot}") or locate.place_of(
            member.url
        ) == place:
            return member
    known = ", ".join(f"{member.url} (slot:{member.slot})" for member in volume.backend_set.members)
    raise StrewfsError(f"{name} is not a backend of this volume, which has: {known}")


def add_backend(volume: Volume, url: str, listed: ListedPlaces) -> list[str]:
    """Returns warnings."""
    writer, backend_set = volume.require_writer(), volume.backend_set
    with writer.upkeep_lock:
        settings = volume.settings
        if settings.single_provider:
            raise StrewfsError(
                "a single-provider volume has one backend; create a new volume instead"
            )
        for record in settings.slot_records:
            if record.draining and backend_set.by_slot[record.slot].url == url:
                writer.change_settings(
                    partial(Settings.with_draining, slot=record.slot, draining=False)
                )
                return [f"{url} was being removed, and now stays"]
        slot, grown = settings.next_slot, settings.with_slot(url)
        grown.check()
        if len(backend_set.writable()) + 1 < grown.quorum:
            raise no_quorum(backend_set)
        warnings = prepare_addition(backend_set, url, slot)
        backend_set.add_place(url, backend_set.form.label(slot, settings, backend_set.master))
        # Listed before it counts, so that no kill leaves a member that the volume file lacks.
        listed.add(url)
        writer.change_settings(lambda present: present.with_slot(url))
        space.measure(backend_set)
        return warnings + failure_domains.fatal_ones(backend_set)


def remove_backend(volume: Volume, member: Member, listed: ListedPlaces, progress: Progress) -> str:
    """Returns why the place must not simply be erased, if there is a reason."""
    writer, backend_set = volume.require_writer(), volume.backend_set
    with writer.upkeep_lock:
        if member.slot < 0:
            require_unused(volume, member)
        if member.slot in volume.settings.slots:
            shrunk = volume.settings.without_slot(member.slot)
            if (left := len(shrunk.slots)) < shrunk.layout.width:
                raise StrewfsError(
                    f"{shrunk.layout} needs {shrunk.layout.width} backends, and {left} "
                    "would be left; use `backend replace`, or first `backend add` or `reshape`"
                )
            _require_means(volume, shrunk, progress)
            writer.change_settings(lambda present: present.with_draining(member.slot, True))
            move_misplaced_stripes(volume, progress)
            writer.change_settings(lambda present: present.without_slot(member.slot))
        # A place that is being filled for a replacement holds nothing that the volume counts on.
        if backend_set.arrival_at(member.url) is None or member.slot >= 0:
            move_misplaced_stripes(volume, progress)
        caution = why_not_erase(volume, member)
        wipe(backend_set, member)
        listed.drop([member.url])
        backend_set.forget(member)
        _require_full_redundancy(volume, f"{member.url} has been removed")
        return caution


def reshape(volume: Volume, k: int, m: int, progress: Progress) -> None:
    with volume.require_writer().upkeep_lock:
        settings = volume.settings
        if settings.layout.binary:
            raise StrewfsError(
                "a binary code has one shape; create a new volume and copy the files"
            )
        wanted = settings.with_code(k, m)
        wanted.check()
        _require_means(volume, wanted, progress)
        if wanted != settings:
            volume.require_writer().change_settings(lambda present: present.with_code(k, m))
        move_misplaced_stripes(volume, progress)
        _require_full_redundancy(volume, f"all data is now coded as {wanted.layout}")


def unfinished_change(volume: Volume) -> UnfinishedChange | None:
    backend_set, settings = volume.backend_set, volume.settings
    for place in backend_set.members + backend_set.strangers:
        label = backend_set.label_at(place.url)
        if (
            label
            and label.arrival
            and label.arrival.stage != "done"
            and label.slot in settings.slots
        ):
            is_current = label.incarnation == backend_set.form.incarnation(label.slot)
            holder = backend_set.by_slot[label.slot]
            is_vacant = not holder.online or backend_set.is_replaced(holder)
            if label.is_copying != is_current or (label.is_copying and is_vacant):
                return UnfinishedChange(
                    "replace", label.slot, native_path(label.arrival.replaces), place.url
                )
        if label and label.slot < settings.next_slot and label.slot not in settings.slots:
            return UnfinishedChange("remove", -1, place.url)
    for record in settings.slot_records:
        if record.draining:
            return UnfinishedChange("remove", record.slot, backend_set.by_slot[record.slot].url)
    for shape in volume.catalog.storage.shapes():
        if shape.layout != settings.layout and not shape.is_commit:
            return UnfinishedChange("reshape")
    return None


@safeguard("stale-file-seen")
def last_seen_elsewhere(volume: Volume, member: Member) -> str:
    """Where the writer last had an absent slot, if this host has never heard of that place."""
    backend_set, directory = volume.backend_set, volume.state.directory
    if member.online:
        return ""
    known = {public_place(each.url) for each in backend_set.members + backend_set.strangers}
    known |= once_listed(directory) if directory else set()
    recorded = (r.place for r in volume.settings.slot_records if r.slot == member.slot)
    return next((native_path(place) for place in recorded if place not in known), "")


def require_last_place(volume: Volume, member: Member) -> None:
    """An old name must not stand for a sound backend that this host knows nothing of."""
    if elsewhere := last_seen_elsewhere(volume, member):
        raise StrewfsError(
            f"slot {member.slot} was last in use at {elsewhere} and not at {member.url}, so this "
            "volume file may be out of date. Name the present backends with `strewfs attach`; "
            f"only if that one is gone for good, name it as slot:{member.slot}"
        )


def change_passphrase(volume: Volume, passphrase: bytes) -> list[Member]:
    """Returns the backends that still hold the key under the old passphrase."""
    if not volume.backend_set.master:
        raise StrewfsError("only a volume created with --secrecy key has a passphrase")
    wrapped = keys.wrap(volume.backend_set.master, passphrase, volume.world.random)
    volume.require_writer().change_settings(lambda present: replace(present, wrapped_key=wrapped))
    backend_set = volume.backend_set
    behind = [member for member in backend_set.members if member.fault or member.label_fault]
    return behind + [place for place in backend_set.strangers if backend_set.label_at(place.url)]


def move_misplaced_stripes(volume: Volume, progress: Progress) -> None:
    """Return once every stripe has the present code and lies on backends that are staying."""
    for _ in range(3):
        stuck = volume.require_writer().collect(progress)
        if not misplaced_bytes(volume.catalog.storage, volume.settings):
            return
        if stuck:
            raise StrewfsError(
                "some data could not be read and stays where it was; see `strewfs verify --level "
                "full`, restore or delete the lost files, then run this command again"
            )
    raise StrewfsError(
        "some data stays where it was, since its new copy would have less to spare. Missing: "
        f"{volume.backend_set.describe_faults() or 'fragments of the catalog'}. "
        "Put that right, then run this command again"
    )


@safeguard("means-for-a-change")
def _require_means(volume: Volume, wanted: Settings, progress: Progress) -> None:
    """Enough backends, with enough room, to hold all data under `wanted` at full redundancy."""
    volume.require_writer().revive()
    staying = {record.slot for record in wanted.slot_records if not record.draining}
    members = [member for member in volume.backend_set.writable() if member.slot in staying]
    needed = wanted.quorum if wanted.single_provider else max(wanted.quorum, wanted.layout.width)
    if len(members) < min(needed, len(staying)):
        raise StrewfsError(
            f"that would need {needed} backends that take writes, and {len(members)} do. "
            f"Missing: {volume.backend_set.describe_faults()}"
        )
    if _room_lacking(volume, wanted, members):
        volume.require_writer().collect(progress)
    if lacking := _room_lacking(volume, wanted, members):
        raise StrewfsError(
            f"there is no room for that: the backends would need about {size_text(lacking)} more "
            "to hold all data at full redundancy. Nothing was changed; delete files or add room"
        )


def _room_lacking(volume: Volume, wanted: Settings, members: list[Member]) -> int:
    space.measure(volume.backend_set)
    shapes, width = volume.catalog.storage.shapes(), wanted.layout.width
    data_bytes = sum(t.stored_bytes * s.layout.k // s.layout.width for s, t in shapes.items())
    held = bytes_by_slot(shapes)
    frees = space.usable_bytes(members)[1]
    sizes = [free + held[member.slot] for member, free in zip(members, frees, strict=True)]
    room = sizes[0] // width if wanted.single_provider else space.fragment_room(sizes, width)
    return max(0, data_bytes // wanted.layout.k - room) * width


def _require_full_redundancy(volume: Volume, done: str) -> None:
    margin = min(volume.margins.stored_bytes_by_margin(), default=volume.margins.full)
    if margin < volume.margins.full:
        faults = volume.backend_set.describe_faults()
        raise StrewfsError(
            f"{done}, but some data can lose only {max(0, margin)} more backends and not "
            f"{volume.margins.full}. "
            + (f"Missing: {faults}. " if faults else "")
            + "See what to do with: strewfs status"
        )
