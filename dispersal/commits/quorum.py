"""Whether an unreadable commit may have been acknowledged. No I/O: sightings in, a verdict out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dispersal.fragments.fragment import term_of

# Indirect evidence counts only from this many backends, or any one could stop all writing.
WITNESSES = 2


@dataclass(frozen=True, slots=True)
class Sighting:
    commit_id: int
    # Backends that list a fragment of it, sound or not.
    present: int
    # Backends that should hold one and could not tell us.
    unknown: int
    quorum: int

    @property
    def may_be_acknowledged(self) -> bool:
        return self.present + self.unknown >= self.quorum


def first_in_doubt(skipped: Sequence[Sighting]) -> Sighting | None:
    """Of the unreadable commits above the head, newest first, one that must not just be dropped."""
    continued: set[int] = set()
    for sighting in skipped:
        term = term_of(sighting.commit_id)
        # A writer starts a commit only when its last one has been acknowledged.
        if sighting.may_be_acknowledged or term in continued:
            return sighting
        if sighting.present >= WITNESSES:
            continued.add(term)
    return None


def corroborated(by_backend: Iterable[int]) -> int:
    """The highest value that does not rest on one backend's word."""
    ordered = sorted(by_backend, reverse=True)
    # Where only one backend answers, the volume rests on its word anyway.
    return ordered[:WITNESSES][-1] if ordered else 0


def acknowledged_floor(newest_by_backend: Iterable[int]) -> int:
    """The newest commit that the backends' leases show to have been acknowledged."""
    return corroborated(newest_by_backend)
