"""The master key of a `key` volume: wrapping it under a passphrase, and deriving from it."""

import codecs
import contextlib
import unicodedata
from collections.abc import Callable
from typing import Annotated, Literal

import msgspec
from blake3 import blake3
from cryptography.exceptions import InvalidTag

from backends.protocol import StrewfsError

KEY_BYTES = 32
# 64 MiB and a fifth of a second. Labels may be hostile, so what they can ask for is bounded.
SCRYPT_LOG_COST = 16
# A key is wrapped under the first. Format 1 took the bytes as they were typed, in any form.
_UNICODE_FORMS: tuple[Literal["NFKC", "NFC", "NFD", "NFKD"], ...] = ("NFKC", "NFC", "NFD", "NFKD")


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
    with contextlib.suppress(UnicodeDecodeError):
        passphrase = unicodedata.normalize(_UNICODE_FORMS[0], passphrase.decode()).encode()
    return WrappedKey(
        salt, SCRYPT_LOG_COST, _crypt(passphrase, salt, SCRYPT_LOG_COST, master, True)
    )


def unwrap(wrapped: WrappedKey, passphrase: bytes) -> bytes | None:
    for spelling in _spellings(passphrase):
        with contextlib.suppress(InvalidTag):
            return _crypt(spelling, wrapped.salt, wrapped.log_cost, wrapped.sealed, False)
    return None


def _spellings(passphrase: bytes) -> list[bytes]:
    """The bytes as given, then the same words as other keyboards and editors encode them."""
    is_utf16 = passphrase.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = passphrase.decode("utf-16" if is_utf16 else "utf-8")
    except UnicodeDecodeError:
        text = passphrase.decode("latin-1")
    line = text.removeprefix("\ufeff").rstrip("\r\n")
    texts = (text, line, line.rstrip())
    forms = [unicodedata.normalize(form, each) for each in texts for form in _UNICODE_FORMS]
    spellings = [passphrase, *(form.encode() for form in forms)]
    with contextlib.suppress(UnicodeEncodeError):
        spellings.append(unicodedata.normalize("NFC", line).encode("latin-1"))
    return list(dict.fromkeys(spellings))


def _crypt(passphrase: bytes, salt: bytes, log_cost: int, data: bytes, seal: bool) -> bytes:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

    cipher = AESGCM(Scrypt(salt, KEY_BYTES, n=1 << log_cost, r=8, p=1).derive(passphrase))
    # Each wrapping has its own salt and so its own key, which makes a fixed nonce safe.
    return (cipher.encrypt if seal else cipher.decrypt)(bytes(12), data, None)
