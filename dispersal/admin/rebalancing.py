"""Evening out a pool, so that each backend is about equally full.

Each step moves one stripe and is whole in itself, so an interrupted run is simply run again.
"""

from collections.abc import Mapping

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.members import space
from dispersal.upkeep.compaction import holds_pages


def rebalance(volume: Volume, progress: Progress) -> int:
    """Returns the bytes of data that were moved."""
    writer, backend_set, storage = (
        volume.require_writer(),
        volume.backend_set,
        volume.catalog.storage,
    )
    layout = volume.configuration.layout
    with writer.upkeep_lock:
        writer.collect(progress)
        require_all_backends(volume)
        staying = volume.configuration.staying
        members = [member for member in backend_set.members if member.slot in staying]
        if len(members) <= layout.width:
            return 0
        held, frees = bytes_by_slot(storage.shapes()), space.usable_bytes(members)[1]
        sizes = {m.slot: held[m.slot] + free for m, free in zip(members, frees, strict=True)}
        shares = fair_shares(sizes, sum(held[slot] for slot in sizes), layout.width)
        excess = {slot: held[slot] - share for slot, share in shares.items()}
        due = sum(size for size in excess.values() if size > 0)
        moved = 0
        for row in storage.stripes(before=volume.catalog.position.commit_id):
            stripe, size = row.keyed.stripe, row.keyed.stripe.fragment_bytes
            if stripe.is_commit or not holds_pages(row) or writer.is_pending(stripe.id):
                continue
            without = {s: over - size * (s in stripe.placement) for s, over in excess.items()}
            emptiest = sorted(members, key=lambda member: without[member.slot])
            chosen = space.spread(emptiest, layout.width, layout.spare)
            now = sum(without.get(slot, 0) for slot in stripe.placement)
            # Only a move that gains more than it shifts, or two runs would undo each other.
            if now - sum(without[member.slot] for member in chosen) <= size:
                continue
            progress("moving data", max(0, due - sum(e for e in excess.values() if e > 0)), due)
            if writer.relocate(stripe, space.in_order(chosen, stripe.id)):
                slots = {member.slot for member in chosen}
                excess = {slot: over + size * (slot in slots) for slot, over in without.items()}
                moved += row.live_bytes
        writer.collect(progress)
        return moved


def require_all_backends(volume: Volume) -> None:
    volume.require_writer().revive()
    if faults := volume.backend_set.describe_faults():
        raise StrewfsError(f"rebalancing needs all backends. Missing: {faults}")


def fair_shares(sizes: Mapping[int, int], stored_bytes: int, width: int) -> dict[int, int]:
    """In proportion to `sizes`, but none holds more than one fragment of each stripe."""
    shares, left, room = {}, stored_bytes, sum(sizes.values())
    for slot in sorted(sizes, key=sizes.__getitem__, reverse=True):
        shares[slot] = min(stored_bytes // width, left * sizes[slot] // max(1, room))
        left, room = left - shares[slot], room - sizes[slot]
    return shares
