"""The file that SQLite sees: an image, and in memory the blocks that it has written since."""

import itertools
from typing import Any

import apsw

from backends.protocol import StrewfsError
from dispersal.catalog.image.blocks import BLOCK_BYTES
from dispersal.catalog.image.image import Changes, Image

_ZEROS = bytes(BLOCK_BYTES)
_NAME = "strewfs"


class ImageFile:
    """Guarded by the database's lock. The names in camel case are those that apsw calls."""

    def __init__(self, image: Image) -> None:
        self.base = image
        self.block_count = image.block_count
        # Why a read failed, which SQLite only passes on as an I/O error.
        self.fault = ""
        self._written: dict[int, bytes] = {}
        self._frozen_blocks = 0

    @property
    def written_blocks(self) -> int:
        """Only ever rises. A block counts once between two freezings."""
        return self._frozen_blocks + len(self._written)

    def freeze(self) -> Image:
        if self._written or self.block_count != self.base.block_count:
            self._frozen_blocks += len(self._written)
            self.base = Image(Changes(self.base, self._written, self.block_count))
            self._written = {}
        return self.base

    def xRead(self, amount: int, offset: int) -> bytes:
        number, start = divmod(offset, BLOCK_BYTES)
        if number >= self.block_count:
            return b""
        try:
            data = self._written.get(number) or self.base.read(number)
        except StrewfsError as error:
            self.fault = str(error)
            raise apsw.IOError(self.fault) from None
        return data[start : start + amount]

    def xWrite(self, data: bytes, offset: int) -> None:
        number, start = divmod(offset, BLOCK_BYTES)
        if start or len(data) != BLOCK_BYTES:
            raise apsw.IOError("a page is not one block")
        if number >= self.block_count:
            self._written.update(dict.fromkeys(range(self.block_count, number), _ZEROS))
            self.block_count = number + 1
        self._written[number] = bytes(data)

    def xTruncate(self, size: int) -> None:
        self.block_count = min(self.block_count, size // BLOCK_BYTES)

    def xFileSize(self) -> int:
        return self.block_count * BLOCK_BYTES

    def xSectorSize(self) -> int:
        return BLOCK_BYTES

    def xDeviceCharacteristics(self) -> int:
        return 0

    def xFileControl(self, operation: int, pointer: int) -> bool:
        return False

    def xCheckReservedLock(self) -> bool:
        return False

    def _nothing_to_do(self, *arguments: int) -> None:
        """The one connection has this file to itself, and nothing here outlasts it."""

    xLock = xUnlock = xSync = xClose = _nothing_to_do


class _Vfs(apsw.VFS):
    """Knows no files but those that `connect` is opening, so SQLite never touches a disk."""

    def __init__(self) -> None:
        super().__init__(_NAME, base="")
        self.opening: dict[str, ImageFile] = {}

    def xOpen(self, name: Any, flags: Any) -> Any:
        path = name.filename() if isinstance(name, apsw.URIFilename) else name
        if path not in self.opening:
            raise apsw.CantOpenError(f"the catalog has no file {path}")
        return self.opening[path]

    def xFullPathname(self, name: str) -> str:
        return name

    def xAccess(self, pathname: str, flags: int) -> bool:
        return False

    def xDelete(self, filename: str, syncdir: bool) -> None:
        pass


_vfs = _Vfs()
_numbers = itertools.count()


def connect(file: ImageFile) -> apsw.Connection:
    name = f"catalog-{next(_numbers)}"
    _vfs.opening[name] = file
    try:
        return apsw.Connection(name, vfs=_NAME, statementcachesize=512)
    finally:
        del _vfs.opening[name]
