"""A stripe that is about to be checked, and the backends to ask about it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from dispersal.assembly.volume import Volume
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.fragment import Stripe
from dispersal.members.member import Member
from verify.fragments.fault import Fault


@dataclass(frozen=True, slots=True)
class Subject:
    coder: Coder
    # By index, the backends to ask, and why the others are not asked.
    holders: Mapping[int, Member]
    away: Mapping[int, Fault]
    # The rows to sample.
    rows: Sequence[int] = ()

    @classmethod
    def of(cls, volume: Volume, keyed: KeyedStripe, spared: Collection[Member] = ()) -> "Subject":
        holders, away, by_slot = {}, {}, volume.backend_set.by_slot
        for index, slot in enumerate(keyed.stripe.placement):
            member = by_slot.get(slot)
            if member is None or not member.online:
                away[index] = Fault.DENIED if member and member.is_denied else Fault.UNANSWERED
            elif member in spared:
                away[index] = Fault.SPARED
            else:
                holders[index] = member
        return cls(Coder(keyed, volume.backend_set.master), holders, away)

    @property
    def stripe(self) -> Stripe:
        return self.coder.stripe

    def among(self, indices: Collection[int]) -> "Subject":
        return replace(self, holders={i: m for i, m in self.holders.items() if i in indices})
