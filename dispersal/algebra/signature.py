"""The n-symbol signature of Litwin and Schwarz, "Algebraic Signatures for Scalable Distributed
Data Structures" (section 4), with n = 8 over GF(2^16). Anyone can craft a collision."""

from collections.abc import Iterable, Sequence

from backends.protocol import Buffer
from dispersal.algebra.kernel import engine

SIGNATURE_BYTES = 16
SYMBOL_BYTES = 2


def signature(data: Buffer) -> bytes:
    """An odd length is padded with a zero. Trailing zeros do not change the result."""
    return engine().signature(data)


def signatures(data: Buffer, cell_bytes: int) -> bytes:
    """The signature of each cell, concatenated. The last cell may be short."""
    return engine().signatures(data, cell_bytes)


def signature_each(buffers: Sequence[Buffer]) -> list[bytes]:
    joined = engine().signature_each(buffers)
    return [joined[at : at + SIGNATURE_BYTES] for at in range(0, len(joined), SIGNATURE_BYTES)]


def combine(parts: Iterable[tuple[int, bytes]]) -> bytes:
    """The signature of a whole, from the even byte offset and the signature of each part."""
    return engine().combine(parts)


def concatenate(left_sig: bytes, left_bytes: int, right_sig: bytes) -> bytes:
    """`left_bytes` must be even: an odd shift would cut the right side's symbols in two."""
    return combine(((0, left_sig), (left_bytes, right_sig)))


def strided(data: Buffer, offset: int, count: int, stride: int) -> bytes:
    """The signature of symbols offset, offset + stride, ...; those past the end are zero."""
    return signature(symbols_of(data, offset, count, stride))


def symbols_of(data: Buffer, offset: int, count: int, stride: int) -> bytes:
    """The symbols offset, offset + stride, ..., as far as `data` goes."""
    if offset < 0 or count < 0 or stride < 1:
        raise ValueError("offset and count cannot be negative, and a stride is at least 1")
    view = memoryview(data)
    symbol_count = len(view) // SYMBOL_BYTES
    whole, rest = view[: symbol_count * SYMBOL_BYTES], view[symbol_count * SYMBOL_BYTES :]
    chosen = range(offset, offset + count * stride, stride)
    picked = whole.cast("H")[offset : chosen.stop : stride].tobytes()
    return picked + rest if symbol_count in chosen else picked


def scan(data: Buffer, pattern_bytes: int, sig: bytes) -> list[int]:
    """Every byte offset whose window has the signature. Matches are candidates to confirm."""
    if pattern_bytes > len(data):
        return []
    marks = engine().scan(data, pattern_bytes, sig)
    offsets, offset = [], -1
    while (offset := marks.find(1, offset + 1)) >= 0:
        offsets.append(offset)
    return offsets
