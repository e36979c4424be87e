"""The state directory: who is using it, and the newest commits that this host has seen."""

import contextlib
import errno
import fcntl
import itertools
import logging
import os
from dataclasses import dataclass
from pathlib import Path

import xxhash

log = logging.getLogger(__name__)

_SEEN_BYTES = 8 + 16
# Below this much room, writes are refused before the catalog could no longer be saved.
_RESERVE_BYTES = 32 << 20


@dataclass(frozen=True, slots=True)
class Seen:
    commit_id: int
    lease_nonce: bytes


class LocalState:
    """One opening's place in `directory`: a file that it keeps locked and notes its commits in.

    With `directory` None nothing is kept. The cached catalog is `catalog.image.cache`'s business.
    """

    def __init__(self, directory: Path | None) -> None:
        self.directory = directory
        self._fd = -1
        for number in itertools.count() if directory else ():
            assert directory is not None
            path = directory / f"catalog-{number}.lock"
            try:
                fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            except OSError as error:
                if error.errno in (errno.EISDIR, errno.EACCES) and os.path.exists(path):
                    continue
                log.warning("this host cannot note which commits it has seen: %s", error)
                break
            if try_lock(fd):
                self._fd = fd
                give_to_owner(fd, directory)
                break
            os.close(fd)

    def keep_catalog(self) -> None:
        """Nothing to do: the catalog saves itself as it closes."""

    def seen(self) -> list[Seen]:
        found = []
        for path in self._lock_files():
            try:
                data = path.read_bytes()[: _SEEN_BYTES + 8]
            except OSError:
                continue
            if data[_SEEN_BYTES:] == xxhash.xxh3_64_digest(data[:_SEEN_BYTES]):
                found.append(Seen(int.from_bytes(data[:8], "little"), data[8:_SEEN_BYTES]))
        return found

    def record_seen(self, commit_id: int, lease_nonce: bytes) -> None:
        """Not synced: if the note is lost, this host merely knows no more than any other."""
        if self._fd >= 0:
            data = commit_id.to_bytes(8, "little") + lease_nonce
            with contextlib.suppress(OSError):
                os.pwrite(self._fd, data + xxhash.xxh3_64_digest(data), 0)

    def forget_seen(self) -> None:
        for path in self._lock_files():
            with contextlib.suppress(OSError):
                os.truncate(path, 0)

    def has_other_users(self) -> bool:
        for path in self._lock_files():
            with contextlib.suppress(OSError), path.open("rb") as file:
                # Not by name: if the directory was deleted, another may have ours by now.
                is_ours = self._fd >= 0 and os.path.sameopenfile(self._fd, file.fileno())
                if not is_ours and not try_lock(file.fileno()):
                    return True
        return False

    def is_nearly_full(self) -> bool:
        """False if no state is kept, or its disk does not say."""
        try:
            status = os.fstatvfs(self._fd)
        except OSError:
            return False
        return status.f_bavail * status.f_frsize < _RESERVE_BYTES

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _lock_files(self) -> list[Path]:
        return sorted(self.directory.glob("catalog-*.lock")) if self.directory else []


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def give_to_owner(fd: int, directory: Path) -> None:
    """One command under sudo must not lock the directory's owner out."""
    if os.geteuid() == 0:
        with contextlib.suppress(OSError):
            owner = directory.stat()
            os.fchown(fd, owner.st_uid, owner.st_gid)
