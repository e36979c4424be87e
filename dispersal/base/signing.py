"""The volume's Ed25519 key, which signs labels and commits, and the id that is bound to it."""

from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from backends.safeguard import safeguard

PUBLIC_KEY_BYTES = 32
_BOUND_BYTES = 12


class SigningKey:
    def __init__(self, seed: bytes) -> None:
        self._private = Ed25519PrivateKey.from_private_bytes(seed)
        self.public = self._private.public_key().public_bytes_raw()

    def sign(self, purpose: str, digest: bytes) -> bytes:
        return self._private.sign(_message(purpose, digest))


@safeguard("any-signature")
def is_signed(public_key: bytes, purpose: str, digest: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, _message(purpose, digest))
    except (InvalidSignature, ValueError):
        return False
    return True


def volume_id(public_key: bytes) -> bytes:
    return _marked(blake3(b"strewfs volume\0" + public_key).digest(_BOUND_BYTES))


def is_bound_to_key(volume: bytes) -> bool:
    """False for the random ids of format 1. The id itself tells, so no backend can deny it."""
    return volume == _marked(volume[:_BOUND_BYTES])


def _marked(start: bytes) -> bytes:
    return start + blake3(b"strewfs id\0" + start).digest(16 - _BOUND_BYTES)


def _message(purpose: str, digest: bytes) -> bytes:
    return f"strewfs {purpose}\0".encode() + digest
