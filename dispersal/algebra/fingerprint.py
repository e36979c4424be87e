"""The evaluation fingerprint of Hendricks, Ganger and Reiter, "Verifying Distributed
Erasure-Coded Data" (theorems 2.4 and 2.7), in a degree-16 extension of the code's field."""

import hashlib
from collections.abc import Sequence

from backends.protocol import Buffer
from dispersal.algebra.kernel import engine

FINGERPRINT_BYTES = 16


class Fingerprinter:
    """One function of the family. It binds only data that was fixed before its seed was known."""

    def __init__(self, seed: bytes) -> None:
        points = hashlib.shake_256(b"strewfs fingerprint" + seed).digest(2 * FINGERPRINT_BYTES)
        self._engine = engine()
        self._tables = self._engine.fingerprint_tables(points[:FINGERPRINT_BYTES])
        self._fold_point = points[FINGERPRINT_BYTES:]

    def of(self, data: Buffer) -> bytes:
        """Trailing zeros do not change the result, so lengths need a check of their own."""
        return self._engine.fingerprint(self._tables, data)

    def fold(self, fingerprints: Sequence[bytes]) -> bytes:
        """One answer for many. It is linear, so codewords of one code fold to a codeword."""
        if any(len(each) != FINGERPRINT_BYTES for each in fingerprints):
            raise ValueError(f"a fingerprint has {FINGERPRINT_BYTES} bytes")
        return self._engine.fold(self._fold_point, b"".join(fingerprints))
