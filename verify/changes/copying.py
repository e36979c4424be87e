"""Copying a backend's fragments to its successor, and reading those on which an erasure rests."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from backends.protocol import Absent, Backend, BackendError, Unreachable, Unreadable
from backends.safeguard import safeguard
from dispersal.assembly.volume import Volume
from dispersal.base.envelope import Malformed
from dispersal.base.progress import Progress
from dispersal.catalog.shapes import bytes_by_slot
from dispersal.catalog.storage import Kind
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.crosscheck import cross_checksum, has_cross_checksum
from dispersal.fragments.fragment import pack_front
from dispersal.members.member import Member, gather

_BATCH = 6


@safeguard("copy-before-handing-over")
def copy_fragments(volume: Volume, old: Member, new: Member, progress: Progress) -> None:
    """Whatever `old` cannot give is left to the rebuild. Raises what `new` fails with."""
    total, done = bytes_by_slot(volume.catalog.storage.shapes())[old.slot], 0
    fragments, master = _fragments(volume, old.slot), volume.backend_set.master
    while (batch := list(islice(fragments, _BATCH))) and old.online and not old.lagging:
        progress("copying", done, max(done, total))
        done += sum(keyed.stripe.fragment_bytes for keyed, _ in batch)
        there = gather({f: (new, new.call(partial(_is_there, master, *f))) for f in batch}, None)
        _raise_any(there.errors)
        read = partial(_read_sound, master)
        lacking = [each for each in batch if not there.results[each]]
        found = gather(
            {f: (old, old.call(partial(read, *f))) for f in lacking}, None, deadline_s=30
        )
        for error in found.errors.values():
            if isinstance(error, Unreachable):
                return
        sound = {each: data for each, data in found.results.items() if data}
        puts = {
            each: (new, new.call(partial(_put, *each, data, proof)))
            for each, data in sound.items()
            if (proof := _proof_for(new, volume, *each, data)) is not None
        }
        _raise_any(gather(puts, None).errors)


def read_back(volume: Volume, holder: Member, copies: Member, progress: Progress) -> int | None:
    """Read each fragment of `holder` that `copies` has too, and note those that are not sound.

    Returns how many those are; None if `holder` stopped answering.
    """
    total, done = bytes_by_slot(volume.catalog.storage.shapes())[holder.slot], 0
    fragments, unsound = _fragments(volume, holder.slot), 0
    while batch := list(islice(fragments, _BATCH)):
        progress("reading back", done, max(done, total))
        there = gather({f: (copies, copies.call(partial(_is_listed, *f))) for f in batch}, None)
        wanted = [each for each in batch if there.results.get(each, True)]
        read = partial(_is_there, volume.backend_set.master)
        found = gather({f: (holder, holder.call(partial(read, *f))) for f in wanted}, None)
        if found.errors:
            return None
        for keyed, index in (each for each in wanted if not found.results[each]):
            if volume.catalog.storage.has_stripe(keyed.stripe.id):
                volume.damage.note(keyed.stripe, [index])
                unsound += 1
        done += sum(keyed.stripe.fragment_bytes for keyed, _ in batch)
    return unsound


def _is_listed(keyed: KeyedStripe, index: int, backend: Backend) -> bool:
    try:
        backend.get(keyed.stripe.name(index), 0, 1)
    except Absent:
        return False
    return True


def _fragments(volume: Volume, slot: int) -> Iterator[tuple[KeyedStripe, int]]:
    storage = volume.catalog.storage
    for kind in (Kind.COMMIT, Kind.CHECKPOINT, Kind.DATA, Kind.MOVED):
        for row in storage.of_kind(kind):
            placement = row.keyed.stripe.placement
            yield from ((row.keyed, index) for index, at in enumerate(placement) if at == slot)


def _proof_for(
    new: Member, volume: Volume, keyed: KeyedStripe, index: int, data: bytes
) -> bytes | None:
    """A node wants one that covers the whole stripe. None if the fragments at hand give none."""
    stripe = keyed.stripe
    if not (new.backend and new.backend.computes and has_cross_checksum(stripe.layout)):
        return b""
    read = partial(_read_sound, volume.backend_set.master, keyed)
    calls = {
        at: (member, member.call(partial(read, at)))
        for at, member in volume.reader.holders(stripe).items()
        if at != index and member.online and not member.lagging
    }
    found, code = gather(calls, None, deadline_s=30).results | {index: data}, stripe.layout.code()
    shares = {at: each[stripe.payload_offset :] for at, each in found.items() if each}
    if len(shares) < stripe.layout.needed or not code.coherent(shares):
        return None
    return cross_checksum(stripe, code.rebuild(shares, range(code.width)))


def _raise_any(errors: dict[tuple[KeyedStripe, int], BackendError]) -> None:
    for error in errors.values():
        raise error


def _is_there(master: bytes, keyed: KeyedStripe, index: int, backend: Backend) -> bool:
    """What an earlier run has left counts only once it has been read."""
    try:
        return _read_sound(master, keyed, index, backend) is not None
    except (Absent, Unreadable):
        return False


def _read_sound(master: bytes, keyed: KeyedStripe, index: int, backend: Backend) -> bytes | None:
    """None unless it agrees with its own checksums. The rebuild compares it with the others."""
    stripe = keyed.stripe
    data = bytes(backend.get(stripe.name(index), 0, stripe.fragment_bytes, fresh=True).data)
    try:
        front = pack_front(Coder(keyed, master).header(index), data[stripe.payload_offset :])
    except Malformed:
        return None
    return data if len(data) == stripe.fragment_bytes and data.startswith(front) else None


def _put(keyed: KeyedStripe, index: int, data: bytes, proof: bytes, backend: Backend) -> None:
    backend.put(keyed.stripe.name(index), [data], replace=True, proof=proof)
