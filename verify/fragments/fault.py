"""What can be wrong with one fragment, and the words for it."""

import enum

from backends.protocol import BackendError, Denied
from backends.stores import Archived


class Fault(enum.IntEnum):
    # These travel in a node's answers, so their numbers are fixed.
    MISSING = 0
    UNREADABLE = 1
    HEADER = 2
    TOO_NEW = 3
    MISPLACED = 4
    LENGTH = 5
    TABLE = 6
    CELL = 7
    WITHHELD = 8
    # Finer kinds, for whoever knows which header to expect.
    EMPTY = 100
    TOO_SHORT = enum.auto()
    TOO_LONG = enum.auto()
    OTHER_VOLUME = enum.auto()
    OTHER_STRIPE = enum.auto()
    OTHER_INDEX = enum.auto()
    SHARE = enum.auto()
    # Seen only beside the stripe's other fragments.
    LIE = enum.auto()
    WRONG_HEADER = enum.auto()
    WRONG_ANSWER = enum.auto()
    INCOHERENT = enum.auto()
    UNNARROWED = enum.auto()
    # The fragment was not seen, and nothing is known against it.
    UNANSWERED = enum.auto()
    SPARED = enum.auto()
    DENIED = enum.auto()
    ARCHIVED = enum.auto()

    @classmethod
    def of_silence(cls, error: BackendError) -> "Fault":
        """For a request that ended in an error which is not the fragment's doing."""
        if isinstance(error, Denied):
            return cls.DENIED
        return cls.ARCHIVED if isinstance(error, Archived) else cls.UNANSWERED

    @property
    def problem(self) -> str:
        return _PROBLEMS[self]

    @property
    def may_be_declared(self) -> bool:
        """Whether a node may say this of a fragment."""
        return self <= Fault.WITHHELD

    @property
    def is_excuse(self) -> bool:
        """The fragment was not seen for a reason that costs its stripe no redundancy."""
        return self in (Fault.SPARED, Fault.DENIED, Fault.ARCHIVED)


_PROBLEMS = {
    Fault.MISSING: "is missing",
    Fault.UNREADABLE: "cannot be read",
    Fault.HEADER: "has a damaged header",
    Fault.TOO_NEW: "was written by a later strewfs",
    Fault.MISPLACED: "is another fragment under this name",
    Fault.LENGTH: "has the wrong length",
    Fault.TABLE: "has a damaged cell table",
    Fault.CELL: "has a cell that does not match its table",
    Fault.WITHHELD: "is too small for the audit token, or has used up its answers",
    Fault.EMPTY: "is empty",
    Fault.TOO_SHORT: "is cut short",
    Fault.TOO_LONG: "is too long",
    Fault.OTHER_VOLUME: "is a fragment of another volume",
    Fault.OTHER_STRIPE: "is a fragment of another stripe",
    Fault.OTHER_INDEX: "is another fragment of its stripe",
    Fault.SHARE: "has a wrong key share",
    Fault.LIE: "is consistent in itself but not with its stripe",
    Fault.WRONG_HEADER: "has a header or key share that is not its stripe's",
    Fault.WRONG_ANSWER: "answers a challenge wrongly",
    Fault.INCOHERENT: "is not coherent, and the answers cannot say which fragment is wrong",
    Fault.UNNARROWED: "was among stripes that failed a challenge, and its own answer was withheld",
    Fault.UNANSWERED: "was not answered for",
    Fault.SPARED: "was left out of this pass",
    Fault.DENIED: "may not be read",
    Fault.ARCHIVED: "is archived",
}
