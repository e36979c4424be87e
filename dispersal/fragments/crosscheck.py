"""The fingerprinted cross-checksum of Hendricks, Ganger and Reiter, "Verifying Distributed
Erasure-Coded Data" (definitions 3.2 and 3.3): a hash of every payload, then k fingerprints."""

from collections.abc import Sequence

import msgspec
from blake3 import blake3

from backends.protocol import Buffer
from dispersal.algebra.fingerprint import FINGERPRINT_BYTES, Fingerprinter
from dispersal.base.layout import Layout
from dispersal.fragments.fragment import Stripe

_HASH_BYTES = 32


def has_cross_checksum(layout: Layout) -> bool:
    """Not where the code is secret, nor where it would tell one backend of the other shares."""
    return layout.secrecy in ("none", "keyless")


def cross_checksum(stripe: Stripe, payloads: Sequence[Buffer]) -> bytes:
    """The proof that goes with each fragment, from all of the stripe's payloads in order."""
    if not has_cross_checksum(stripe.layout):
        return b""
    if len(payloads) != stripe.layout.width:
        raise ValueError(f"a {stripe.layout} stripe does not have {len(payloads)} payloads")
    hashes = b"".join(blake3(payload).digest() for payload in payloads)
    fingerprinter = Fingerprinter(stripe_digest(stripe, hashes))
    return hashes + b"".join(map(fingerprinter.of, payloads[: stripe.layout.k]))


def is_consistent(stripe: Stripe, index: int, payload: Buffer, proof: bytes) -> bool:
    """All payloads that are consistent with one proof lie on one codeword (theorem 3.4)."""
    layout = stripe.layout
    middle = layout.width * _HASH_BYTES
    if (
        not has_cross_checksum(layout)
        or not 0 <= index < layout.width
        or len(proof) != middle + layout.k * FINGERPRINT_BYTES
        or len(payload) != stripe.payload_bytes
        or blake3(payload).digest() != proof[index * _HASH_BYTES : (index + 1) * _HASH_BYTES]
    ):
        return False
    starts = range(middle, len(proof), FINGERPRINT_BYTES)
    codeword = layout.code().encode([proof[at : at + FINGERPRINT_BYTES] for at in starts])
    # The point follows from the hashes, so the writer fixed every payload before knowing it.
    return Fingerprinter(stripe_digest(stripe, proof[:middle])).of(payload) == codeword[index]


def stripe_digest(stripe: Stripe, proof: bytes) -> bytes:
    """Binds a proof, or its hashes, to the stripe's description."""
    return blake3(b"strewfs cross-checksum" + msgspec.msgpack.encode([stripe, proof])).digest()
