"""A file that holds a tree of blocks, shared by all the processes of a host.

Nothing in use is overwritten. Each save is a new generation: it writes what changed into free
space, flushes that, and then writes one of two headers. A process pins the generation that it
reads by locking a byte, which keeps that generation's ranges from being used again.
"""

import contextlib
import errno
import os
import struct
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from dispersal.base.envelope import CHECKSUM_BYTES, checksum
from dispersal.base.world import World
from dispersal.catalog.image import locks
from dispersal.catalog.image.blocks import Node, Ref, digest_of, unpack
from dispersal.local.state import give_to_owner

HEADER_BYTES = 512
# Each header has a sector of its own, so that a torn write of one leaves the other.
_HEADER_OFFSETS = (0, 4096)
_DAMAGE_MARK_OFFSET = 4095
DATA_OFFSET = 8192
_MAGIC = b"STREWBLK\1"
_LENGTH = struct.Struct("<H")

_SAVING_BYTE, _BUILDING_BYTE, _FIRST_PIN_BYTE = 0, 1, 8
_SAVE_WAIT_S = 2.0
_CACHED_NODES = 4096
_CACHED_RECENT = 2048


class Stamp(msgspec.Struct, frozen=True, array_like=True):
    """The commit whose state an image is."""

    commit_id: int
    lease_nonce: bytes


class Header(msgspec.Struct, frozen=True, array_like=True):
    # Tells this file from another that was copied over it.
    file_id: bytes
    generation: int = 0
    end: int = DATA_OFFSET
    block_count: int = 0
    root: tuple[bytes, int, int, int] = (b"", 0, 0, 0)
    # Of the `Notes`: their offset, their length, and the length that was set aside for them.
    notes: tuple[int, int, int] = (0, 0, 0)
    # None while the tree is only a part of an image.
    stamp: Stamp | None = None


class Notes(msgspec.Struct, frozen=True, array_like=True):
    free_space: bytes = b""
    # The numbers of the blocks that were written last, oldest first.
    recent: tuple[int, ...] = ()


@dataclass(frozen=True)
class Generation:
    """Its ranges of the file stay as they are for as long as this object exists."""

    file: "BlockFile"
    header: Header


class BlockFile:
    def __init__(self, fd: int) -> None:
        """Takes over `fd`, and closes it when the last tree that reads from it is gone."""
        self.fd = fd
        weakref.finalize(self, os.close, fd)
        self._damaged = False
        # Guards the pins and changes to the two caches.
        self._lock = threading.Lock()
        self._pins = weakref.WeakValueDictionary[int, Generation]()
        self._locked: set[int] = set()
        self._nodes: dict[Ref, Node] = {}
        # What was written last is what no checkpoint has yet, so it also stays in memory.
        self._recent: dict[Ref, bytes] = {}

    @classmethod
    def create(cls, path: Path, file_id: bytes) -> "BlockFile":
        file = cls(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
        give_to_owner(file.fd, path.parent)
        locks.try_lock(file.fd, _BUILDING_BYTE)
        file.write_header(Header(file_id))
        return file

    def is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(os.fstat(self.fd), path.stat())
        except OSError:
            return False

    @property
    def is_being_built(self) -> bool:
        """By another opening."""
        return bool(locks.locked_by_others(self.fd, _BUILDING_BYTE, _BUILDING_BYTE + 1))

    def end_building(self) -> None:
        locks.unlock(self.fd, _BUILDING_BYTE)

    @property
    def is_damaged(self) -> bool:
        return self._damaged or any(self._read(_DAMAGE_MARK_OFFSET, 1))

    def mark_damaged(self) -> None:
        """No process starts from this file or saves to it any more."""
        self._damaged = True
        with contextlib.suppress(OSError):
            os.pwrite(self.fd, b"\1", _DAMAGE_MARK_OFFSET)

    def header(self) -> Header | None:
        found = [_parse_header(self._read(offset, HEADER_BYTES)) for offset in _HEADER_OFFSETS]
        return max(filter(None, found), key=lambda header: header.generation, default=None)

    def write_header(self, header: Header) -> None:
        body = msgspec.msgpack.encode(header)
        data = _MAGIC + _LENGTH.pack(len(body)) + body
        self.write(_HEADER_OFFSETS[header.generation % 2], data + checksum(data))

    def notes(self, header: Header) -> Notes | None:
        if not header.generation:
            return Notes()
        data = self._read(*header.notes[:2])
        if not _is_checked(data):
            return None
        return msgspec.msgpack.decode(data[:-CHECKSUM_BYTES], type=Notes)

    def pin(self) -> Generation | None:
        """The newest generation."""
        header = self.header()
        while header is not None:
            with self._lock:
                generation = self._pins.setdefault(header.generation, Generation(self, header))
                self._update_locks()
            # A save that began before the lock was taken leaves this generation alone, but the
            # one after it might not.
            if (newest := self.header()) == header:
                return generation if generation.header == header else None
            header = newest
        return None

    def pinned(self, newest: int) -> list[int]:
        """The generations up to `newest` that any process reads, in order."""
        with self._lock:
            self._update_locks()
            ours = set(self._locked)
        theirs = locks.locked_by_others(self.fd, _FIRST_PIN_BYTE, _FIRST_PIN_BYTE + newest + 1)
        return sorted(ours.union(byte - _FIRST_PIN_BYTE for byte in theirs))

    @contextlib.contextmanager
    def saving(self, world: World = World()) -> Iterator[None]:
        """Keeps other openings from saving meanwhile."""
        if not world.poll(lambda: locks.try_lock(self.fd, _SAVING_BYTE), _SAVE_WAIT_S):
            raise OSError(errno.EBUSY, "another process is saving it")
        try:
            yield
        finally:
            locks.unlock(self.fd, _SAVING_BYTE)

    def read_node(self, ref: Ref) -> Node | None:
        if (node := self._nodes.get(ref)) is None:
            data = self._recent.get(ref) or self._read(ref.offset, ref.length)
            node = Node.parse(data[:-CHECKSUM_BYTES])
            if not _is_checked(data) or digest_of(node.digests) != ref.digest:
                return None
            with self._lock:
                if len(self._nodes) >= _CACHED_NODES:
                    del self._nodes[next(iter(self._nodes))]
                self._nodes[ref] = node
        return node

    def read_block(self, ref: Ref) -> tuple[bytes, bytes] | None:
        """Its frame and its content."""
        frame = self._recent.get(ref) or self._read(ref.offset, ref.length)
        data = unpack(ref.digest, frame)
        return None if data is None else (frame, data)

    def expect_read(self, ref: Ref) -> None:
        with contextlib.suppress(OSError):
            os.posix_fadvise(self.fd, ref.offset, ref.length, os.POSIX_FADV_WILLNEED)

    def remember(self, ref: Ref, stored: bytes) -> None:
        with self._lock:
            if len(self._recent) >= _CACHED_RECENT:
                del self._recent[next(iter(self._recent))]
            self._recent[ref] = stored

    def write(self, offset: int, data: bytes) -> None:
        if os.pwrite(self.fd, data, offset) != len(data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _read(self, offset: int, length: int) -> bytes:
        try:
            return os.pread(self.fd, length, offset)
        except OSError:
            return b""

    def _update_locks(self) -> None:
        wanted = set(self._pins)
        for generation in wanted - self._locked:
            locks.try_lock(self.fd, _FIRST_PIN_BYTE + generation, shared=True)
        for generation in self._locked - wanted:
            locks.unlock(self.fd, _FIRST_PIN_BYTE + generation)
        self._locked = wanted


def _is_checked(data: bytes) -> bool:
    return checksum(data[:-CHECKSUM_BYTES]) == data[-CHECKSUM_BYTES:]


def _parse_header(data: bytes) -> Header | None:
    start = len(_MAGIC) + _LENGTH.size
    if len(data) < start or not data.startswith(_MAGIC):
        return None
    end = start + _LENGTH.unpack_from(data, len(_MAGIC))[0]
    if not _is_checked(data[: end + CHECKSUM_BYTES]):
        return None
    return msgspec.msgpack.decode(data[start:end], type=Header)
