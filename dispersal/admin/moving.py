"""Moving all data to where the configuration wants it, and whether there are the means for that."""

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.assembly.volume import Volume
from dispersal.base.configuration import Configuration
from dispersal.base.progress import Progress
from dispersal.base.text import size_text
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.members import space
from dispersal.members.member import Member
from dispersal.upkeep.compaction import misplaced_bytes


def move_misplaced_stripes(volume: Volume, progress: Progress) -> None:
    """Return once every stripe has the present code and lies on backends that are staying."""
    for _ in range(3):
        stuck = volume.require_writer().collect(progress)
        if not misplaced_bytes(volume.catalog.storage, volume.configuration):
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
def require_means(volume: Volume, wanted: Configuration, progress: Progress) -> None:
    """Enough backends, with enough room, to hold all data under `wanted` at full redundancy."""
    volume.require_writer().revive()
    staying = wanted.staying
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


def _room_lacking(volume: Volume, wanted: Configuration, members: list[Member]) -> int:
    space.measure(volume.backend_set)
    shapes, width = volume.catalog.storage.shapes(), wanted.layout.width
    data_bytes = sum(t.stored_bytes * s.layout.k // s.layout.width for s, t in shapes.items())
    held = bytes_by_slot(shapes)
    frees = space.usable_bytes(members)[1]
    sizes = [free + held[member.slot] for member, free in zip(members, frees, strict=True)]
    room = sizes[0] // width if wanted.single_provider else space.fragment_room(sizes, width)
    return max(0, data_bytes // wanted.layout.k - room) * width


def require_full_redundancy(volume: Volume, done: str) -> None:
    margin = min(volume.margins.stored_bytes_by_margin(), default=volume.margins.full)
    if margin < volume.margins.full:
        faults = volume.backend_set.describe_faults()
        raise StrewfsError(
            f"{done}, but some data can lose only {max(0, margin)} more backends and not "
            f"{volume.margins.full}. "
            + (f"Missing: {faults}. " if faults else "")
            + "See what to do with: strewfs status"
        )
