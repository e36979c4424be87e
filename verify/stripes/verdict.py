"""What a look at one stripe found, and the words for each kind of fault."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dispersal.fragments.fragment import Stripe

MISSING = "is missing"
UNREADABLE = "cannot be read"
EMPTY = "is empty"
TOO_SHORT = "is cut short"
TOO_LONG = "is too long"
BAD_HEADER = "has a damaged header"
TOO_NEW = "was written by a later strewfs"
OTHER_VOLUME = "is a fragment of another volume"
OTHER_STRIPE = "is a fragment of another stripe"
OTHER_INDEX = "is another fragment of its stripe"
BAD_SHARE = "has a wrong key share"
BAD_TABLE = "has a damaged cell table"
BAD_CELL = "has a cell that does not match its table"
LIE = "is consistent in itself but not with its stripe"

INCOHERENT = "has fragments that disagree, and nothing says which of them is wrong"
UNDECODABLE = "has fragments that agree on bytes that fail their digests"


@dataclass(frozen=True, slots=True)
class Verdict:
    stripe: Stripe
    # By index, the fragments proven bad.
    faults: Mapping[int, str] = field(default_factory=dict)
    # The fragments whose backends were not asked or did not answer.
    away: frozenset[int] = frozenset()
    # Something is wrong that is not proven against any fragment.
    doubt: str = ""
    # Whom the signatures or the answers to a challenge point at. That is no proof.
    accused: frozenset[int] = frozenset()
    # Payload that was checked afresh.
    checked_bytes: int = 0
    # Only an examination, which reads the whole stripe, fills in the rest.
    examined: bool = False
    lost_pages: tuple[int, ...] = ()
    lost_catalog: bool = False
    repaired: frozenset[int] = frozenset()
    # By index, why a fragment that was rebuilt could not be stored.
    obstacles: Mapping[int, str] = field(default_factory=dict)

    @property
    def margin(self) -> int:
        """How many more fragments the stripe is sure to survive losing."""
        unusable = len(self.faults.keys() | self.away | self.accused)
        return self.stripe.layout.spare - unusable - bool(self.doubt and not self.accused)

    @property
    def is_lost(self) -> bool:
        return bool(self.lost_pages or self.lost_catalog)

    @property
    def is_suspect(self) -> bool:
        return bool(self.faults or self.doubt or self.is_lost) or self.margin < 0

    @property
    def needs_examining(self) -> bool:
        """Whether headers and tables alone can neither confirm it nor say what it costs."""
        in_payload = {BAD_CELL, LIE, UNREADABLE}.intersection(self.faults.values())
        return bool(self.doubt or in_payload or self.is_lost) or self.margin < 0
