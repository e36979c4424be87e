"""Litwin and Schwarz's optimistic update: replace a file only if it is still the one that was read.

`put` writes the new content under a name that carries the expected signature, and renames it over
the file. The mount checks the signature inside that rename, which makes the two one step.
"""

import errno
import os
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dispersal.assembly.volume import Volume
    from dispersal.catalog.view import Inode, View

CHANGED = errno.ECANCELED
_TRIES = 20
_DRAFT = re.compile(rb"\.strewfs-put-[0-9a-f]{16}-([0-9a-f]{32,80})")


def draft_name(signature: str) -> bytes:
    return f".strewfs-put-{os.urandom(8).hex()}-{signature}".encode(errors="replace")


def expected_signature(name: bytes) -> str | None:
    match = _DRAFT.fullmatch(name)
    return match[1].decode() if match else None


def sign(volume: "Volume", view: "View", ino: int) -> tuple["Inode", str]:
    """A file's signature, with its inode as it was all the while that took."""
    from dispersal.browse.signature_tree import file_signature

    for _ in range(_TRIES):
        with volume.catalog.lock:
            if volume.writer is not None:
                volume.writer.stage_all()
            inode = view.inode(ino)
        if inode is None:
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))
        signature = file_signature(volume, view, inode)
        if view.inode(ino) == inode:
            return inode, signature
    raise OSError(errno.EBUSY, "the file keeps changing")
