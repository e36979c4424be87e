"""A backend in memory, with switches for the common faults."""

import threading

from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    BackendError,
    Denied,
    Entry,
    Exists,
    Full,
    Piece,
    Space,
    Traffic,
    Unreachable,
    Unreadable,
    WrongBackend,
    is_object_name,
)


class MemoryBackend:
    """Tests may change `objects` and the switches at any time.

    `offline` fails every call and `read_only` every change, both with Unreachable. A name in
    `unreadable` fails to read until it is written anew or deleted, like a bad sector.
    """

    computes = False

    def __init__(self, url="memory", capacity_bytes=None, costly=False):
        self.url = url
        self.costly = costly
        self.traffic = Traffic()
        self.objects: dict[str, bytes] = {}
        self.capacity_bytes = capacity_bytes
        self.offline = False
        self.denied = False
        self.domain = self.hazard = ""
        self.capacity_objects = None
        self.read_only = False
        self.unreadable: set[str] = set()
        self._lock = threading.Lock()

    def prepare(self):
        self._check(writing=True)
        return []

    def put(self, name, parts, *, replace=False, proof=b""):
        data = b"".join(parts)
        self.traffic.count(written=len(data))
        self._check(name, writing=True)
        with self._lock:
            old = self.objects.get(name)
            if old is not None and not replace:
                if old != data or name in self.unreadable:
                    raise Exists(f"backend {self.url} already holds other bytes as {name}")
                return
            growth = len(data) - len(old or b"")
            if self.capacity_bytes is not None and growth > self._free_bytes():
                raise Full(f"backend {self.url} has no room for {name}")
            if old is None and self._free_objects() == 0:
                raise Full(f"backend {self.url} has no inode for {name}")
            self.objects[name] = data
            self.unreadable.discard(name)

    def get(self, name, offset, length, *, fresh=False):
        data = b""
        try:
            self._check(name)
            if offset < 0 or length < 0:
                raise BackendError(f"backend {self.url}: a range of {name} cannot be negative")
            whole = self.objects.get(name)
            if whole is None:
                raise Absent(f"backend {self.url} has no {name}")
            if name in self.unreadable:
                raise Unreadable(f"backend {self.url} cannot read {name}")
            data = whole[offset : offset + length]
            return Piece(data, len(whole))
        finally:
            self.traffic.count(read=len(data))

    def list(self, prefix, after="", limit=None):
        self.traffic.count()
        self._check(prefix + "0" if prefix else None)
        return [
            Entry(name, len(data))
            for name, data in sorted(self.objects.copy().items())
            if name.startswith(prefix) and name > after and is_object_name(name)
        ][:limit]

    def delete(self, name):
        self.traffic.count()
        self._check(name, writing=True)
        with self._lock:
            self.objects.pop(name, None)
            self.unreadable.discard(name)

    def discard_unfinished(self):
        self._check()

    def space(self):
        self._check()
        if self.capacity_bytes is None:
            return None
        objects = self._free_objects(), self.capacity_objects or 0
        return Space(self.capacity_bytes, self._free_bytes(), "", *objects)

    def bound_to(self, label_prefix):
        return _Bound(self, label_prefix)

    def failure_domain(self):
        return self.domain

    def caching_hazard(self):
        return self.hazard

    def close(self):
        pass

    def _free_objects(self):
        return self.capacity_objects and max(0, self.capacity_objects - len(self.objects))

    def _free_bytes(self):
        return max(0, self.capacity_bytes - sum(map(len, self.objects.copy().values())))

    def _check(self, name=None, writing=False):
        if name is not None and not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")
        if self.denied:
            raise Denied(f"backend {self.url}: permission denied")
        if self.offline:
            raise Unreachable(f"backend {self.url} is offline")
        if writing and self.read_only:
            raise Unreachable(f"backend {self.url} is read-only")


class _Bound:
    """Looks everything up on the backend at each call, so that tests can go on patching that."""

    def __init__(self, backend, prefix):
        self._backend = backend
        self._prefix = prefix

    def __getattr__(self, name):
        return getattr(self._backend, name)

    def put(self, name, parts, **options):
        self._require_label(may_be_bare=name.startswith(LABEL_PREFIX))
        return self._backend.put(name, parts, **options)

    def get(self, *arguments, **options):
        try:
            return self._backend.get(*arguments, **options)
        except Absent:
            self._require_label()
            raise

    def list(self, *arguments, **options):
        self._require_label()
        return self._backend.list(*arguments, **options)

    def delete(self, name):
        self._require_label()
        return self._backend.delete(name)

    def discard_unfinished(self):
        self._require_label()
        return self._backend.discard_unfinished()

    def _require_label(self, may_be_bare=False):
        names = [name for name in self._backend.objects.copy() if name.startswith(LABEL_PREFIX)]
        live = [name for name in names if not name.endswith(".retired")]
        if not any(name.startswith(self._prefix) for name in live) and (live or not may_be_bare):
            self._backend._check()
            raise WrongBackend(f"backend {self.url} does not hold the label {self._prefix}")
