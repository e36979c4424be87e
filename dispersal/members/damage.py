"""Fragments known to be missing or bad, as reads, writes and listings come across them."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dispersal.fragments.fragment import Stripe


class Finding(NamedTuple):
    """Damage as another process has noted it."""

    stripe_id: int
    indices: tuple[int, ...]
    lost: bool


class Damage:
    """Reads avoid what is noted here, and the scrubber heals it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # Guards changes to the three below.
        self._indices: dict[int, frozenset[int]] = {}
        self._stripes: dict[int, Stripe] = {}
        self._lost: set[int] = set()

    def note(self, stripe: Stripe, indices: Iterable[int], *, lost: bool = False) -> None:
        """`lost` says that a page of the stripe could not be recovered."""
        with self._lock:
            if (merged := self.of(stripe.id) | frozenset(indices)) or lost:
                self._indices[stripe.id] = merged
                self._stripes[stripe.id] = stripe
            if lost:
                self._lost.add(stripe.id)

    def clear(self, stripe_id: int) -> None:
        with self._lock:
            self._indices.pop(stripe_id, None)
            self._stripes.pop(stripe_id, None)
            self._lost.discard(stripe_id)

    def keep_only(self, exists: Callable[[int], bool]) -> None:
        """A stripe that was freed, or never counted, is not damage."""
        for stripe in self.stripes():
            if not exists(stripe.id):
                self.clear(stripe.id)

    def among(self, exists: Callable[[int], bool]) -> "Damage":
        """A copy, of the stripes that exist."""
        copy = Damage()
        for stripe in self.stripes():
            if exists(stripe.id):
                copy.note(stripe, self.of(stripe.id), lost=stripe.id in self._lost)
        return copy

    def note_finding(self, stripe: Stripe, finding: Finding) -> None:
        indices = [index for index in finding.indices if 0 <= index < stripe.layout.width]
        self.note(stripe, indices, lost=finding.lost)

    def of(self, stripe_id: int) -> frozenset[int]:
        return self._indices.get(stripe_id, frozenset())

    def is_untrustworthy(self, stripe_id: int) -> bool:
        """Its pages must be written again and not skipped, or a restore would restore nothing."""
        stripe = self._stripes.get(stripe_id)
        return stripe is not None and (
            stripe_id in self._lost or len(self.of(stripe_id)) > stripe.layout.spare
        )

    def stripes(self) -> list[Stripe]:
        """The most endangered first."""
        with self._lock:
            return sorted(self._stripes.values(), key=lambda s: s.layout.spare - len(self.of(s.id)))

    def count_by_slot(self) -> Counter[int]:
        return Counter(s.placement[index] for s in self.stripes() for index in self.of(s.id))
