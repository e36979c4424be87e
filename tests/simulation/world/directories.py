"""A directory backend over simulated disks. It checks labels where the real one does."""

import contextlib
import copy

from backends.binding import require_label
from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    Entry,
    Piece,
    Traffic,
    Unreachable,
    is_object_name,
)
from dispersal.members.marks import LEASE_PREFIX

_CACHED = (LEASE_PREFIX, LABEL_PREFIX)


class Directory:
    """A path, which leads to whichever disk lies there at the moment of each call."""

    costly = computes = False

    def __init__(self, url, wire):
        self.url = url
        self.traffic = Traffic()
        self._wire = wire
        self._label_prefix = ""
        # Of disks that cache listings: when the leases were listed, and what they were.
        self._listings = {}

    def prepare(self):
        return self._wire.ask(self.url, lambda disk: [])

    def bound_to(self, label_prefix):
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def put(self, name, parts, *, replace=False, proof=b""):
        data = b"".join(parts)
        self.traffic.count(written=len(data))
        with self._changing(name):
            self._wire.put(
                self.url,
                name,
                data,
                lambda disk: disk.put(name, data, replace),
                lambda disk: self._require_label(disk, putting=name),
            )

    def delete(self, name):
        self.traffic.count()
        with self._changing(name):
            self._wire.delete(self.url, name, self._require_label)

    def get(self, name, offset, length, *, fresh=False):
        def answer(disk):
            try:
                data = disk.read(name)
            except Absent:
                self._require_label(disk)
                raise
            return Piece(data[offset : offset + length], len(data))

        piece = self._wire.ask(self.url, answer)
        self.traffic.count(read=len(piece.data))
        return piece

    def list(self, prefix, after="", limit=None):
        def answer(disk):
            if self._label_prefix:
                self._require_label(disk)
            objects = self._cached(disk) if prefix in _CACHED else disk.shown
            return [Entry(name, len(objects[name])) for name in objects if name.startswith(prefix)]

        self.traffic.count()
        found = {entry.name: entry for entry in self._wire.ask(self.url, answer)}
        names = (n for n in found if n > after and n.startswith(prefix) and is_object_name(n))
        return [found[name] for name in sorted(names)[:limit]]

    def discard_unfinished(self):
        self._wire.ask(self.url, self._require_label)

    def space(self):
        return self._wire.ask(self.url, lambda disk: disk.space())

    def failure_domain(self):
        return ""

    def caching_hazard(self):
        disk = self._wire.rack.places.get(self.url)
        is_caching = disk is not None and disk.listing_cache_s
        return "caches listings; mount it with -o dir_cache=no" if is_caching else ""

    def close(self):
        pass

    def _require_label(self, disk, putting=""):
        names = [name for name in disk.shown if name.startswith(LABEL_PREFIX)]
        if self._label_prefix:
            require_label(self.url, self._label_prefix, names, putting)
        elif not (names or putting.startswith(LABEL_PREFIX)):
            raise Unreachable(f"backend {self.url} has no label (is the disk mounted?)")

    @contextlib.contextmanager
    def _changing(self, name):
        try:
            yield
        finally:
            if name.startswith(_CACHED):
                self._listings.clear()

    def _cached(self, disk):
        if not disk.listing_cache_s:
            return disk.shown
        listed_s, objects = self._listings.get(disk, (None, None))
        if listed_s is None or self._wire.now_s - listed_s >= disk.listing_cache_s:
            _, objects = self._listings[disk] = self._wire.now_s, dict(disk.shown)
        return objects
