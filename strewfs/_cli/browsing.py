"""What the commands that look at files without a mount have in common."""

import contextlib
import os
import stat
from collections.abc import Iterator

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import Inode, View
from strewfs._cli.access import reading
from strewfs._cli.output import warn
from verify.ledger import remember_damage

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}


@contextlib.contextmanager
def browsing(name: str, key_file: str | None) -> Iterator[Volume]:
    """Says first if this may not be the volume's newest state.

    Damage that reading finds is kept, so that a later restore is not skipped.
    """
    with reading(name, key_file) as volume:
        status = volume.head_status
        for warning in filter(None, (status.doubt, *status.warnings)):
            warn(warning)
        try:
            yield volume
        finally:
            remember_damage(volume)


def view_of(volume: Volume, snapshot: str | None) -> View:
    return volume.view(None if snapshot is None else os.fsencode(snapshot))


def type_name(inode: Inode) -> str:
    return _TYPES.get(stat.S_IFMT(inode.mode), "special")
