"""Formats 1 and 2, as a configuration. Nothing else knows what their labels say.

Their settings stood in the catalog, with a copy in each label. A replacement changed labels alone:
all of them counted the slot's incarnations, and the new place's own said how far it had come.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Literal

import msgspec
from blake3 import blake3
from msgspec.structs import replace

from dispersal.base import keys
from dispersal.base.configuration import (
    MAX_INCARNATION,
    Change,
    Configuration,
    Incarnation,
    Number,
    Seat,
    Slot,
    public_place,
)
from dispersal.base.keys import WrappedKey
from dispersal.base.layout import Layout
from dispersal.base.signing import SigningKey
from dispersal.configuring.branches import Split
from dispersal.fragments.fragment import MAX_TERM


class _Seat(msgspec.Struct, frozen=True):
    slot: Slot
    place: str
    draining: bool = False


class Settings(msgspec.Struct, frozen=True):
    volume: bytes
    generation: Number
    layout: Layout
    page_bytes: int
    compress: bool
    seats: tuple[_Seat, ...]
    next_slot: Slot
    wrapped_key: WrappedKey | None = None

    def converted(self) -> Configuration:
        return Configuration(
            *(self.volume, self.generation, self.layout, self.page_bytes, self.compress),
            *(tuple(Seat(s.slot, s.place) for s in self.seats), self.next_slot, self.wrapped_key),
            changes=tuple(
                Change("remove", "moving", s.slot, place=s.place) for s in self.seats if s.draining
            ),
            format=2,
        )


class _Arrival(msgspec.Struct, frozen=True):
    stage: Literal["copying", "rebuilding", "done"]
    replaces: str
    blind_through: int = 0


class EarlierLabel(msgspec.Struct, frozen=True, omit_defaults=True, dict=True):
    slot: Slot
    settings: Settings
    mac: bytes
    version: Literal[1, 2] = 1
    incarnations: tuple[tuple[Slot, Incarnation], ...] = ()
    arrival: _Arrival | None = None
    public_key: bytes = b""
    signed_since: int = 0
    signature: bytes = b""

    @cached_property
    def configuration(self) -> Configuration:
        """By this label alone."""
        return self.settings.converted()

    @cached_property
    def signed_digest(self) -> bytes:
        return blake3(msgspec.json.encode(replace(self, signature=b""))).digest()

    @property
    def incarnation(self) -> int:
        return dict(self.incarnations).get(self.slot, 0)

    @property
    def is_incoming(self) -> bool:
        return self.stage == "copying" or self.slot not in self.configuration.slots

    @property
    def stage(self) -> str:
        return self.arrival.stage if self.arrival else "done"

    def mac_under(self, master: bytes) -> bytes:
        bare = replace(self, mac=b"", signature=b"")
        # What format 1 lacks must not ride along under its mac.
        is_first = bare == EarlierLabel(self.slot, self.settings, b"")
        text = msgspec.json.encode([self.slot, self.settings] if is_first else bare)
        return keys.derive(master, "label", text) if master else b""

    def for_member(
        self, slot: int, incarnation: int, master: bytes, key: SigningKey | None
    ) -> "EarlierLabel":
        """To mend another's label without shutting earlier releases out."""
        key = key if self.signature else None
        counts = dict(self.incarnations) | ({slot: incarnation} if incarnation else {})
        label = replace(self, slot=slot, arrival=None, incarnations=tuple(sorted(counts.items())))
        label = replace(label, public_key=key.public if key else b"")
        label = replace(label, mac=label.mac_under(master))
        return replace(label, signature=key.sign("label", label.signed_digest) if key else b"")


def parse_settings(stored: bytes) -> Settings | None:
    """Of a catalog. None once it has been migrated."""
    try:
        return msgspec.msgpack.decode(stored, type=Settings)
    except (msgspec.DecodeError, TypeError, UnicodeError, RecursionError):
        return None


def elected(configurations: Sequence[Configuration], place_count: int) -> Configuration:
    """A host that does not know the key of a volume of format 1 can only count its labels."""
    votes = Counter(configurations)
    first, *others = sorted(votes, key=lambda each: (votes[each], each.number), reverse=True)
    # Too few backends to read the volume must not be enough to say that it needs fewer.
    bound = max(votes[first], first.backends_needed)
    return next((each for each in others if bound < each.backends_needed < place_count), first)


def convert(
    labels: Mapping[str, EarlierLabel],
    stored: Settings | None,
    newest: Configuration,
    public_key: bytes,
) -> Configuration:
    """`stored` is the catalog's word, and overrules `newest`, which is the labels'.

    `public_key` has signed all of `labels`, or is empty.
    """
    present = stored.converted() if stored else newest
    if public_key:
        _require_one_history(labels)
    # Without a key it takes two labels to say that a slot was replaced.
    witnesses = 1 if public_key else min(2, present.backends_needed)
    said = [dict(label.incarnations) for label in labels.values() if not label.is_incoming]
    seats, changes = [], {}
    for seat in present.seats:
        counts = sorted((each.get(seat.slot, 0) for each in said), reverse=True)
        own = {url: label for url, label in labels.items() if label.slot == seat.slot}
        seat, change = _replaced(seat, min(counts[:witnesses], default=0), own)
        seats.append(seat)
        if change := change or present.change_of(seat.slot):
            changes[seat.slot] = change
    return replace(
        present,
        # Labels led where a loss had undone a change.
        number=max(present.number, newest.number),
        next_slot=max(present.next_slot, newest.next_slot),
        seats=tuple(seats),
        changes=tuple(changes.values()),
        public_key=public_key,
        signed_since=min(label.signed_since for label in labels.values()) if public_key else 0,
    )


def _replaced(
    seat: Seat, incarnation: int, labels: Mapping[str, EarlierLabel]
) -> tuple[Seat, Change | None]:
    """`labels` are those of its slot."""
    seat, change = replace(seat, incarnation=incarnation, attempts=incarnation), None
    current = {
        u: x for u, x in labels.items() if x.incarnation == incarnation and not x.is_incoming
    }
    if incarnation:
        # If its own label is out of sight, it may be at any stage.
        seat = replace(seat, blind_through=MAX_TERM)
    for url, label in current.items():
        if arrival := label.arrival:
            seat = replace(seat, replaces=arrival.replaces, blind_through=arrival.blind_through)
            if arrival.stage == "rebuilding":
                change = Change("replace", "rebuilding", seat.slot, incarnation, public_place(url))
        elif incarnation:
            seat = replace(seat, blind_through=0)
    for url, label in labels.items():
        if label.stage == "copying" and label.incarnation >= incarnation + bool(current):
            # Two places could be begun under one incarnation, so this gets a new one.
            attempt = min(MAX_INCARNATION, max(label.incarnation, incarnation) + 1)
            seat = replace(seat, attempts=attempt)
            change = Change("replace", "copying", seat.slot, attempt, public_place(url))
    return seat, change


def _require_one_history(labels: Mapping[str, EarlierLabel]) -> None:
    """Two groups may each have finished a replacement of which the other never heard."""

    def side_of(arrived: EarlierLabel) -> list[str]:
        counts = {url: dict(each.incarnations).get(arrived.slot, 0) for url, each in labels.items()}
        return [url for url, count in counts.items() if count >= arrived.incarnation]

    sides = {
        url: side_of(label)
        for url, label in labels.items()
        if label.arrival and label.stage == "done" and label.arrival.blind_through < MAX_TERM
    }
    for one, other in combinations(sides, 2):
        if one not in sides[other] and other not in sides[one]:
            raise Split(sides[one], sides[other])
