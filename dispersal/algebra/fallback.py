"""The kernel's arithmetic in zfec and numpy, for machines where it cannot be compiled."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import zfec
from numpy.typing import NDArray

from backends.protocol import Buffer
from dispersal.algebra import field

Bytes = NDArray[np.uint8]
Symbols = NDArray[np.uint16]

_MAX_VECTORS = 256
_TIMES = np.array([list(field.times(factor)) for factor in range(256)], np.uint8)
_NORM = 34
_ORDER = 65535
_EXPONENTS = np.arange(1, 9)
_DEGREE = 16
_X_TO_THE_DEGREE = bytes([6, 1, 0, 1]).ljust(_DEGREE, b"\0")
_BLOCK_BYTES = 1024
_SCAN_BYTES = 32 * 1024


def _symbol_tables() -> tuple[Symbols, NDArray[np.int64]]:
    powers, low, high, times_norm = [], 1, 0, field.times(_NORM)
    for _ in range(_ORDER):
        powers.append(low | high << 8)
        low, high = times_norm[high], low ^ high
    logarithms = np.zeros(_ORDER + 1, np.int64)
    logarithms[powers] = np.arange(_ORDER)
    return np.array(powers, np.uint16), logarithms


_POWERS, _LOGARITHMS = _symbol_tables()


def selected() -> str:
    return "zfec+numpy"


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _array(data: Buffer) -> Bytes:
    return np.frombuffer(data, np.uint8)


def _target(target: Buffer, others: Sequence[Buffer]) -> Bytes:
    array = _array(target)
    for other in map(_array, others):
        _require(len(other) == len(array), "the buffers differ in length")
        _require(not np.may_share_memory(array, other), "a target overlaps a buffer")
    return array


@lru_cache(maxsize=64)
def _zfec_rows(k: int) -> dict[bytes, int]:
    rows = zfec.Encoder(k, _MAX_VECTORS).encode([field.unit(index, k) for index in range(k)])
    return {bytes(row): index for index, row in enumerate(rows)}


def product(matrix: Sequence[bytes], sources: Sequence[Buffer]) -> list[bytes]:
    k = len(sources)
    fits = 0 < k <= _MAX_VECTORS and len(matrix) <= _MAX_VECTORS
    _require(fits, "a matrix has 1 to 256 columns and at most 256 rows")
    _require(all(len(row) == k for row in matrix), "a row needs one factor for each source")
    blocks = [bytes(source) for source in sources]
    _require(len(set(map(len, blocks))) == 1, "the buffers differ in length")
    numbers = [_zfec_rows(k).get(bytes(row), 0) for row in matrix]
    if matrix and min(numbers) >= k:
        return list(zfec.Encoder(k, max(numbers) + 1).encode(blocks, numbers))
    totals = np.zeros((len(matrix), len(blocks[0])), np.uint8)
    for total, row in zip(totals, matrix, strict=True):
        for factor, block in zip(row, blocks, strict=True):
            if factor:
                total ^= _array(block.translate(field.times(factor)))
    return [total.tobytes() for total in totals]


def multiply(matrix: Sequence[bytes], sources: Sequence[Buffer], targets: Sequence[Buffer]) -> None:
    _require(len(targets) == len(matrix), "a matrix needs one target for each row")
    arrays = [_target(target, [*sources, *targets[:i]]) for i, target in enumerate(targets)]
    for array, result in zip(arrays, product(matrix, sources), strict=True):
        array[:] = _array(result)


def xor_into(target: Buffer, source: Buffer) -> None:
    array = _target(target, [source])
    array ^= _array(source)


def _shifted(symbols: Symbols, exponents: NDArray[np.int64]) -> Symbols:
    return np.where(symbols, _POWERS[(_LOGARITHMS[symbols] + exponents) % _ORDER], np.uint16(0))


def _packed(symbols: Symbols) -> bytes:
    return symbols.astype("<u2").tobytes()


def signature(data: Buffer) -> bytes:
    array, total = _array(data), np.zeros(len(_EXPONENTS), np.uint16)
    # The weights repeat after one period, which bounds the scratch space.
    for start in range(0, len(array), 2 * _ORDER):
        period = array[start : start + 2 * _ORDER].tobytes()
        symbols = np.frombuffer(period + bytes(len(period) % 2), "<u2")
        terms = _shifted(symbols, np.outer(_EXPONENTS, np.arange(len(symbols))))
        total ^= np.bitwise_xor.reduce(terms, axis=1)
    return _packed(total)


def signatures(data: Buffer, cell_bytes: int) -> bytes:
    _require(cell_bytes > 0, "a cell has at least one byte")
    view = _array(data).data
    return signature_each([view[at : at + cell_bytes] for at in range(0, len(view), cell_bytes)])


def signature_each(buffers: Sequence[Buffer]) -> bytes:
    return b"".join(map(signature, buffers))


def _components(sig: bytes) -> Symbols:
    _require(len(sig) == 2 * len(_EXPONENTS), "a signature has 16 bytes")
    return np.frombuffer(sig, "<u2")


def combine(parts: Iterable[tuple[int, bytes]]) -> bytes:
    total = np.zeros(len(_EXPONENTS), np.uint16)
    for offset, sig in parts:
        _require(offset >= 0 and offset % 2 == 0, "an offset must be even and not negative")
        total ^= _shifted(_components(sig), _EXPONENTS * (offset // 2 % _ORDER))
    return _packed(total)


def scan(data: Buffer, window_bytes: int, sig: bytes) -> bytes:
    array, wanted = _array(data), _components(sig)
    _require(0 < window_bytes <= len(array), "the window does not fit the data")
    step = max(_SCAN_BYTES, window_bytes)
    starts = range(0, len(array) - window_bytes + 1, step)
    pieces = (array[start : start + step + window_bytes - 1] for start in starts)
    return b"".join(_marks(piece.astype(np.uint16), window_bytes, wanted) for piece in pieces)


def _marks(array: Symbols, window_bytes: int, wanted: Symbols) -> bytes:
    marks = np.ones(len(array) - window_bytes + 1, np.uint8)
    for parity in (0, 1):
        chain, chain_marks = array[parity:], marks[parity::2]
        offsets = np.arange(len(chain))
        starts = offsets[: 2 * len(chain_marks) : 2]
        for exponent, component in zip(_EXPONENTS, wanted, strict=True):
            # A window's sum is the difference of two running sums, moved back to offset 0.
            terms = _shifted(chain, offsets // 2 * exponent + offsets % 2)
            running: Symbols = np.bitwise_xor.accumulate(np.insert(terms, 0, 0))
            sums = running[starts + window_bytes] ^ running[starts]
            chain_marks &= _shifted(sums, -(starts // 2) * exponent) == component
    return marks.tobytes()


def _weighed(factors: Bytes, elements: Bytes) -> Bytes:
    total: Bytes = np.bitwise_xor.reduce(_TIMES[factors[:, None], elements[: len(factors)]])
    return total


def _multiplier(element: bytes) -> Bytes:
    """The element's products with x^0 to x^15."""
    _require(len(element) == _DEGREE, "a point has 16 bytes")
    multiples = [element]
    while len(multiples) < _DEGREE:
        last = multiples[-1]
        multiples.append(field.add_scaled(b"\0" + last[:-1], last[-1], _X_TO_THE_DEGREE))
    return _array(b"".join(multiples)).reshape(_DEGREE, _DEGREE)


def fingerprint_tables(point: bytes) -> bytes:
    by_point, powers = _multiplier(point), [_array(field.unit(0, _DEGREE))]
    while len(powers) <= _BLOCK_BYTES:
        powers.append(_weighed(powers[-1], by_point))
    return np.array(powers).tobytes()


def fingerprint(tables: bytes, data: Buffer) -> bytes:
    powers, array = _array(tables).reshape(-1, _DEGREE), _array(data)
    by_block, total = _multiplier(powers[_BLOCK_BYTES].tobytes()), _array(bytes(_DEGREE))
    for start in reversed(range(0, len(array), _BLOCK_BYTES)):
        total = _weighed(total, by_block) ^ _weighed(array[start : start + _BLOCK_BYTES], powers)
    return total.tobytes()


def fold(point: bytes, elements: bytes) -> bytes:
    by_point, total = _multiplier(point), _array(bytes(_DEGREE))
    for element in _array(elements).reshape(-1, _DEGREE)[::-1]:
        total = _weighed(total ^ element, by_point)
    return total.tobytes()
