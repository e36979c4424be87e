"""The parts of a hash tree over the catalog's file: blocks at level 0, and nodes above them."""

import struct
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import zstandard
from blake3 import blake3

from backends.protocol import Buffer, StrewfsError

# One page of SQLite's.
BLOCK_BYTES = 4096
FANOUT = 64
# The level of the root, which makes room for a catalog of 4 TiB.
HEIGHT = 5
DIGEST_BYTES = 32

_PLACE = struct.Struct("<QHQ")


class BlockLost(StrewfsError):
    """A part of the local catalog fails its digest, and no checkpoint has it."""


class Block(NamedTuple):
    """A zstd frame, and the digest of what it inflates to."""

    digest: bytes
    frame: bytes


class Ref(NamedTuple):
    """A block or node: in memory if `held`, else in a block file, unless `length` is 0."""

    digest: bytes
    offset: int = 0
    length: int = 0
    # The generation of the block file that first had it.
    born: int = 0
    held: "bytes | Node | None" = None


@dataclass(frozen=True, slots=True)
class Node:
    """Its children's references, packed. Its own digest covers only theirs, not their places."""

    digests: bytes = b""
    places: bytes = b""
    held: Mapping[int, "bytes | Node"] = field(default_factory=dict)

    @classmethod
    def unplaced(cls, digests: bytes) -> "Node":
        return cls(digests, bytes(len(digests) // DIGEST_BYTES * _PLACE.size))

    @classmethod
    def parse(cls, data: bytes) -> "Node":
        middle = len(data) // (DIGEST_BYTES + _PLACE.size) * DIGEST_BYTES
        return cls(data[:middle], data[middle:])

    @property
    def count(self) -> int:
        return len(self.digests) // DIGEST_BYTES

    def child(self, position: int) -> Ref:
        offset, length, born = _PLACE.unpack_from(self.places, position * _PLACE.size)
        digest = self.digests[position * DIGEST_BYTES : (position + 1) * DIGEST_BYTES]
        return Ref(digest, offset, length, born, self.held.get(position))

    def differences(self, other: "Node") -> list[int]:
        """The positions at which the two have different children, or only one has a child."""
        ours, theirs = self.digests, other.digests
        return [
            at // DIGEST_BYTES
            for at in range(0, max(len(ours), len(theirs)), DIGEST_BYTES)
            if ours[at : at + DIGEST_BYTES] != theirs[at : at + DIGEST_BYTES]
        ]

    def with_children(self, children: Mapping[int, Ref], count: int) -> "Node":
        digests = bytearray(self.digests[: count * DIGEST_BYTES].ljust(count * DIGEST_BYTES, b"\0"))
        places = bytearray(self.places[: count * _PLACE.size].ljust(count * _PLACE.size, b"\0"))
        held = {at: each for at, each in self.held.items() if at < count and at not in children}
        for position, ref in children.items():
            digests[position * DIGEST_BYTES : (position + 1) * DIGEST_BYTES] = ref.digest
            _PLACE.pack_into(places, position * _PLACE.size, ref.offset, ref.length, ref.born)
            if ref.held is not None:
                held[position] = ref.held
        return Node(bytes(digests), bytes(places), held)


def digest_of(data: Buffer) -> bytes:
    return blake3(data).digest()


def span(level: int) -> int:
    """How many blocks a full node of this level covers."""
    return int(FANOUT**level)


def child_count(level: int, index: int, block_count: int) -> int:
    return min(FANOUT, -(-block_count // span(level - 1)) - index * FANOUT)


class _Codecs(threading.local):
    """Making one takes longer than coding a block, and threads cannot share one."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def pack(data: bytes) -> Block:
    # The frame is copied because zstandard leaves it in a buffer of the worst case's size.
    return Block(digest_of(data), bytes(memoryview(_codecs.compressor.compress(data))))


def unpack(digest: bytes, frame: Buffer) -> bytes | None:
    """None unless `frame` is the block with that digest."""
    try:
        if zstandard.frame_content_size(frame) != BLOCK_BYTES:
            return None
        data = _codecs.decompressor.decompress(frame)
    except zstandard.ZstdError:
        return None
    return data if digest_of(data) == digest else None
