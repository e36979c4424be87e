"""A record is the part of a stripe that proves itself: a commit, or a checkpoint's manifest."""

import hmac
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import msgspec
import zstandard
from blake3 import blake3

from backends.protocol import Buffer
from dispersal.base import keys
from dispersal.base.envelope import Malformed
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.fragment import Stripe
from dispersal.stripes.read import StripeReader
from dispersal.stripes.salvage import salvage

T = TypeVar("T")

MAX_RECORD_BYTES = 1 << 30
_NONCE_BYTES = 16
_SEAL_BYTES = 16


def pack(value: msgspec.Struct, random: Callable[[int], bytes]) -> bytes:
    """The body to seal. Its nonce keeps a backend that guesses the rest from resealing it."""
    return random(_NONCE_BYTES) + zstandard.compress(msgspec.msgpack.encode(value), 1)


def sealed_length(body: bytes) -> int:
    return len(body) + _SEAL_BYTES


def attach(
    keyed: KeyedStripe, offset: int, body: bytes, master: bytes
) -> tuple[KeyedStripe, bytes]:
    """The stripe that points at the record, and the bytes that go at `offset`."""
    seal = _seal(keyed.stripe, body, master)
    stripe = msgspec.structs.replace(
        keyed.stripe,
        record_offset=offset,
        record_bytes=sealed_length(body),
        seal=_public(keyed.stripe, seal),
    )
    return KeyedStripe(stripe, keyed.secret), body + seal


def is_sealed(stripe: Stripe, master: bytes, record: Buffer) -> bool:
    seal = _seal(stripe, record[:-_SEAL_BYTES], master)
    return hmac.compare_digest(seal, record[-_SEAL_BYTES:]) and stripe.seal == _public(stripe, seal)


def read(reader: StripeReader, keyed: KeyedStripe, kind: type[T]) -> T | None:
    """None if it cannot be recovered."""
    stripe, master = keyed.stripe, reader.backend_set.master
    coder, accept = Coder(keyed, master), partial(is_sealed, stripe, master)
    if stripe.record_bytes <= _NONCE_BYTES + _SEAL_BYTES:
        return None
    record = reader.read(coder, stripe.record_offset, stripe.record_bytes)
    if record is None or not accept(record):
        record = salvage(reader, coder, stripe.record_offset, stripe.record_bytes, accept)
    return None if record is None else parse(record[:-_SEAL_BYTES], kind)


def parse(body: Buffer, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(inflate(body[_NONCE_BYTES:], MAX_RECORD_BYTES), type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(f"a sealed record makes no sense ({error})") from None


def inflate(frame: Buffer, limit_bytes: int) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(bytes(frame[:18])) <= limit_bytes:
            raise Malformed("compressed data claims an impossible size")
        return zstandard.decompress(frame)
    except zstandard.ZstdError as error:
        raise Malformed(f"compressed data is damaged ({error})") from None


def _seal(stripe: Stripe, body: Buffer, master: bytes) -> bytes:
    hasher = blake3(key=keys.derive(master, "record") if master else bytes(keys.KEY_BYTES))
    hasher.update(stripe.volume + stripe.id.to_bytes(8, "little") + stripe.salt)
    return hasher.update(body).digest(_SEAL_BYTES)


def _public(stripe: Stripe, seal: bytes) -> bytes:
    # Under perfect secrecy a header may hold nothing that depends on the plaintext.
    return bytes(_SEAL_BYTES) if stripe.layout.secrecy == "perfect" else seal
