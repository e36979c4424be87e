"""What a directory holds, from the catalog alone."""

import os
import stat
from dataclasses import dataclass

from backends.protocol import StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.base.text import path_text
from dispersal.browse.walk import inode_fault, name_fault
from dispersal.catalog.view import Inode, View
from dispersal.files.tree import resolve


@dataclass(frozen=True, slots=True)
class Listed:
    name: bytes
    inode: Inode


def listing(view: View, path: bytes) -> list[Listed]:
    """In order of name. Anything but a directory lists as itself."""
    if (inode := resolve(view, path)) is None:
        raise StrewfsError(
            f"the volume has no {path_text(path)}; give a path from the volume's root, "
            "through no symbolic link"
        )
    if not stat.S_ISDIR(_checked(path, inode).mode):
        return [Listed(os.path.basename(os.path.normpath(path)), inode)]
    found = []
    for entry in view.all_entries(inode.ino):
        if fault := name_fault(entry.name):
            raise Malformed(f"a file in {path_text(path)}: {fault}")
        found.append(
            Listed(entry.name, _checked(os.path.join(path, entry.name), view.inode(entry.ino)))
        )
    return sorted(found, key=lambda listed: listed.name)


def _checked(path: bytes, inode: Inode | None) -> Inode:
    if (fault := inode_fault(inode)) or inode is None:
        raise Malformed(f"{path_text(path)}: {fault}")
    return inode
