"""Searching a fragment for a pattern known only by its length and signature: Litwin and
Schwarz, "Algebraic Signatures for Scalable Distributed Data Structures"."""

from backends.node.wire import MAX_CANDIDATES, Candidates
from backends.protocol import Backend
from dispersal.algebra import signature
from verify.fragments.checker import Faulty, StoredFragment

# Bounds the matches held at once where every window is one, as in a run of zeros.
_STEP_BYTES = 256 << 10


def scan_fragment(backend: Backend, name: str, pattern_bytes: int, sig: bytes) -> Candidates:
    offsets: list[int] = []
    tail, tail_offset = b"", 0
    try:
        for chunk in StoredFragment(backend, name, fresh=False).chunks():
            for start in range(0, len(chunk), _STEP_BYTES):
                window = tail + chunk[start : start + _STEP_BYTES]
                offsets += (tail_offset + at for at in signature.scan(window, pattern_bytes, sig))
                if len(offsets) > MAX_CANDIDATES:
                    return Candidates(offsets[:MAX_CANDIDATES], False)
                done = max(0, len(window) - pattern_bytes + 1)
                tail, tail_offset = window[done:], tail_offset + done
    except Faulty:
        return Candidates(offsets, False)
    return Candidates(offsets, True)
