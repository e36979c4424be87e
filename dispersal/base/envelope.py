"""The prefix and checksum around every stored object, so that readers refuse the unknown."""

import struct

import xxhash

from backends.protocol import Buffer, StrewfsError

FORMAT_VERSION = 3
KNOWN_FEATURES = 0

_PREFIX = struct.Struct("<8sHI")
PREFIX_BYTES = _PREFIX.size
CHECKSUM_BYTES = 8


class Malformed(StrewfsError):
    """Stored bytes are not what they should be."""


class TooNew(Malformed):
    """An intact object that a later strewfs wrote. It must never be 'repaired'."""


def checksum(data: Buffer) -> bytes:
    return xxhash.xxh3_64_digest(data)


def wrap(magic: bytes, body: bytes, version: int = 1) -> bytes:
    """`version` is the format in which this kind of object last changed."""
    front = _PREFIX.pack(magic, version, 0) + body
    return front + checksum(front)


def unwrap(magic: bytes, data: Buffer) -> bytes:
    data = bytes(data)
    if len(data) < PREFIX_BYTES + CHECKSUM_BYTES:
        raise Malformed("too short to be valid")
    found, version, features = _PREFIX.unpack_from(data)
    if found != magic or checksum(data[:-CHECKSUM_BYTES]) != data[-CHECKSUM_BYTES:]:
        raise Malformed("fails its checksum")
    if not 1 <= version <= FORMAT_VERSION or features & ~KNOWN_FEATURES:
        raise TooNew(
            f"uses format version {version} with features {features:#x}, and this strewfs knows "
            f"versions up to {FORMAT_VERSION} with features {KNOWN_FEATURES:#x}; upgrade strewfs"
        )
    return data[PREFIX_BYTES:-CHECKSUM_BYTES]


def version_of(data: Buffer) -> int:
    """Of an object that `unwrap` has taken."""
    return int(_PREFIX.unpack_from(data)[1])
