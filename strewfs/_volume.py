"""The public face of an open volume."""

import io
import os
import stat
from collections.abc import Callable
from typing import BinaryIO, Literal, Self

from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.progress import no_progress
from dispersal.base.text import path_text
from dispersal.browse.walk import xattrs
from dispersal.catalog.view import Inode, View
from dispersal.files.tree import resolve
from dispersal.local import volume_file
from strewfs._errors import Error, NotFoundError, PassphraseError, translated
from strewfs._file import RawFile
from strewfs._records import Damage, Report, Snapshot, Stat
from verify.check import verify
from verify.ledger import remember_damage
from verify.report import CLEAN, REPAIRED

_Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class Volume:
    """A volume opened for reading. `volume` is the path of a volume file, or a bare name.

    Paths start at the volume's root, and symbolic links are never followed.
    """

    def __init__(self, volume: _Path, *, passphrase: str | bytes | None = None) -> None:
        def phrase() -> bytes:
            if passphrase is None:
                raise PassphraseError("this volume needs its passphrase; pass passphrase=")
            if isinstance(passphrase, str):
                return passphrase.encode(errors="surrogateescape")
            return passphrase

        # Path("./photos") forgets its dot, and must not turn into a bare name.
        name = os.path.abspath(volume) if isinstance(volume, os.PathLike) else volume
        with translated():
            file = volume_file.load(volume_file.path_of(os.fsdecode(name)))
            self._volume = open_volume(file, Options(passphrase=phrase))
        self._is_closed = False

    @property
    def doubt(self) -> str:
        """Why the newest changes may be missing; empty if nothing suggested so on opening."""
        head = self._volume.head_status
        return head.doubt or "; ".join(head.warnings)

    def snapshots(self) -> list[Snapshot]:
        """Oldest first."""
        with translated():
            found = self._volume.catalog.history.snapshots()
        return [Snapshot(name=os.fsdecode(each.name), created_s=each.created_s) for each in found]

    def listdir(self, path: _Path = "/", *, snapshot: str | None = None) -> list[str]:
        """The names in a directory, sorted."""
        with translated():
            view, inode = self._find(path, snapshot)
            if not stat.S_ISDIR(inode.mode):
                raise Error(f"{_shown(path)} is not a directory")
            return sorted(os.fsdecode(entry.name) for entry in view.all_entries(inode.ino))

    def stat(self, path: _Path, *, snapshot: str | None = None) -> Stat:
        with translated():
            _, inode = self._find(path, snapshot)
        return Stat(
            ino=inode.ino,
            mode=inode.mode,
            uid=inode.uid,
            gid=inode.gid,
            nlink=inode.nlink,
            size=inode.size,
            rdev=inode.rdev,
            atime_ns=inode.atime,
            mtime_ns=inode.mtime,
            ctime_ns=inode.ctime,
            target=None if inode.target is None else os.fsdecode(inode.target),
        )

    def xattrs(self, path: _Path, *, snapshot: str | None = None) -> dict[str, bytes]:
        with translated():
            found = xattrs(*self._find(path, snapshot))
        return {os.fsdecode(name): value for name, value in found.items()}

    def open(self, path: _Path, *, snapshot: str | None = None) -> BinaryIO:
        """A seekable stream, which gives the bytes that were written or raises."""
        with translated():
            view, inode = self._find(path, snapshot)
        if not stat.S_ISREG(inode.mode):
            raise Error(f"{_shown(path)} is not a regular file")
        return io.BufferedReader(RawFile(self._volume, view, inode))

    def read_bytes(self, path: _Path, *, snapshot: str | None = None) -> bytes:
        with self.open(path, snapshot=snapshot) as file:
            return file.read()

    def verify(
        self,
        level: Literal["signatures", "sample", "challenge", "full", "store"] = "sample",
        *,
        repair: bool = False,
        progress: Callable[[str, int, int], None] | None = None,
    ) -> Report:
        """As `strewfs verify`. `progress` hears the task, the bytes done and the bytes in all."""
        with translated():
            self._require_open()
            found = verify(self._volume, level, repair=repair, progress=progress or no_progress)
        return Report(
            level=found.level,
            ok=found.exit_code in (CLEAN, REPAIRED),
            stored_bytes=found.stored_bytes,
            bytes_read=found.bytes_read,
            coverage=found.coverage,
            not_checked=found.not_checked,
            damaged=tuple(
                Damage(backend=d.backend, object=d.object, problem=d.problem, repaired=d.repaired)
                for d in found.damaged
            ),
            files_at_risk=found.files_at_risk,
            files_lost=found.files_lost,
        )

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            with translated():
                remember_damage(self._volume)
                self._volume.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if self._is_closed:
            raise Error("the volume is closed")

    def _find(self, path: _Path, snapshot: str | None) -> tuple[View, Inode]:
        if snapshot is not None and all(each.name != snapshot for each in self.snapshots()):
            raise NotFoundError(f"the volume has no snapshot {_shown(snapshot)}")
        view = self._volume.view(None if snapshot is None else os.fsencode(snapshot))
        if (inode := resolve(view, os.fsencode(path))) is None:
            raise NotFoundError(f"the volume has no {_shown(path)}")
        return view, inode


def _shown(path: _Path) -> str:
    return path_text(os.fsencode(path))
