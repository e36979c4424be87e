"""What a node and its clients agree on: limits, headers, errors and the bodies about objects."""

from typing import Annotated

import msgspec

from backends.protocol import (
    Absent,
    BackendError,
    Denied,
    Exists,
    Full,
    Unreachable,
    Unreadable,
    WrongBackend,
)

MAX_OBJECT_BYTES = 64 << 20
MAX_REQUEST_BYTES = 256 << 10
MAX_LISTED = 50_000
MAX_SEARCHED = 256
MAX_CANDIDATES = 1024
MAX_PATTERN_BYTES = 64 << 10
# A stripe's fragments share the writer's line and arrive far apart. A node waits for its peers, and
# its client for the node, longer by this many times what the upload took.
PEER_LAG = 5

# On every answer, so that no other server's 200 or 404 passes for a node's.
OUTCOME_HEADER = "Strewfs"
DONE = "ok"
SIZE_HEADER = "Strewfs-Size"
PROOF_HEADER = "Strewfs-Proof"
# In a request, the prefix of the label that it is bound to. In every answer, a sign that the node
# heeds that: older nodes do not.
LABEL_HEADER = "Strewfs-Label"
# Tells kinds of "unreachable" apart, beside an outcome that older clients know.
CAUSE_HEADER = "Strewfs-Cause"


class Refused(BackendError):
    """The node will not do this: the request is malformed, or the fragment fails its check."""


class TooLarge(Refused):
    """The request is past one of the node's limits."""


class Unauthorised(Denied):
    """The node does not know the token or the peer."""


class Forbidden(Denied):
    """The token is not good for this route."""


class Busy(Unreachable):
    """The node is serving as many such requests as it will."""


# The outcome and HTTP status of each error, the most specific first.
ERRORS: dict[str, tuple[type[BackendError], int]] = {
    "absent": (Absent, 404),
    "exists": (Exists, 409),
    "full": (Full, 507),
    "unreadable": (Unreadable, 500),
    "unauthorised": (Unauthorised, 401),
    "forbidden": (Forbidden, 403),
    "busy": (Busy, 503),
    "unreachable": (Unreachable, 502),
    "too-large": (TooLarge, 413),
    "refused": (Refused, 400),
    "failed": (BackendError, 500),
}
CAUSES: dict[str, type[Unreachable]] = {"wrong-backend": WrongBackend, "denied": Denied}


class Listing(msgspec.Struct, frozen=True, array_like=True):
    entries: list[tuple[str, Annotated[int, msgspec.Meta(ge=0)]]]
    more: bool


class Search(msgspec.Struct, frozen=True, array_like=True):
    names: Annotated[list[str], msgspec.Meta(max_length=MAX_SEARCHED)]
    pattern_bytes: Annotated[int, msgspec.Meta(ge=1, le=MAX_PATTERN_BYTES)]
    signature: Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]


class Candidates(msgspec.Struct, frozen=True, array_like=True):
    """Where in one fragment's payload a window has the signature, in order."""

    offsets: Annotated[
        list[Annotated[int, msgspec.Meta(ge=0)]], msgspec.Meta(max_length=MAX_CANDIDATES)
    ]
    # False if there were too many, or the fragment is missing or damaged: scan it another way.
    complete: bool
