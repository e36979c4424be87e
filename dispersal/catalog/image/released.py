"""The cached catalogs of format 1: plain SQLite files, each with a seal from a clean close."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import xxhash

from dispersal.catalog.image.blocks import BlockLost

_PART_BYTES = 1 << 20
_SUFFIXES = ("db", "db-wal", "new", "new-wal", "seal")
# Two bytes of SQLite's header say whether the file is in WAL mode. An image never is.
_WAL_FLAGS, _NOT_WAL = slice(18, 20), b"\1\1"


def sealed_catalog(directory: Path) -> Path | None:
    """The one that was closed last."""
    with contextlib.suppress(OSError):
        for seal in sorted(directory.glob("catalog-*.seal"), key=lambda p: -p.stat().st_mtime_ns):
            if not seal.with_suffix(".db-wal").exists():
                return seal.with_suffix(".db")
    return None


def read_sealed(path: Path) -> Iterator[bytes]:
    """Raises BlockLost at the end unless all that it gave was as sealed."""
    hasher = xxhash.xxh3_128()
    with path.open("rb") as file:
        for number, part in enumerate(iter(lambda: file.read(_PART_BYTES), b"")):
            hasher.update(part)
            yield part if number else part[: _WAL_FLAGS.start] + _NOT_WAL + part[_WAL_FLAGS.stop :]
    if hasher.digest() != path.with_suffix(".seal").read_bytes():
        raise BlockLost("it has changed since it was sealed")


def remove_all(directory: Path) -> None:
    for suffix in _SUFFIXES:
        for path in directory.glob(f"catalog-*.{suffix}"):
            with contextlib.suppress(OSError):
                path.unlink()
