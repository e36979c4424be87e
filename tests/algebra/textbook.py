"""docs/algebra.md done slowly and plainly, sharing no code with the product."""

import hashlib
from functools import cache

ALPHA = 0x100
# x^16 + x^3 + x + 6, lowest power first.
MODULUS = [6, 1, 0, 1, *[0] * 12, 1]


@cache
def times(a, b):
    total = 0
    while b:
        total ^= a * (b & 1)
        a = a << 1 ^ 0x11D * (a >> 7)
        b >>= 1
    return total


def xor(a, b):
    return bytes(x ^ y for x, y in zip(a, b, strict=True))


def product(matrix, sources):
    totals = []
    for row in matrix:
        total = bytes(len(sources[0]))
        for factor, source in zip(row, sources, strict=True):
            total = xor(total, [times(factor, byte) for byte in source])
        totals.append(total)
    return totals


def rank(vectors):
    vectors, count = [list(vector) for vector in vectors], 0
    while vectors:
        pivot = vectors.pop()
        if any(pivot):
            count += 1
            at = next(i for i, value in enumerate(pivot) if value)
            vectors = [
                [times(a, pivot[at]) ^ times(b, v[at]) for a, b in zip(v, pivot, strict=True)]
                for v in vectors
            ]
    return count


def symbol_times(a, b):
    (a1, a0), (b1, b0) = divmod(a, 256), divmod(b, 256)
    top = times(a1, b1)
    return times(a0, b0) ^ times(top, 34) | (times(a0, b1) ^ times(a1, b0) ^ top) << 8


def signature(data):
    symbols = [int.from_bytes(data[at : at + 2], "little") for at in range(0, len(data), 2)]
    out, point = b"", 1
    for _ in range(8):
        point, total = symbol_times(point, ALPHA), 0
        for symbol in reversed(symbols):
            total = symbol_times(total, point) ^ symbol
        out += total.to_bytes(2, "little")
    return out


def element_times(a, b):
    wide = [0] * 31
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            wide[i + j] ^= times(x, y)
    for shift in reversed(range(15)):
        top = wide[shift + 16]
        for j, term in enumerate(MODULUS):
            wide[shift + j] ^= times(top, term)
    return bytes(wide[:16])


def points(seed):
    stream = hashlib.shake_256(b"strewfs fingerprint" + seed).digest(32)
    return stream[:16], stream[16:]


def fingerprint(point, data):
    # Multiplying by the point is linear, so it is tabulated for each byte of the other factor.
    units = [element_times(point, bytes(i) + b"\1") for i in range(16)]
    tables = [[int.from_bytes(product([[b]], [u])[0]) for b in range(256)] for u in units]
    total = bytes(16)
    for byte in reversed(data):
        value = byte << 120
        for table, coefficient in zip(tables, total, strict=True):
            value ^= table[coefficient]
        total = value.to_bytes(16)
    return total


def fold(point, elements):
    total, power = bytes(16), point
    for element in elements:
        total, power = xor(total, element_times(element, power)), element_times(power, point)
    return total
