"""Keeping what was read from remote backends on a local disk, encrypted.

Each stripe has one sparse file, which holds the ranges that were read at their own offsets. There
is no index to fall out of step: a hole, a torn write and rot all fail the reader's digest alike.
"""

import contextlib
import logging
import os
import threading
from collections import OrderedDict
from pathlib import Path

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from backends.locate import is_directory
from backends.protocol import Buffer
from dispersal.base import keys
from dispersal.fragments.fragment import Stripe
from dispersal.members.backend_set import BackendSet

log = logging.getLogger(__name__)

FOLDER = "cache"
# The catalog shares the disk, and needs it more.
_LEFT_FREE_BYTES = 256 << 20
_AES_BLOCK_BYTES = 16
_OPEN = os.O_NOFOLLOW | os.O_NONBLOCK


class DiskCache:
    """Calls block on the local disk and never raise. What `read` gives is unchecked."""

    def __init__(
        self, state_directory: Path | None, limit_bytes: int, backend_set: BackendSet, secret: bytes
    ) -> None:
        """`secret` is a key of the volume's. Without a directory or a limit nothing is kept."""
        self._folder = state_directory / FOLDER if state_directory and limit_bytes else None
        self._limit_bytes = limit_bytes
        self._backend_set = backend_set
        self._secret = secret
        # Guards the two below, and is held while files are evicted. Takes no other lock.
        self._lock = threading.Lock()
        # The room that each file takes, the longest unused first. None until the folder is read.
        self._sizes: OrderedDict[str, int] | None = None
        self._total_bytes = 0

    def serves(self, stripe: Stripe) -> bool:
        """A stripe that lies wholly in directories is as near as the cache. Never blocks."""
        if self._folder is None:
            return False
        members = map(self._backend_set.by_slot.get, stripe.placement)
        return not all(member and is_directory(member.url) for member in members)

    def read(self, stripe: Stripe, offset: int, length: int) -> memoryview:
        """Short, or garbage, where the range is not held."""
        name, data = _name(stripe), b""
        with contextlib.suppress(OSError):
            fd = os.open(self._path(name), os.O_RDONLY | _OPEN)
            try:
                data = os.pread(fd, length, offset)
                # So that the order of use outlasts the mount.
                os.utime(fd)
            finally:
                os.close(fd)
            with self._lock:
                if self._sizes is not None and name in self._sizes:
                    self._sizes.move_to_end(name)
        return memoryview(self._crypt(stripe, offset, data))

    def write(self, stripe: Stripe, offset: int, plaintext: Buffer) -> None:
        """The caller has checked `plaintext`."""
        name, data = _name(stripe), self._crypt(stripe, offset, plaintext)
        try:
            self._path(name).parent.mkdir(0o700, exist_ok=True)
            if self._make_room(len(data)):
                fd = os.open(self._path(name), os.O_WRONLY | os.O_CREAT | _OPEN, 0o600)
                try:
                    os.pwrite(fd, data, offset)
                    self._note_size(name, os.fstat(fd).st_blocks * 512)
                finally:
                    os.close(fd)
        except OSError as error:
            log.debug("the disk cache did not take part of stripe %x: %s", stripe.id, error)

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / name

    def _crypt(self, stripe: Stripe, offset: int, data: Buffer) -> bytes:
        # A stripe's plaintext never changes, so no keystream covers two different texts.
        salt = stripe.salt + self._backend_set.master
        counter, skip = divmod(offset, _AES_BLOCK_BYTES)
        cipher = Cipher(
            algorithms.AES(keys.derive(self._secret, "disk cache", salt)),
            modes.CTR(counter.to_bytes(_AES_BLOCK_BYTES, "big")),
        ).encryptor()
        cipher.update(bytes(skip))
        return cipher.update(data)

    def _make_room(self, wanted_bytes: int) -> bool:
        disk = os.statvfs(self._path(""))
        spare_bytes = disk.f_bavail * disk.f_frsize - _LEFT_FREE_BYTES
        with self._lock:
            self._known_sizes()
            allowed_bytes = min(self._limit_bytes, self._total_bytes + spare_bytes)
            fits = wanted_bytes <= allowed_bytes
            self._evict_down_to(allowed_bytes - wanted_bytes if fits else allowed_bytes)
            return fits

    def _note_size(self, name: str, size_bytes: int) -> None:
        with self._lock:
            sizes = self._known_sizes()
            self._total_bytes += size_bytes - sizes.pop(name, 0)
            sizes[name] = size_bytes
            # Others may have written meanwhile, and a disk without holes charges for them.
            self._evict_down_to(self._limit_bytes)

    def _evict_down_to(self, total_bytes: int) -> None:
        while self._sizes and self._total_bytes > total_bytes:
            name, size_bytes = self._sizes.popitem(last=False)
            self._total_bytes -= size_bytes
            with contextlib.suppress(OSError):
                self._path(name).unlink()

    def _known_sizes(self) -> OrderedDict[str, int]:
        if self._sizes is None:
            found = []
            for name in os.listdir(self._path("")):
                with contextlib.suppress(OSError):
                    status = self._path(name).lstat()
                    found.append((status.st_mtime_ns, name, status.st_blocks * 512))
            self._sizes = OrderedDict((name, size_bytes) for _, name, size_bytes in sorted(found))
            self._total_bytes = sum(self._sizes.values())
        return self._sizes


def _name(stripe: Stripe) -> str:
    # After an accepted loss an id can be used again; its salt cannot.
    return f"{stripe.id:016x}-{stripe.salt[:8].hex()}"
