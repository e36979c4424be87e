"""Arithmetic over buffers: chooses the C kernel's fastest path, or zfec and numpy without it."""

import os
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Protocol

from backends.protocol import Buffer, StrewfsError

FALLBACK = "zfec+numpy"


class Engine(Protocol):
    """What `_kernel` and `fallback` both offer, with the same results and the same refusals."""

    def selected(self) -> str: ...
    def multiply(
        self, matrix: Sequence[bytes], sources: Sequence[Buffer], targets: Sequence[Buffer], /
    ) -> None: ...
    def product(self, matrix: Sequence[bytes], sources: Sequence[Buffer], /) -> list[bytes]: ...
    def xor_into(self, target: Buffer, source: Buffer, /) -> None: ...
    def signature(self, data: Buffer, /) -> bytes: ...
    def signatures(self, data: Buffer, cell_bytes: int, /) -> bytes: ...
    def signature_each(self, buffers: Sequence[Buffer], /) -> bytes: ...
    def combine(self, parts: Iterable[tuple[int, bytes]], /) -> bytes: ...
    def scan(self, data: Buffer, window_bytes: int, sig: bytes, /) -> bytes:
        """One byte for each window: 1 if it has the signature, else 0."""

    def fingerprint_tables(self, point: bytes, /) -> bytes: ...
    def fingerprint(self, tables: bytes, data: Buffer, /) -> bytes: ...
    def fold(self, point: bytes, elements: bytes, /) -> bytes: ...


def paths() -> list[str]:
    """The paths that run on this machine, fastest first."""
    try:
        from dispersal.algebra import _kernel
    except ImportError:
        return [FALLBACK]
    return [*_kernel.paths(), FALLBACK]


@cache
def engine() -> Engine:
    usable = paths()
    name = os.environ.get("STREWFS_KERNEL") or usable[0]
    if name not in usable:
        raise StrewfsError(
            f"STREWFS_KERNEL={name!r} is not a path that runs here; "
            f"unset it or use one of: {', '.join(usable)}"
        )
    if name == FALLBACK:
        from dispersal.algebra import fallback

        return fallback
    from dispersal.algebra import _kernel

    _kernel.select(name)
    return _kernel


def path() -> str:
    return engine().selected()


def multiply(matrix: Sequence[bytes], sources: Sequence[Buffer], targets: Sequence[Buffer]) -> None:
    """targets[t] = sum of matrix[t][s] * sources[s]. No target may overlap another buffer."""
    engine().multiply(matrix, sources, targets)


def product(matrix: Sequence[bytes], sources: Sequence[Buffer]) -> list[bytes]:
    """Like `multiply`, into new buffers."""
    return engine().product(matrix, sources)


def xor_into(target: Buffer, source: Buffer) -> None:
    engine().xor_into(target, source)
