"""Walking a tree of any depth, in a catalog that may be hostile."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from backends.protocol import StrewfsError
from dispersal.base.envelope import Malformed
from dispersal.base.text import path_text
from dispersal.catalog.view import ROOT, Inode, View
from dispersal.files.content import MAX_FILE_BYTES
from dispersal.files.tree import MAX_NAME_BYTES, resolve

# The names to visit in a directory. Empty stands for all of them.
_Choice: TypeAlias = dict[bytes, "_Choice"]


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Step:
    """One name. Its path is made on demand, so that depth does not cost its square."""

    above: "Step | None"
    name: bytes
    depth: int
    # None where the catalog makes no sense, and `fault` then says how.
    inode: Inode | None
    fault: str = ""

    @property
    def path(self) -> bytes:
        names, step = [], self
        while step.above is not None:
            names.append(step.name)
            step = step.above
        return b"/" + b"/".join(reversed(names))


def walk(view: View, paths: Sequence[bytes] = ()) -> Iterator[Step]:
    """The root, then each directory before what it holds; with `paths`, only the way to those
    and what lies under them. No directory is entered twice."""
    choice, root = _choose(view, paths), view.inode(ROOT)
    if root is None or inode_fault(root) or not stat.S_ISDIR(root.mode):
        raise Malformed("the catalog has no root directory")
    top, entered = Step(None, b"", 0, root), {ROOT}
    yield top
    stack = [(top, choice, _children(view, ROOT, choice))]
    while stack:
        above, choice, children = stack[-1]
        if (child := next(children, None)) is None:
            stack.pop()
            continue
        name, inode = child
        fault = name_fault(name) or inode_fault(inode)
        if not fault and inode is not None and inode.ino in entered:
            fault = "the catalog gives this directory a second name"
        if fault or inode is None:
            shown = name if isinstance(name, bytes) else repr(name).encode()
            yield Step(above, shown, len(stack), None, fault)
            continue
        step = Step(above, name, len(stack), inode)
        yield step
        if stat.S_ISDIR(inode.mode):
            entered.add(inode.ino)
            below = choice.get(name, {})
            stack.append((step, below, _children(view, inode.ino, below)))


def stored_bytes(view: View, paths: Sequence[bytes], page_bytes: int) -> int:
    """About how much a walk has to read, for showing progress."""
    inodes = (step.inode for step in walk(view, paths) if step.inode)
    return sum(max(0, min(inode.size, inode.pages * page_bytes)) for inode in inodes)


def xattrs(view: View, inode: Inode) -> dict[bytes, bytes]:
    found = ((name, view.xattr(inode.ino, name)) for name in view.xattr_names(inode.ino))
    return {n: value for n, value in found if isinstance(n, bytes) and isinstance(value, bytes)}


def name_fault(name: object) -> str:
    if (
        isinstance(name, bytes)
        and name not in (b"", b".", b"..")
        and len(name) <= MAX_NAME_BYTES
        and not (b"/" in name or b"\0" in name)
    ):
        return ""
    return "the catalog gives it a name that no file can have"


def inode_fault(inode: Inode | None) -> str:
    if inode is None:
        return "the catalog has its name and nothing else"
    *numbers, target = inode
    sound = (
        all(isinstance(number, int) for number in numbers)
        and 0 <= inode.mode <= 0xFFFF
        and 0 <= inode.size <= MAX_FILE_BYTES
        and isinstance(target, bytes) == stat.S_ISLNK(inode.mode)
    )
    return "" if sound else "the catalog's account of it makes no sense"


def _children(view: View, ino: int, choice: _Choice) -> Iterator[tuple[bytes, Inode | None]]:
    if choice:
        return ((name, view.lookup(ino, name)) for name in choice)
    return ((entry.name, view.inode(entry.ino)) for entry in view.all_entries(ino))


def _choose(view: View, paths: Sequence[bytes]) -> _Choice:
    top: _Choice = {}
    normal = {os.path.normpath(b"/" + path.lstrip(b"/")) for path in paths}
    # Longest first, so that a directory that is asked for whole overrides choices within it.
    for path in sorted(normal, key=lambda path: (-len(path), path)):
        if resolve(view, path) is None:
            raise StrewfsError(
                f"the volume has no {path_text(path)}; give paths from the volume's root, "
                "through no symbolic link"
            )
        choice = top
        for name in filter(None, path.split(b"/")):
            choice = choice.setdefault(name, {})
        choice.clear()
    return top
