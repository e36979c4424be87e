"""Which labels to believe, and what a true one says. No I/O."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base import signing
from dispersal.base.settings import Settings
from dispersal.base.signing import SigningKey
from dispersal.fragments.fragment import MAX_TERM
from dispersal.members.label import Arrival, Label

_is_signed = lru_cache(256)(Label.is_signed)


class NotAuthentic(StrewfsError):
    pass


@dataclass(frozen=True, slots=True)
class Anchor:
    """What this host knows of a volume without asking its backends."""

    volume: bytes
    # Needed only where the id is not bound to the key.
    public_key: bytes = b""

    @property
    def knows_key(self) -> bool:
        return bool(self.public_key) or signing.is_bound_to_key(self.volume)

    @safeguard("label-signature")
    def vouches_for(self, label: Label) -> bool:
        if self.public_key:
            return label.public_key == self.public_key and _is_signed(label)
        return signing.volume_id(label.public_key) == self.volume and _is_signed(label)


def believed(labels: Iterable[Label], anchor: Anchor, master: bytes) -> list[Label]:
    """Those that pass every test that this host can make."""
    return [
        label
        for label in labels
        if (not master or label.is_authentic(master))
        and (not anchor.knows_key or anchor.vouches_for(label))
    ]


def rank_settings(labels: Sequence[Label], anchor: Anchor, place_count: int) -> list[Settings]:
    """What believed labels say, the one to start from first."""
    votes = Counter(label.settings for label in labels)
    if anchor.knows_key:
        return sorted(votes, key=lambda each: each.generation, reverse=True)
    ranked = sorted(votes, key=lambda each: (votes[each], each.generation), reverse=True)
    # Too few backends to read the volume must not be enough to say that it needs fewer.
    stricter = [
        each
        for each in ranked
        if max(votes[ranked[0]], ranked[0].backends_needed) < each.backends_needed < place_count
    ]
    return stricter + [each for each in ranked if each not in stricter]


def incarnations(labels: Sequence[Label], anchor: Anchor, needed: int) -> dict[int, int]:
    """Without a key it takes two labels to say that a slot was replaced, unless the whole volume
    rests on one backend's word: `needed` is how many it takes to read it."""
    said = [dict(label.incarnations) for label in labels if not label.is_copying]
    witnesses = 1 if anchor.knows_key else min(2, needed)
    return {
        slot: sorted((each.get(slot, 0) for each in said), reverse=True)[:witnesses][-1]
        for slot in set[int]().union(*said)
    }


def split_sides(labels: Mapping[str, Label]) -> tuple[list[str], list[str]] | None:
    """Two groups of places that each finished a replacement of which the other never heard.

    With 2k backends or more, each can then have had a quorum of its own, and a history of its own.
    """

    def knows(label: Label, arrived: Label) -> bool:
        return dict(label.incarnations).get(arrived.slot, 0) >= arrived.incarnation

    def may_have_served(arrival: Arrival | None) -> bool:
        """One that was filled in doubt stays blind until a writer claims it."""
        return arrival is not None and arrival.stage == "done" and arrival.blind_through < MAX_TERM

    done = [label for label in labels.values() if may_have_served(label.arrival)]
    for one, other in combinations(done, 2):
        if not (knows(one, other) or knows(other, one)):
            return (
                [url for url, label in labels.items() if knows(label, one)],
                [url for url, label in labels.items() if knows(label, other)],
            )
    return None


@dataclass(frozen=True, slots=True)
class LabelForm:
    """What goes into every label of a volume, besides the settings."""

    version: int = 1
    incarnations: tuple[tuple[int, int], ...] = ()
    signed_since: int = 0
    # None until the catalog has been read, and while labels are not signed yet.
    key: SigningKey | None = None

    def incarnation(self, slot: int) -> int:
        return dict(self.incarnations).get(slot, 0)

    def merged(self, incarnations: dict[int, int]) -> tuple[tuple[int, int], ...]:
        slots = sorted({*incarnations, *dict(self.incarnations)})
        highest = ((slot, max(self.incarnation(slot), incarnations.get(slot, 0))) for slot in slots)
        return tuple((slot, count) for slot, count in highest if count)

    def label(
        self, slot: int, settings: Settings, master: bytes, arrival: Arrival | None = None
    ) -> Label:
        label = Label(
            slot, settings, b"", 2, self.incarnations, arrival, signed_since=self.signed_since
        )
        if self.version == 1:
            return Label.of(slot, settings, master)
        return label.sealed(master, self.key)
