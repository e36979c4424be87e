"""The state directory: cached catalogs, and the newest commit that this host has seen."""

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


@dataclass(frozen=True, slots=True)
class Seen:
    commit_id: int
    lease_nonce: bytes


class LocalState:
    """One opening's place in `directory`. Each opening has a catalog to itself.

    With `directory` None nothing is kept.
    """

    def __init__(self, directory: Path | None) -> None:
        self.directory = directory
        self.catalog_path: Path | None = None
        self._lock_path: Path | None = None
        self._fd = -1
        for number in itertools.count() if directory else ():
            assert directory is not None
            try:
                fd = os.open(directory / f"catalog-{number}.lock", os.O_RDWR | os.O_CREAT, 0o600)
            except OSError as error:
                log.warning("keeping the catalog in memory: %s", error)
                break
            if _try_lock(fd):
                self._fd, self.catalog_path = fd, directory / f"catalog-{number}.db"
                self._lock_path = self.catalog_path.with_suffix(".lock")
                break
            os.close(fd)

    def take_cached_catalog(self) -> bool:
        """Whether the catalog is exactly as a clean close left it. From now on it is not."""
        if self.catalog_path is None:
            return False
        seal = self.catalog_path.with_suffix(".seal")
        try:
            expected = seal.read_bytes()
            seal.unlink()
            return expected == _hash(self.catalog_path) and not _log(self.catalog_path).exists()
        except OSError:
            return False

    def install_catalog(self, draft: Path) -> None:
        """Put a closed database in the catalog's place."""
        assert self.catalog_path is not None
        if _log(draft).exists():
            raise OSError(errno.ENOSPC, "the new catalog could not be written out", str(draft))
        # SQLite would apply the log that a crash left to whatever file has that name.
        _log(self.catalog_path).unlink(missing_ok=True)
        draft.replace(self.catalog_path)

    def keep_catalog(self) -> None:
        # On a full disk SQLite closes without a word, and leaves its log half merged.
        if self.catalog_path is not None and not _log(self.catalog_path).exists():
            try:
                self.catalog_path.with_suffix(".seal").write_bytes(_hash(self.catalog_path))
            except OSError as error:
                log.info("the next opening will rebuild its catalog: %s", error)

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
            if path.is_file():
                os.truncate(path, 0)

    def has_other_users(self) -> bool:
        for path in self._lock_files():
            if path != self._lock_path:
                with contextlib.suppress(OSError), path.open("rb") as file:
                    if not _try_lock(file.fileno()):
                        return True
        return False

    def free_bytes(self) -> int | None:
        if self.catalog_path is None:
            return None
        status = os.fstatvfs(self._fd)
        return status.f_bavail * status.f_frsize

    def give_up_on_disk(self) -> None:
        if self.catalog_path is not None:
            for suffix in (".db", ".db-wal", ".new", ".new-wal"):
                with contextlib.suppress(OSError):
                    self.catalog_path.with_suffix(suffix).unlink()
            self.catalog_path = None

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _lock_files(self) -> list[Path]:
        return sorted(self.directory.glob("catalog-*.lock")) if self.directory else []


def _try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _log(database: Path) -> Path:
    return Path(f"{database}-wal")


def _hash(path: Path) -> bytes:
    hasher, buffer = xxhash.xxh3_128(), memoryview(bytearray(1 << 20))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            hasher.update(buffer[:count])
    return hasher.digest()
