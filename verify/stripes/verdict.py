"""What a look at one stripe found."""

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from backends.protocol import Buffer
from dispersal.fragments.fragment import Stripe
from verify.fragments.fault import Fault


class Doubt(enum.StrEnum):
    """Something is wrong that is not proven against any fragment."""

    # A first look can only say what raised the doubt.
    BY_SIGNATURES = "its signatures"
    BY_SAMPLE = "its sampled cells"
    BY_CHALLENGE = "the answers to a challenge"
    NOTED = "an earlier read or check"
    # An examination says what it could not settle.
    INCOHERENT = "has fragments that disagree, and nothing says which of them is wrong"
    UNDECODABLE = "has fragments that agree on bytes that fail their digests"


class Agreement(enum.Enum):
    """What nodes with peers say that they agreed on."""

    NOT_ASKED = enum.auto()
    CONFIRMED = enum.auto()
    NONE = enum.auto()
    ON_OTHER_BYTES = enum.auto()


@dataclass(frozen=True, slots=True)
class Verdict:
    stripe: Stripe
    # By index, the fragments found bad, and those that were not seen, with the reason.
    faults: Mapping[int, Fault] = field(default_factory=dict)
    away: Mapping[int, Fault] = field(default_factory=dict)
    doubt: Doubt | None = None
    # Whom the signatures or the answers to a challenge point at. That is no proof.
    accused: frozenset[int] = frozenset()
    # The fragments that gave a fresh, right answer, and how much of each one's payload it covered.
    covered: frozenset[int] = frozenset()
    covered_bytes: int = 0
    # The faults that rest on a node's word alone.
    declared: frozenset[int] = frozenset()
    # Where there is a doubt: by index, whether what was answered is right for a given payload.
    answers: Mapping[int, Callable[[Buffer], bool]] = field(default_factory=dict)
    # Backends that answered wrongly, whatever they hold. None stands for one that cannot be named.
    wrong_answers: frozenset[int | None] = frozenset()
    # Bad at the first look and sound at the second, while another process may have repaired it.
    recovered: frozenset[int] = frozenset()
    # Only an examination, which reads the whole stripe, fills in the rest.
    examined: bool = False
    lost_pages: tuple[int, ...] = ()
    lost_catalog: bool = False
    agreement: Agreement = Agreement.NOT_ASKED
    repaired: frozenset[int] = frozenset()
    # By index, more about a fault: how it was found, or why it could not be repaired.
    remarks: Mapping[int, str] = field(default_factory=dict)

    @property
    def margin(self) -> int:
        """How many more fragments the stripe survives losing, as far as anything is known."""
        offline = {index for index, reason in self.away.items() if not reason.is_excuse}
        unusable = len(self.faults.keys() | offline | self.accused)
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
        in_payload = {Fault.CELL, Fault.LIE, Fault.UNREADABLE}.intersection(self.faults.values())
        return bool(self.doubt or in_payload or self.is_lost) or self.margin < 0

    def remarking(self, remarks: Mapping[int, str]) -> "Verdict":
        joined = {index: self.remarks.get(index, "") + text for index, text in remarks.items()}
        return replace(self, remarks={**self.remarks, **joined})
