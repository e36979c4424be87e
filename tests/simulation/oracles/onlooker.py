"""What a host with no state would make of a set of disks. It changes and mends nothing.

The oracles know the volume's insides only through this file and the model.
"""

import contextlib
import math
import random
from dataclasses import dataclass, replace

from backends.protocol import LABEL_PREFIX, StrewfsError
from dispersal.admin.membership import unfinished_changes
from dispersal.assembly.opening import open_backends, open_volume
from dispersal.base.envelope import Malformed
from dispersal.base.keys import WrongPassphrase
from dispersal.base.layout import Layout
from dispersal.configuring.branches import Split
from dispersal.fragments import fragment
from dispersal.members.label import parse_label
from dispersal.members.marks import marks_among
from dispersal.members.seating import Standing
from tests.simulation.oracles.model import State, state_of
from tests.simulation.world.disks import Rack, Rotten, Spoilt
from tests.simulation.world.volumes import lone_world, stateless


@dataclass(frozen=True)
class Sight:
    # None if the volume does not open.
    state: State | None
    remark: str = ""

    def has(self, path, file):
        return self.state is not None and self.state.by_path().get(path) == file


@dataclass(frozen=True)
class Census:
    """What the volume is made of, and what its disks lack."""

    layout: Layout
    # For each slot its disk, or None if that has died.
    by_slot: dict
    # For each slot, where its writer last had it.
    last_places: dict
    # The disks that are being emptied.
    leaving: list
    # Each fragment that is missing or spoilt, as its stripe, its disk and its bytes or None.
    lacking: tuple
    head_id: int
    # When each snapshot was taken.
    snapshot_times_s: tuple
    is_in_doubt: bool
    has_faulty_label: bool
    # A replacement, removal or reshape has been begun and not finished.
    is_changing: bool

    @property
    def holders(self):
        return list(self.by_slot.values())

    @property
    def members(self):
        return [disk for disk in self.holders if disk is not None]

    @property
    def quorum(self):
        """By the manual, and not by the code: k+1 (k where m is 1), and a majority."""
        count, needed = len(self.holders), self.layout.needed
        return min(count, max(needed + (count - needed > 1), count // 2 + 1))

    @property
    def is_whole(self):
        is_faulty = self.is_in_doubt or self.has_faulty_label or self.is_changing or self.lacking
        return None not in self.holders and not is_faulty


class Onlooker:
    """`contents` always gives the objects of each disk that is to be seen."""

    def __init__(self, site, passphrases):
        self._site = site
        self._passphrases = passphrases

    def open(self, contents):
        file, world, _ = self._lay_out(contents)
        return self._open(file, world)

    def look(self, contents):
        try:
            with self.open(contents) as volume:
                head = volume.head_status
                return Sight(state_of(volume), head.doubt or "it may be old" * head.may_be_stale)
        except StrewfsError as error:
            return Sight(None, str(error))

    def census(self, contents):
        """None if the volume does not open."""
        file, world, disks = self._lay_out(contents)
        try:
            with self._open(file, world) as volume:
                return _census_of(volume, disks, contents)
        except StrewfsError:
            return None

    def sees_branches(self, contents):
        file, world, _ = self._lay_out(contents)
        try:
            roster = open_backends(file, stateless(), world).roster
        except StrewfsError as error:
            return isinstance(error, Split)
        return Standing.APART in map(roster.standing_at, file.backends)

    def writer_term(self, disks):
        """The last that all of `disks` have a label of."""
        terms = []
        for disk in disks:
            with contextlib.suppress(Malformed, ValueError):
                name = max(name for name in disk.objects if name.startswith(LABEL_PREFIX))
                terms.append(parse_label(disk.objects[name]).configuration.writer_term)
        return min(terms, default=0)

    def opens_with(self, passphrase, contents):
        file, world, _ = self._lay_out(contents)
        try:
            open_backends(file, stateless(), world).roster.unlock(lambda: passphrase)
        except WrongPassphrase:
            return False
        return True

    def _open(self, file, world):
        return with_any(self._passphrases, lambda each: open_volume(file, stateless(each), world))

    def _lay_out(self, contents):
        rack, disks = Rack(), {}
        for disk, objects in contents.items():
            place = f"{disk.place}-{disk}" if disk.place in rack.places else disk.place
            rack.new_disk(objects, place)
            disks[place] = disk
        # Whoever has migrated the volume has noted its key down, as the manual asks.
        key = next(filter(None, (host.file.public_key for host in self._site.hosts)), b"")
        file = replace(self._site.stored.file, backends=tuple(rack.places), public_key=key)
        return file, lone_world(rack, random.Random(0)), disks


def with_any(passphrases, attempt):
    """Tries the newest first."""
    for passphrase in passphrases.ever[:0:-1]:
        try:
            return attempt(passphrase)
        except WrongPassphrase:
            pass
    return attempt(passphrases.ever[0])


def _census_of(volume, disks, contents):
    backend_set, catalog = volume.backend_set, volume.catalog
    holders = {
        member.slot: disks[member.url] if member.writable or member.label_fault else None
        for member in backend_set.members
    }
    lacking = []
    for stripe in (row.keyed.stripe for row in catalog.storage.stripes()):
        for index, slot in enumerate(stripe.placement):
            data = contents[disk].get(stripe.name(index)) if (disk := holders.get(slot)) else None
            if data is None or isinstance(data, Spoilt):
                lacking.append((stripe, disk, data))
    spare = volume.configuration.layout.spare
    has_weaker_code = any(shape.layout.spare < spare for shape in catalog.storage.shapes())
    return Census(
        volume.configuration.layout,
        holders,
        {each.slot: each.place for each in volume.configuration.seats},
        [disk for slot, disk in holders.items() if slot not in volume.configuration.staying],
        tuple(lacking),
        catalog.position.commit_id,
        tuple(each.created_s for each in catalog.history.snapshots()),
        is_in_doubt=volume.head_status.may_lack_commits,
        has_faulty_label=any(member.label_fault for member in backend_set.members),
        is_changing=has_weaker_code or bool(unfinished_changes(volume)),
    )


def has_later_claim(disk, term):
    """Whether a writer after that of `term` has ever sent it a lease."""
    return any(mark.term > term for mark in marks_among(disk.received))


def headers_sent_to(disk):
    for name, data in disk.received.items():
        with contextlib.suppress(Malformed):
            if fragment.parse_name(name):
                yield fragment.parse_header(data)


def has_had_two_slots(disk):
    slots = {header.stripe.placement[header.index] for header in headers_sent_to(disk)}
    for name, data in disk.received.items():
        with contextlib.suppress(Malformed):
            if name.startswith(LABEL_PREFIX):
                slots.add(parse_label(data).slot)
    return len(slots) > 1


def contents_of(disks):
    return {disk: dict(disk.objects) for disk in disks}


def without(contents, lost):
    return {disk: objects for disk, objects in contents.items() if disk not in lost}


def without_commits_repaired(contents, since_s):
    return {
        disk: {n: each[n] for n in each if disk.late_commits_s.get(n, -math.inf) < since_s}
        for disk, each in contents.items()
    }


def without_rot(contents):
    """As they seem to whoever has not read them."""
    return {
        disk: {n: data.original if isinstance(data, Rotten) else data for n, data in each.items()}
        for disk, each in contents.items()
    }


def without_silent_loss(contents):
    """As they seem to whoever has neither read nor listed them."""
    return {disk: disk.vanished | objects for disk, objects in without_rot(contents).items()}
