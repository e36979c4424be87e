"""What differs between two states of a volume, from their signature maps alone."""

import heapq
import stat
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Literal

from dispersal.assembly.volume import Volume
from dispersal.base.envelope import Malformed
from dispersal.base.text import path_text
from dispersal.browse.pieces import Range, merged
from dispersal.browse.walk import inode_fault, name_fault, xattrs
from dispersal.catalog.signature_trees import ranges_to_compare
from dispersal.catalog.view import LIVE, ROOT, Inode, View


@dataclass(frozen=True, slots=True)
class Difference:
    """A path whose type changed is removed and added. So is a renamed one, with all below it."""

    path: bytes
    change: Literal["added", "removed", "changed"]
    # As it is now; of a removed path, as it was.
    inode: Inode
    # Whole pages, and the bytes that only the longer version has.
    ranges: tuple[Range, ...] = ()
    attributes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Pair:
    path: bytes
    old: Inode | None
    new: Inode | None


def diff(volume: Volume, old: View, new: View) -> Iterator[Difference]:
    """A directory comes before what it holds, and names in order. Dirty pages must be staged."""
    if old.epoch == new.epoch:
        return
    trail, entered = _Trail(old, new), set[tuple[bool, int]]()
    stack = [_pair(b"/", old.inode(ROOT), new.inode(ROOT))]
    while stack:
        pair = stack.pop()
        path, before, after = pair.path, pair.old, pair.new
        if before and after and stat.S_IFMT(before.mode) != stat.S_IFMT(after.mode):
            stack += [_Pair(path, None, after), _Pair(path, before, None)]
            continue
        if before and after:
            ranges = tuple(_ranges(volume, old, before, new, after))
            attributes = _attributes(old, before, new, after)
            if ranges or attributes:
                yield Difference(path, "changed", after, ranges, attributes)
        elif only := before or after:
            yield Difference(path, "removed" if before else "added", only)
        directories = {
            (inode is after, inode.ino)
            for inode in (before, after)
            if inode and stat.S_ISDIR(inode.mode)
        }
        if directories & entered:
            raise Malformed(f"the catalog gives the directory {path_text(path)} a second name")
        if directories:
            entered |= directories
            stack += reversed(trail.children(pair))


class _Trail:
    """The inodes that changed between two views, and the directories that lead to them."""

    def __init__(self, old: View, new: View) -> None:
        self._old, self._new = old, new
        earlier, later = sorted((old, new), key=lambda view: (view.epoch == LIVE, view.epoch))
        self._changed = later.inodes_changed_since(earlier.epoch)
        self._links = later.links(self._changed)
        self._leads: dict[int, dict[bytes, int]] = defaultdict(dict)
        for ino, links in self._links.items():
            for parent, name in links:
                self._leads[parent][name] = ino

    def children(self, pair: _Pair) -> list[_Pair]:
        """Those that may differ, of a pair of directories."""
        old, new = pair.old, pair.new
        if old and new and old.ino == new.ino and old.ino not in self._changed:
            # Its names are as they were, so there is no need to list them.
            before = after = self._leads[old.ino]
        else:
            before, after = _listing(self._old, old), _listing(self._new, new)
        names = before.keys() | after.keys()
        if fault := next(filter(None, map(name_fault, names)), ""):
            raise Malformed(f"a file in {path_text(pair.path)}: {fault}")
        return [
            _pair(
                pair.path.rstrip(b"/") + b"/" + name,
                self._old.inode(before[name]) if name in before else None,
                self._new.inode(after[name]) if name in after else None,
            )
            for name in sorted(names)
            if before.get(name) != after.get(name) or before[name] in self._links
        ]


def _pair(path: bytes, old: Inode | None, new: Inode | None) -> _Pair:
    for inode in (old, new):
        if inode is not None and (fault := inode_fault(inode)):
            raise Malformed(f"{path_text(path)}: {fault}")
    return _Pair(path, old, new)


def _listing(view: View, directory: Inode | None) -> dict[bytes, int]:
    return {entry.name: entry.ino for entry in view.all_entries(directory.ino)} if directory else {}


def _attributes(old: View, before: Inode, new: View, after: Inode) -> tuple[str, ...]:
    """Access and change times are left out, as is a directory's count of links."""
    differs = {
        "size": before.size != after.size,
        "mode": before.mode != after.mode,
        "uid": before.uid != after.uid,
        "gid": before.gid != after.gid,
        "mtime": before.mtime != after.mtime,
        "links": before.nlink != after.nlink and not stat.S_ISDIR(after.mode),
        "target": before.target != after.target,
        "device": before.rdev != after.rdev,
        "xattrs": xattrs(old, before) != xattrs(new, after),
    }
    return tuple(name for name, changed in differs.items() if changed)


def _ranges(volume: Volume, old: View, before: Inode, new: View, after: Inode) -> Iterator[Range]:
    if not stat.S_ISREG(after.mode):
        return iter(())
    size, (shorter, longer) = volume.configuration.page_bytes, sorted((before.size, after.size))
    pages = (
        Range(index * size, min((index + 1) * size, longer))
        for index in _differing_pages((old, before.map), (new, after.map), -(-shorter // size))
    )
    return merged(heapq.merge(pages, [Range(shorter, longer)], key=lambda each: each.start))


def _differing_pages(old: tuple[View, int], new: tuple[View, int], count: int) -> Iterator[int]:
    """Among the first `count` of two maps."""
    for part in ranges_to_compare(old, new, range(count)):
        maps = (view.all_pages(map_id, part.start, part.stop) for view, map_id in (old, new))
        for index, group in groupby(heapq.merge(*maps, key=itemgetter(0)), key=itemgetter(0)):
            # Signatures are easy to collide, so the keyed digests must agree too.
            marks = [(page.signature, page.digest) for _, page in group]
            if len(marks) == 1 or marks[0] != marks[1]:
                yield index
