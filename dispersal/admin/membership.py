"""Changing what a volume is made of: its backends, its code and its passphrase.

Each change is one commit, after which cleaning moves whatever no longer fits. So a change that
is killed is finished by running it again, or in time by any mount.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from backends import locate
from backends.protocol import Backend, StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base import keys
from dispersal.base.progress import Progress
from dispersal.base.settings import Settings, SlotRecord, public_place
from dispersal.commits.lease import list_marks, no_quorum
from dispersal.fragments import fragment
from dispersal.members.label import Label, identify, remove_labels
from dispersal.members.member import Member
from dispersal.upkeep.compaction import is_misplaced


def find_member(volume: Volume, name: str, base: Path) -> Member:
    """By URL or path, or as `slot:N`."""
    everyone = volume.backend_set.members + volume.backend_set.strangers
    place = locate.place_of(locate.normalise(name, base))
    for member in everyone:
        if name == f"slot:{member.slot}" or locate.place_of(member.url) == place:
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
    backend = volume.world.open_backend(url)
    try:
        warnings = backend.prepare()
        identity = identify(backend)
    finally:
        backend.close()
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
        record = SlotRecord(settings.next_slot, public_place(url))
        grown = replace(
            settings, slot_records=(*settings.slot_records, record), next_slot=record.slot + 1
        )
        grown.check()
        if len(backend_set.writable()) + 1 < grown.quorum:
            raise no_quorum(backend_set)
        warnings = prepare_place(volume, url, record.slot)
        backend_set.add_place(url, Label.of(record.slot, settings, backend_set.master))
        # Listed before it counts, so that no kill leaves a member that the volume file lacks.
        save([*backend_set.urls, url])
        volume.require_writer().change_settings(grown)
        return warnings


def remove_backend(
    volume: Volume, member: Member, save: Callable[[list[str]], None], progress: Progress
) -> None:
    writer, backend_set = volume.require_writer(), volume.backend_set
    with writer.upkeep_lock:
        if member in backend_set.members:
            slot_records = volume.settings.slot_records
            others = tuple(record for record in slot_records if record.slot != member.slot)
            shrunk = replace(volume.settings, slot_records=others)
            if len(others) < shrunk.layout.width:
                raise StrewfsError(
                    f"{shrunk.layout} needs {shrunk.layout.width} backends, and {len(others)} "
                    "would be left; use `backend replace`, or first `backend add` or `reshape`"
                )
            _require_quorum(volume, shrunk)
            draining = tuple(
                replace(s, draining=True) if s not in others else s for s in slot_records
            )
            volume.require_writer().change_settings(replace(volume.settings, slot_records=draining))
            move_misplaced_stripes(volume, progress)
            volume.require_writer().change_settings(shrunk)
        move_misplaced_stripes(volume, progress)
        if member.backend is not None:
            backend_set.ask([member], partial(_wipe, volume.settings), 1, deadline_s=3600)
        backend_set.forget(member)
        save(backend_set.urls)


def reshape(volume: Volume, k: int, m: int, progress: Progress) -> None:
    with volume.require_writer().upkeep_lock:
        settings = volume.settings
        if settings.layout.binary:
            raise StrewfsError(
                "a binary code has one shape; create a new volume and copy the files"
            )
        wanted = replace(settings, layout=replace(settings.layout, k=k, m=m))
        wanted.check()
        _require_quorum(volume, wanted)
        if wanted != settings:
            volume.require_writer().change_settings(wanted)
        move_misplaced_stripes(volume, progress)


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
        rows = volume.catalog.storage.stripes()
        if not any(is_misplaced(row.keyed.stripe, volume.settings) for row in rows):
            return
        if stuck:
            break
    raise StrewfsError(
        "some data could not be read and stays where it was; see `strewfs verify --level full`, "
        "restore or delete the lost files, then run this command again"
    )


def _require_quorum(volume: Volume, settings: Settings) -> None:
    writable = [member for member in volume.backend_set.writable() if member.slot in settings.slots]
    if len(writable) < settings.quorum:
        raise StrewfsError(
            f"that would need {settings.quorum} backends that take writes, and {len(writable)} do. "
            f"Missing: {volume.backend_set.describe_faults()}"
        )


def _wipe(settings: Settings, backend: Backend) -> None:
    identity = identify(backend)
    if identity and identity.volume == settings.volume and identity.slot not in settings.slots:
        erase(backend)


def erase(backend: Backend) -> None:
    """Remove all that strewfs put on a backend, its label last, and nothing else."""
    for prefix in (fragment.STRIPE_PREFIX, fragment.COMMIT_PREFIX):
        for entry in backend.list(prefix):
            if fragment.parse_name(entry.name):
                backend.delete(entry.name)
    for mark in list_marks(backend):
        backend.delete(mark.name)
    remove_labels(backend)
