"""The codes in use: zfec's Reed-Solomon, the secret codes of "Store, Forget, and Check", and the
codes for algorithm 1 of "Secure and Reliable Distributed Storage Without Secret Keys"."""

import hashlib
from functools import cache, lru_cache, reduce
from itertools import combinations

from dispersal.algebra.decoders import ReedSolomonDecoder, SyndromeDecoder
from dispersal.algebra.field import EXP, LOG, Span, add_scaled, unit
from dispersal.algebra.linear import Code, TooFewShares

__all__ = ["BINARY_CODES", "Code", "TooFewShares", "binary", "ramp", "reed_solomon", "secret"]

SEED_BYTES = 32
_ZFEC_POINTS = b"\0" + EXP

# Generator matrices by length, dimension and distance. Position 0 is the data itself.
_GENERATORS = {
    "7,3,4": ("1001011", "0101110", "0010111"),
    "7,4,3": ("1000110", "0100101", "0010011", "0001111"),
    "8,4,4": ("10010110", "01010101", "00110011", "00001111"),
    "15,5,7": (
        "100001010011011",
        "010001111010110",
        "001000111101011",
        "000101001101110",
        "000010100110111",
    ),
}

# Name to (k, t, width).
BINARY_CODES = {name: (1, len(rows) - 1, len(rows[0]) - 1) for name, rows in _GENERATORS.items()}


def _check_sizes(k: int, t: int, width: int) -> None:
    if k < 1 or t < 0 or not k + t <= width <= len(_ZFEC_POINTS) - k:
        raise ValueError(f"no code over GF(2^8) turns {k}+{t} columns into {width} shares")


def _systematic_rows(points: bytes, scales: bytes, dimension: int) -> tuple[bytes, ...]:
    """Where share i is scales[i] * f(points[i]): each share in terms of the first `dimension`.

    By Lagrange's formula the rows after the identity are a scaled Cauchy matrix.
    """
    base = points[:dimension]
    logs = [
        LOG[scale] + sum(LOG[point ^ other] for other in base if other != point)
        for point, scale in zip(points, scales, strict=True)
    ]
    parity = (
        bytes(EXP[(logs[i] - logs[j] - LOG[points[i] ^ base[j]]) % 255] for j in range(dimension))
        for i in range(dimension, len(points))
    )
    return (*(unit(index, dimension) for index in range(dimension)), *parity)


def _systematic_code(points: bytes, scales: bytes, k: int) -> Code:
    rows = _systematic_rows(points, scales, k)
    return Code(rows, k, 0, k, 0, ReedSolomonDecoder(points, scales, k))


@lru_cache(maxsize=1024)
def reed_solomon(k: int, m: int) -> Code:
    _check_sizes(k, 0, k + m)
    return _systematic_code(_ZFEC_POINTS[: k + m], b"\1" * (k + m), k)


@lru_cache(maxsize=1024)
def secret(k: int, m: int, seed: bytes) -> Code:
    """A systematic MDS code that only the seed's holder knows. A larger m only adds rows."""
    _check_sizes(k, 0, k + m)
    if len(seed) != SEED_BYTES:
        raise ValueError(f"the seed of a secret code has {SEED_BYTES} bytes")
    stream = hashlib.shake_256(b"strewfs secret code" + seed).digest(8 * (k + m))
    unused, points, scales = bytearray(range(256)), bytearray(), bytearray()
    for at in range(0, len(stream), 8):
        draw, scale = divmod(int.from_bytes(stream[at : at + 8], "little"), 255)
        points.append(unused.pop(draw % len(unused)))
        scales.append(scale + 1)
    return _systematic_code(bytes(points), bytes(scales), k)


@lru_cache(maxsize=1024)
def ramp(k: int, t: int, width: int) -> Code:
    """zfec's code over data and random columns, less the k shares that are the data."""
    _check_sizes(k, t, width)
    points, scales = _ZFEC_POINTS[: k + width], b"\1" * (k + width)
    rows = _systematic_rows(points, scales, k + t)[k:]
    return Code(rows, k, t, k + t, t, ReedSolomonDecoder(points[k:], scales[k:], k + t))


def _least_weight(basis: tuple[bytes, ...]) -> int:
    subsets = (some for count in range(len(basis)) for some in combinations(basis, count + 1))
    words = (reduce(lambda total, word: add_scaled(total, 1, word), some) for some in subsets)
    return min(map(sum, words))


@cache
def binary(k: int, t: int, width: int) -> Code:
    name = next((name for name, sizes in BINARY_CODES.items() if sizes == (k, t, width)), None)
    if name is None:
        offered = "; ".join(
            f"{name} on {sizes[2]} backends" for name, sizes in BINARY_CODES.items()
        )
        raise ValueError(
            f"no binary code has k={k} and t={t} on {width} backends; use one of: {offered}"
        )
    generator = tuple(bytes(map(int, row)) for row in _GENERATORS[name])
    positions = tuple(map(bytes, zip(*generator, strict=True)))
    distance, dual_distance = _least_weight(generator), _least_weight(Span(positions).relations)
    # Theorem 1 of the paper.
    spare, hidden = distance - k - 1, dual_distance - k - 1
    return Code(positions[k:], k, t, width - spare, hidden, SyndromeDecoder(positions, k, distance))
