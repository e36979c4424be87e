"""One stripe's secrets: its cipher, its code, the blinding of its parity and its key shares.

`keyless` is algorithm 2 of "Secure and Reliable Distributed Storage Without Secret Keys";
`key` is section 4.2 of "Store, Forget, and Check".
"""

from collections.abc import Callable, Iterable

import msgspec
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from backends import buffers
from backends.protocol import Buffer
from dispersal.algebra import codes
from dispersal.base import keys
from dispersal.base.envelope import Malformed
from dispersal.base.layout import MAX_FRAGMENTS, Layout
from dispersal.fragments.fragment import SHARE_BYTES, Header, Stripe

_BLOCK_BYTES = 16


class KeyedStripe(msgspec.Struct, frozen=True, array_like=True):
    """A stripe as the catalog knows it."""

    stripe: Stripe
    # Where the key is split among the fragments, the first shares, which fix it and the rest.
    secret: bytes = b""


def new_secret(layout: Layout, random: Callable[[int], bytes], is_catalog: bool = False) -> bytes:
    """The catalog holds the signing key, so it is ciphered in every mode."""
    is_split = layout.secrecy == "keyless" or (is_catalog and layout.secrecy != "key")
    return random(layout.needed * SHARE_BYTES) if is_split else b""


def share_code(layout: Layout) -> codes.Code:
    """The key is the one coordinate of the codeword that no backend can be given."""
    return codes.reed_solomon(layout.needed, MAX_FRAGMENTS + 1 - layout.needed)


class Coder:
    """`master` is the volume's master key in `key` mode, and empty otherwise."""

    def __init__(self, keyed: KeyedStripe, master: bytes) -> None:
        self.stripe = stripe = keyed.stripe
        layout = stripe.layout
        stripe.check()
        self._shares = [bytes(SHARE_BYTES)] * MAX_FRAGMENTS
        self._key = self._blinding_key = b""
        if layout.secrecy == "key":
            if not master:
                raise Malformed(f"stripe {stripe.id:x} needs a key that this volume does not have")
            self._key = keys.derive(master, "stripe", stripe.salt)
            self._blinding_key = keys.derive(master, "blinding", stripe.salt)
            self.code = codes.secret(layout.k, layout.m, keys.derive(master, "code", stripe.salt))
            return
        self.code = layout.code()
        if layout.secrecy == "keyless" or keyed.secret:
            if len(keyed.secret) != layout.needed * SHARE_BYTES:
                raise Malformed(f"the key shares of stripe {stripe.id:x} have the wrong length")
            starts = range(0, len(keyed.secret), SHARE_BYTES)
            shares = [keyed.secret[at : at + SHARE_BYTES] for at in starts]
            *self._shares, self._key = map(bytes, share_code(layout).encode(shares))

    @property
    def is_ciphered(self) -> bool:
        return bool(self._key)

    def header(self, index: int) -> Header:
        """Exactly what fragment `index` must say."""
        return Header(self.stripe, index, self._shares[index])

    def crypt(self, offset: int, parts: Iterable[Buffer], length: int) -> memoryview:
        """Encrypt or decrypt consecutive `parts`, `length` bytes in all, found at `offset`.

        The result is aligned for a backend to write as a payload.
        """
        # Some versions of the cipher insist on a spare block at the end of their output.
        out = buffers.aligned(length + _BLOCK_BYTES, self.stripe.payload_offset)
        stream = _keystream(self._key, 0, offset) if self._key else None
        done = 0
        for part in parts:
            if stream is None:
                out[done : done + len(part)] = part
            else:
                stream.update_into(part, out[done:])
            done += len(part)
        return out[:done]

    def is_blinded(self, index: int) -> bool:
        return bool(self._blinding_key) and index >= self.stripe.layout.k

    def blind(self, index: int, offset: int, data: Buffer) -> Buffer:
        """Between stored payload and a share of `code`, either way. Zeros give the keystream."""
        if not self.is_blinded(index):
            return data
        return _keystream(self._blinding_key, index, offset).update(data)


def _keystream(key: bytes, lane: int, offset: int) -> CipherContext:
    counter = (lane << 64 | offset // _BLOCK_BYTES).to_bytes(_BLOCK_BYTES, "big")
    stream = Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor()
    stream.update(bytes(offset % _BLOCK_BYTES))
    return stream
