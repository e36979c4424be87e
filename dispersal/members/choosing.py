"""Which configuration holds, from what the places say, and where each of them stands. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass

from backends.protocol import StrewfsError
from dispersal.base.configuration import Configuration
from dispersal.configuring import branches, earlier_formats
from dispersal.configuring.branches import Holding, Split
from dispersal.configuring.earlier_formats import EarlierLabel, Settings
from dispersal.members.label import AnyLabel, Identity
from dispersal.members.seating import Standing
from dispersal.members.trust import Trust


@dataclass(frozen=True, slots=True)
class Testimony:
    identities: Mapping[str, Identity]
    trust: Trust
    place_count: int

    def labels(self) -> dict[str, AnyLabel]:
        """Those of the volume that are believed."""
        ours = {u: i.label for u, i in self.identities.items() if i.volume == self.trust.volume}
        return {url: label for url, label in ours.items() if label and self.trust.believes(label)}

    def choose(self, stored: Settings | None) -> Configuration:
        """There must be some label. `stored` is what a catalog of an earlier format says."""
        labels, trust = self.labels(), self.trust
        earlier = {url: each for url, each in labels.items() if isinstance(each, EarlierLabel)}
        said = [label.configuration for label in labels.values()]
        if not trust.knows_key:
            if not (elected := earlier_formats.elected(said, self.place_count)).is_converted:
                return elected
            return earlier_formats.convert(earlier, stored, elected, b"")
        holdings = {url: _holding(self.identities[url], label) for url, label in labels.items()}
        if not (chosen := branches.choose(holdings)).is_converted:
            return chosen
        newest = max((each for each in said if each.is_converted), key=lambda each: each.number)
        return earlier_formats.convert(earlier, stored, newest, trust.public_key)

    def follow(self, present: Configuration, stored: Settings | None) -> Configuration:
        """A process that is at work never goes back, and never changes sides."""
        try:
            chosen = self.choose(stored) if self.labels() else present
        except Split:
            return present
        if not (chosen.is_converted and present.is_converted):
            return chosen if chosen.descends_from(present) else present
        # The label that told of a replacement may have gone out of sight since.
        kept = [(seat, chosen.seat(seat.slot)) for seat in present.seats]
        return present if any(b and b.incarnation < a.incarnation for a, b in kept) else chosen


def standing_of(identity: Identity, trust: Trust, present: Configuration) -> Standing:
    label = identity.label
    if label is None or identity.volume != trust.volume or not trust.believes(label):
        return Standing.UNPROVEN
    if label.configuration.digest == present.digest:
        return Standing.CURRENT
    if branches.leads_to(_holding(identity, label), present):
        return Standing.BEHIND
    if not trust.knows_key:
        return Standing.UNPROVEN
    return Standing.AHEAD if label.configuration.descends_from(present) else Standing.APART


def only_volume(identities: Mapping[str, Identity]) -> bytes:
    owners = {identity.volume: url for url, identity in identities.items()}
    if len(owners) > 1:
        first, second, *_ = owners.values()
        raise StrewfsError(f"{first} and {second} belong to different volumes; name only one's")
    return next(iter(owners), b"")


def _holding(identity: Identity, label: AnyLabel) -> Holding:
    return Holding(label.slot, label.incarnation, label.configuration, identity.acknowledged or 0)
