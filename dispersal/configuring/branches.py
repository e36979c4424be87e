"""Telling the disks of one history from those of another.

Each writer begins with a configuration of its own. So two copies of a volume part at their first
writers, just as two sides of a forced replacement do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.base.configuration import Configuration
from dispersal.fragments.fragment import term_of


class Split(StrewfsError):
    def __init__(self, one: Sequence[str], other: Sequence[str]) -> None:
        super().__init__(
            "this volume has been split: two groups of its backends have gone on apart, as copies "
            "or through `replace`, and each may hold files that the other lacks. "
            f"One is: {' '.join(one)}; the other: {' '.join(other)}. Erase nothing. Attach each "
            "group, with the other disks of its side, under a name of its own. Copy what you need "
            "from one to the other, and go on with that one"
        )
        self.sides = (one, other)


@dataclass(frozen=True, slots=True)
class Holding:
    """How far one disk has got."""

    slot: int
    incarnation: int
    configuration: Configuration
    # The newest commit that it shows to have been acknowledged; 0 if none, or not looked for.
    acknowledged: int = 0


@safeguard("branches-told-apart")
def leads_to(holding: Holding, later: Configuration) -> bool:
    """Whether the disk holds nothing but what the history of `later` has passed through."""
    held, name = holding.configuration, (holding.slot, holding.incarnation)
    if (bases := later.bases_since(held)) is None:
        return False
    if any(move[:2] == name and held.number < move[2] for move in later.moves):
        return False
    # Its writer may have gone on, on this side alone, after the other side's had begun.
    is_its_writers = held.is_converted or term_of(holding.acknowledged) == held.writer_term
    return not (bases and is_its_writers and holding.acknowledged > bases[0])


def choose(holdings: Mapping[str, Holding]) -> Configuration:
    """The newest of the branch with the most disks. Raises Split unless the others have too few.

    So fewer than k backends cannot stop a volume by showing another branch.
    """
    tips = {each.configuration.digest: each.configuration for each in holdings.values()}
    sides = {
        digest: {url for url, each in holdings.items() if leads_to(each, tip)}
        for digest, tip in tips.items()
    }
    ends = [d for d, side in sides.items() if not any(side < other for other in sides.values())]
    # A place that never got its slot has nothing of its own, and so makes no branch by itself.
    served = {
        url
        for url, each in holdings.items()
        if not each.configuration.is_filling(each.slot, each.incarnation)
    }
    best, *rivals = sorted(
        ends, key=lambda d: (len(sides[d] & served), tips[d].number), reverse=True
    )
    for rival in (each for each in rivals if (sides[each] & served) - sides[best]):
        ours, theirs = (sides[best] & served) - sides[rival], (sides[rival] & served) - sides[best]
        # A replacement that was forced on stale disks must not outvote those that have the data.
        is_stale = tips[best].last_change == tips[best].number != 0
        is_stale = is_stale and tips[best].writer_term < tips[rival].writer_term
        if is_stale or len(theirs) >= min(len(ours), tips[rival].backends_needed):
            raise Split(sorted(sides[best]), sorted(sides[rival]))
    return tips[best]
