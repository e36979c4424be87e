"""The master key of a `key` volume: wrapping it under a passphrase, and deriving from it."""

from collections.abc import Callable
from typing import Annotated

import msgspec
from blake3 import blake3
from cryptography.exceptions import InvalidTag

from backends.protocol import StrewfsError

KEY_BYTES = 32
# 64 MiB and a fifth of a second. Labels may be hostile, so what they can ask for is bounded.
SCRYPT_LOG_COST = 16


class WrongPassphrase(StrewfsError):
    pass


class WrappedKey(msgspec.Struct, frozen=True):
    salt: bytes
    log_cost: Annotated[int, msgspec.Meta(ge=1, le=20)]
    sealed: bytes


def derive(master: bytes, purpose: str, salt: bytes = b"") -> bytes:
    return blake3(purpose.encode() + b"\0" + salt, key=master).digest()


def wrap(master: bytes, passphrase: bytes, random: Callable[[int], bytes]) -> WrappedKey:
    if not passphrase:
        raise StrewfsError("the passphrase is empty; put one in the key file or type one")
    salt = random(16)
    return WrappedKey(
        salt, SCRYPT_LOG_COST, _crypt(passphrase, salt, SCRYPT_LOG_COST, master, True)
    )


def unwrap(wrapped: WrappedKey, passphrase: bytes) -> bytes | None:
    try:
        return _crypt(passphrase, wrapped.salt, wrapped.log_cost, wrapped.sealed, False)
    except InvalidTag:
        return None


def _crypt(passphrase: bytes, salt: bytes, log_cost: int, data: bytes, seal: bool) -> bytes:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

    cipher = AESGCM(Scrypt(salt, KEY_BYTES, n=1 << log_cost, r=8, p=1).derive(passphrase))
    # Each wrapping has its own salt and so its own key, which makes a fixed nonce safe.
    return (cipher.encrypt if seal else cipher.decrypt)(bytes(12), data, None)
