"""How much a node tells an audit token about one fragment, in all its life."""

from dispersal.algebra.fingerprint import FINGERPRINT_BYTES

# The answers about a fragment add up to at most one part in this many of its payload.
REVEALED_ONE_IN = 16


def allowed_answers(payload_bytes: int) -> int:
    return payload_bytes // (REVEALED_ONE_IN * FINGERPRINT_BYTES)
