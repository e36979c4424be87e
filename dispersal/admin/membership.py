"""Changing what a volume is made of: its backends, its code and its passphrase.

Each change is one commit, after which cleaning moves whatever no longer fits. So a change that
is killed is finished by running it again, or in time by any mount.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from backends import locate
from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.admin.wiping import wipe
from dispersal.assembly.volume import Volume
from dispersal.base import keys
from dispersal.base.progress import Progress
from dispersal.base.settings import Settings, SlotRecord, public_place
from dispersal.base.text import native_path, size_text
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.commits.lease import no_quorum
from dispersal.members import failure_domains, space
from dispersal.members.backend_set import BackendSet
from dispersal.members.label import identify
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


def prepare_place(volume: Volume, url: str, slot: int, leaving: Member | None = None) -> list[str]:
    """Check that `url` is empty, or already begun for `slot`. Returns warnings."""
    for member in volume.backend_set.members:
        if member is not leaving and locate.place_of(member.url) == locate.place_of(url):
            raise StrewfsError(f"{url} is already a backend of this volume; name another place")
        if locate.are_nested(member.url, url):
            raise StrewfsError(
                f"{url} and {member.url} lie one inside the other; name another place"
            )
    place = Member(url, volume.world.open_backend(url), volume.world)
    try:
        answers = volume.backend_set.ask([place], lambda b: (b.prepare(), identify(b)), 1)
    finally:
        place.close()
    for error in answers.errors.values():
        raise StrewfsError(f"cannot use {url}: {error}")
    warnings, identity = answers.results[place]
    if identity is not None and (identity.volume, identity.slot) != (volume.settings.volume, slot):
        whose = "this" if identity.volume == volume.settings.volume else "another"
        raise StrewfsError(f"{url} holds data of {whose} volume; name an empty place")
    return warnings


def add_backend(volume: Volume, url: str, save: Callable[[list[str]], None]) -> list[str]:
    """`save` writes the list of backends to the volume file. Returns warnings."""
    writer, backend_set = volume.require_writer(), volume.backend_set
    with writer.upkeep_lock:
        settings = volume.settings
        if settings.single_provider:
            raise StrewfsError(
                "a single-provider volume has one backend; create a new volume instead"
            )
        for record in settings.slot_records:
            if record.draining and backend_set.by_slot[record.slot].url == url:
                kept = (
                    replace(r, draining=r.draining and r != record) for r in settings.slot_records
                )
                writer.change_settings(replace(settings, slot_records=tuple(kept)))
                return [f"{url} was being removed, and now stays"]
        record = SlotRecord(settings.next_slot, public_place(url))
        grown = replace(
            settings, slot_records=(*settings.slot_records, record), next_slot=record.slot + 1
        )
        grown.check()
        if len(backend_set.writable()) + 1 < grown.quorum:
            raise no_quorum(backend_set)
        warnings = prepare_place(volume, url, record.slot)
        backend_set.add_place(
            url, backend_set.form.label(record.slot, settings, backend_set.master)
        )
        # Listed before it counts, so that no kill leaves a member that the volume file lacks.
        save([*listed_urls(backend_set), url])
        writer.change_settings(grown)
        space.measure(backend_set)
        return warnings + failure_domains.fatal_ones(backend_set)


def remove_backend(
    volume: Volume, member: Member, save: Callable[[list[str]], None], progress: Progress
) -> None:
    writer, backend_set = volume.require_writer(), volume.backend_set
    with writer.upkeep_lock:
        if member.slot in volume.settings.slots:
            slot_records = volume.settings.slot_records
            others = tuple(record for record in slot_records if record.slot != member.slot)
            shrunk = replace(volume.settings, slot_records=others)
            if len(others) < shrunk.layout.width:
                raise StrewfsError(
                    f"{shrunk.layout} needs {shrunk.layout.width} backends, and {len(others)} "
                    "would be left; use `backend replace`, or first `backend add` or `reshape`"
                )
            _require_means(volume, shrunk, progress)
            draining = tuple(
                replace(s, draining=True) if s not in others else s for s in slot_records
            )
            writer.change_settings(replace(volume.settings, slot_records=draining))
            move_misplaced_stripes(volume, progress)
            writer.change_settings(shrunk)
        # A place that is being filled for a replacement holds nothing that the volume counts on.
        if backend_set.arrival_at(member.url) is None or member.slot >= 0:
            move_misplaced_stripes(volume, progress)
        wipe(backend_set, member)
        backend_set.forget(member)
        save(listed_urls(backend_set))
        _require_full_redundancy(volume, f"{member.url} has been removed")


def reshape(volume: Volume, k: int, m: int, progress: Progress) -> None:
    with volume.require_writer().upkeep_lock:
        settings = volume.settings
        if settings.layout.binary:
            raise StrewfsError(
                "a binary code has one shape; create a new volume and copy the files"
            )
        wanted = replace(settings, layout=replace(settings.layout, k=k, m=m))
        wanted.check()
        _require_means(volume, wanted, progress)
        if wanted != settings:
            volume.require_writer().change_settings(wanted)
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


def listed_urls(backend_set: BackendSet) -> list[str]:
    """What the volume file should list: the members, and places on their way in or out."""
    labels = {place.url: backend_set.label_at(place.url) for place in backend_set.strangers}
    incoming = [url for url, label in labels.items() if label and label.is_copying]
    return backend_set.urls + incoming + [each.url for each in backend_set.predecessors()]


def change_passphrase(volume: Volume, passphrase: bytes) -> list[Member]:
    """Returns the backends that still hold the key under the old passphrase."""
    if not volume.backend_set.master:
        raise StrewfsError("only a volume created with --secrecy key has a passphrase")
    wrapped = keys.wrap(volume.backend_set.master, passphrase, volume.world.random)
    volume.require_writer().change_settings(replace(volume.settings, wrapped_key=wrapped))
    return [member for member in volume.backend_set.members if member.fault or member.label_fault]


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
