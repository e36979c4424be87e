"""The backend protocol over a directory."""

import copy
import errno
import os
import threading
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from backends.binding import require_label
from backends.directory import caching, disks, publish, turns
from backends.directory.errors import FULL, explain
from backends.directory.mounts import mount_of
from backends.directory.reading import FileReader
from backends.directory.root import ONE_OBJECT, Root
from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    BackendError,
    Buffer,
    Entry,
    Exists,
    Piece,
    Space,
    Traffic,
    Unreachable,
    Unreadable,
    is_object_name,
)

_PUT_ATTEMPTS = 8
_MAX_KNOWN_FOLDERS = 8192


@dataclass(slots=True)
class _Remembered:
    """Shared by a backend and those bound from it."""

    # The label found last. Looking for it again takes one stat, where a search takes a listing.
    label: str = ""
    # Folders whose own names we have synced. That one exists proves nothing: its maker may
    # still be running, or have been killed before its fsync.
    durable_folders: set[str] = field(default_factory=set)


class DirectoryBackend:
    """Keeps no descriptor open between calls, so its disk can be unmounted or swapped."""

    computes = False

    def __init__(self, root: Path, costly: bool = False) -> None:
        self.root = root
        self.url = str(root)
        self.costly = costly
        self.traffic = Traffic()
        self._base = os.path.join(root, "")
        self._label_prefix = ""
        self._remembered = _Remembered()
        self._reader = FileReader(self._base)
        self._turns = turns.Turns()
        self._rename_exclusively = publish.ExclusiveRename()
        # Held while a file is renamed over another, which leaves a gap on FUSE filesystems.
        self._replacing = threading.Lock()

    def bound_to(self, label_prefix: str) -> "DirectoryBackend":
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def prepare(self) -> list[str]:
        try:
            if not os.path.isdir(self._base):
                os.mkdir(self.root, 0o700)
                with Root(self._base + "..") as parent:
                    parent.sync_folder("")
        except FileNotFoundError:
            raise Unreachable(
                f"backend {self.url} cannot be made, as {self.root.parent} does not exist; "
                "mount the disk or make that directory"
            ) from None
        except FileExistsError:
            raise Unreachable(f"backend {self.url} is not a directory; name another") from None
        except OSError as error:
            raise explain(self.url, "make its directory", error) from error
        if not os.access(self._base, os.R_OK | os.W_OK | os.X_OK):
            if os.statvfs(self._base).f_flag & os.ST_RDONLY:
                raise Unreachable(f"backend {self.url} is not writable; mount it read-write")
            raise explain(self.url, "be written to", OSError(errno.EACCES, "it is not writable"))
        hazard = self.caching_hazard()
        return [f"backend {self.url}: {hazard}"] if hazard else []

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._check_name(name)
        views = [memoryview(part).cast("B") for part in parts if len(part)]
        # A delete may take the emptied folder away at any step before our file is in it.
        for attempts_left in reversed(range(_PUT_ATTEMPTS)):
            self.traffic.count(written=sum(map(len, views)))
            try:
                with Root(self._base) as root:
                    self._require_label(root, putting=name)
                    return self._publish(root, name, views, replace)
            except OSError as error:
                if error.errno == errno.ENOTEMPTY:
                    raise self._in_the_way(name) from error
                if error.errno != errno.ENOENT or not attempts_left:
                    raise explain(self.url, f"write {name}", error, name) from error

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        self._check_name(name)
        if offset < 0 or length < 0:
            raise BackendError(f"backend {self.url}: a range of {name} cannot be negative")
        read_bytes = 0
        try:
            try:
                piece = self._reader.read(self._base + name, offset, length, fresh)
            except OSError as error:
                piece = self._read_again(name, offset, length, fresh, error)
            read_bytes = len(piece.data)
            return piece
        except OSError as error:
            raise explain(self.url, f"read {name}", error, name) from error
        finally:
            self.traffic.count(read=read_bytes)

    def get_at_once(self, name: str, offset: int, length: int) -> bytes | None:
        self._check_name(name)
        if (data := self._reader.read_at_once(self._base + name, offset, length)) is not None:
            self.traffic.count(read=length)
        return data

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise BackendError(f"backend {self.url}: {prefix!r} is not a folder of objects")
        self.traffic.count()
        try:
            with Root(self._base) as root:
                if self._label_prefix:
                    self._require_label(root)
                return root.entries(prefix, after, limit)
        except OSError as error:
            raise explain(self.url, f"list {prefix}", error, prefix) from error

    def delete(self, name: str) -> None:
        self._check_name(name)
        self.traffic.count()
        try:
            with Root(self._base) as root:
                self._require_label(root)
                root.remove(name)
        except OSError as error:
            if error.errno == errno.ENOTEMPTY:
                raise self._in_the_way(name) from error
            raise explain(self.url, f"delete {name}", error, name) from error

    def discard_unfinished(self) -> None:
        try:
            with Root(self._base) as root:
                self._require_label(root)
                for _, entry, folder_fd in root.walk(""):
                    with suppress(FileNotFoundError):
                        if publish.is_abandoned(entry):
                            os.unlink(entry.name, dir_fd=folder_fd)
        except OSError as error:
            raise explain(self.url, "remove unfinished files", error) from error

    def space(self) -> Space | None:
        try:
            found, device = os.statvfs(self._base), os.stat(self._base).st_dev
        except OSError as error:
            raise explain(self.url, "tell its free space", error) from error
        if not found.f_blocks:
            return None
        return Space(
            found.f_blocks * found.f_frsize,
            found.f_bavail * found.f_frsize,
            f"{publish.HOST_TAG}:{disks.space_pool(self._base, device)}",
            # An object may need a new folder too.
            found.f_favail // 2 if found.f_files else None,
            found.f_files // 2,
        )

    def failure_domain(self) -> str:
        return disks.failure_domain(self._base)

    def caching_hazard(self) -> str:
        mount = mount_of(self._base)
        return caching.hazard(mount) if mount else ""

    def close(self) -> None:
        pass

    def _require_label(self, root: Root, putting: str = "") -> None:
        if self._label_prefix:
            last = self._remembered.label
            if not (last.startswith(self._label_prefix) and root.has(last)):
                names = root.names_under_labels()
                self._remembered.label = require_label(self.url, self._label_prefix, names, putting)
        elif not (putting.startswith(LABEL_PREFIX) or root.has(LABEL_PREFIX)):
            raise Unreachable(
                f"backend {self.url} has no label (is the disk mounted?); "
                "to use a new disk, run: strewfs backend replace"
            )

    def _read_again(
        self, name: str, offset: int, length: int, fresh: bool, failure: OSError
    ) -> Piece:
        """An object is missing or bad only if it is so on the disk that has our label."""
        with Root(self._base) as root:
            self._require_label(root)
            if failure.errno == errno.ENOENT:
                try:
                    with self._replacing:
                        return self._reader.read(name, offset, length, fresh, root.fd)
                except OSError as error:
                    failure = error
        if failure.errno == errno.ENOENT:
            raise Absent(f"backend {self.url} has no {name}") from None
        if failure.errno in ONE_OBJECT:
            raise Unreadable(
                f"backend {self.url} cannot read {name}: {failure.strerror}; "
                "run strewfs verify --repair"
            ) from failure
        raise failure

    def _publish(self, root: Root, name: str, views: Sequence[memoryview], replace: bool) -> None:
        folder, _, leaf = name.rpartition("/")
        owner = root.other_owner()
        fd = self._open_or_make(root, folder, owner)
        temporary, renamed = publish.temporary_name(), False
        takes_turn = self._turns.suit(sum(map(len, views)))
        try:
            try:
                with self._turns.take() if takes_turn else nullcontext() as before_sync:
                    publish.write_durably(fd, temporary, views, owner, before_sync)
                    if replace:
                        with self._replacing:
                            publish.rename_over(fd, temporary, leaf)
                    else:
                        self._rename_exclusively(fd, temporary, leaf)
                renamed = True
            except OSError as error:
                # A repeated put succeeds even on a disk with no room for a second copy.
                if replace or not (error.errno == errno.EEXIST or error.errno in FULL):
                    raise
                self._require_same(fd, name, views, error)
            finally:
                if not renamed:
                    with suppress(OSError):
                        os.unlink(temporary, dir_fd=fd)
            started = time.perf_counter()
            publish.sync_folder(fd)
            if renamed and not takes_turn:
                self._turns.note_folder_sync(time.perf_counter() - started)
        finally:
            os.close(fd)
        self._sync_parents(root, folder)

    def _open_or_make(self, root: Root, folder: str, owner: publish.Owner | None) -> int:
        with suppress(FileNotFoundError):
            return root.open_folder(folder)
        if parent := folder.rpartition("/")[0]:
            os.close(self._open_or_make(root, parent, owner))
        self._remembered.durable_folders.discard(folder)
        root.make_folder(folder, owner)
        return root.open_folder(folder)

    def _require_same(
        self, fd: int, name: str, views: Sequence[memoryview], cause: OSError
    ) -> None:
        try:
            same = publish.holds_durably(fd, name.rpartition("/")[2], views)
        except FileNotFoundError:
            if cause.errno in FULL:
                raise cause from None
            raise
        if not same:
            raise Exists(f"backend {self.url} already holds other bytes as {name}")

    def _sync_parents(self, root: Root, folder: str) -> None:
        durable = self._remembered.durable_folders
        if folder and folder not in durable:
            parent = folder.rpartition("/")[0]
            root.sync_folder(parent)
            self._sync_parents(root, parent)
            if len(durable) >= _MAX_KNOWN_FOLDERS:
                durable.clear()
            durable.add(folder)

    def _check_name(self, name: str) -> None:
        if not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")

    def _in_the_way(self, name: str) -> Unreadable:
        return Unreadable(f"backend {self.url} has a directory of files as {name}; move it away")
