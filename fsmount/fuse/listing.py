"""Listing directories. A listing resumes from a name's cursor, so changes shift nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from pyfuse3 import EntryAttributes, ReaddirToken, readdir_reply

from dispersal.assembly.volume import Volume
from dispersal.catalog.view import ROOT
from fsmount.fuse.nodes import SNAPSHOTS, Nodes

# `.` and `..` come first, and push the cursors up by two.
_DOTS = 2
# About as many as fit in the one page that most kernels ask for.
_BATCH = 26


@dataclass(slots=True)
class _Listing:
    node: int
    # Names made after the listing began are left out, or renaming each name would never end.
    last_cursor: int = 0


class ListingRequests:
    def __init__(self, volume: Volume, nodes: Nodes) -> None:
        self._catalog = volume.catalog
        self._nodes = nodes
        self._listings: dict[int, _Listing] = {}
        self._numbers = count(1)

    def opendir(self, node: int) -> int:
        handle = next(self._numbers)
        self._listings[handle] = _Listing(node)
        return handle

    def readdir(self, handle: int, position: int, token: ReaddirToken) -> None:
        listing = self._listings[handle]
        for cursor, (name, entry) in enumerate(self._dots(listing, position), position + 1):
            if not readdir_reply(token, name, entry, cursor):
                return
        for name, entry, cursor in self._entries(listing, max(0, position - _DOTS)):
            if not readdir_reply(token, name, entry, cursor + _DOTS):
                return
            self._nodes.remember(entry)

    def releasedir(self, handle: int) -> None:
        del self._listings[handle]

    def _dots(self, listing: _Listing, position: int) -> list[tuple[bytes, EntryAttributes]]:
        if position >= _DOTS:
            return []
        listing.last_cursor = 0
        here, above = self._nodes.attributes(listing.node), self._nodes.above(listing.node)
        return [(b".", here), (b"..", above)][position:]

    def _entries(
        self, listing: _Listing, after: int
    ) -> Iterator[tuple[bytes, EntryAttributes, int]]:
        if listing.node == SNAPSHOTS:
            for snapshot in self._catalog.history.snapshots():
                view = self._catalog.view(snapshot.epoch)
                if snapshot.epoch > after and (root := view.inode(ROOT)):
                    yield snapshot.name, self._nodes.describe(view, root), snapshot.epoch
            return
        view, directory = self._nodes.inode(listing.node)
        listing.last_cursor = listing.last_cursor or view.last_cursor(directory.ino)
        while after < listing.last_cursor and (batch := view.entries(directory.ino, after, _BATCH)):
            for name, ino, after in batch:
                if after <= listing.last_cursor and (inode := view.inode(ino)):
                    yield name, self._nodes.describe(view, inode), after
