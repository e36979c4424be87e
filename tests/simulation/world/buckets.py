"""The real S3 backend, with its retries and its throttle, over simulated stores.

Only the two HTTP clients are stood in for. So it checks labels just as seldom as it does in use.
"""

import contextlib
from functools import partial
from types import SimpleNamespace

import pytest

from backends.protocol import (
    Absent,
    BackendError,
    Denied,
    Entry,
    Exists,
    Full,
    Piece,
    Unreadable,
    is_object_name,
)
from backends.s3 import S3Backend
from backends.s3.bucket import Bucket
from backends.s3.failures import Failure, Kind
from tests.simulation.world.waiting import Condition, Event, Lock
from tests.simulation.world.wire import Silence, SlowDown

# In proportion to the fragments, as are the rates.
LARGE_BYTES = 2048
_SLOW_BYTES_PER_S = 1500
_FAILURES = {
    Absent: (Kind.ABSENT, 404),
    Denied: (Kind.DENIED, 403),
    Exists: (Kind.TAKEN, 412),
    Full: (Kind.FULL, 403),
    Silence: (Kind.SILENT, 0),
    SlowDown: (Kind.BUSY, 503),
    Unreadable: (Kind.BROKEN, 500),
}


@contextlib.contextmanager
def simulated_s3(scheduler):
    """`backends` lies below `World`, so its modules are given the simulation's own."""
    time = SimpleNamespace(monotonic=lambda: scheduler.now_s)
    threading = SimpleNamespace(
        Lock=partial(Lock, scheduler),
        Event=partial(Event, scheduler),
        Condition=partial(Condition, scheduler),
    )
    with pytest.MonkeyPatch.context() as patch:
        for module in ("bucket", "throttle"):
            patch.setattr(f"backends.s3.{module}.time", time)
        for module in ("bucket", "throttle", "publish"):
            patch.setattr(f"backends.s3.{module}.threading", threading)
        patch.setattr("backends.s3.bucket.random", scheduler.random)
        patch.setattr("backends.s3.bucket._LARGE_UPLOAD_BYTES", LARGE_BYTES)
        patch.setattr("backends.s3.backend.Bucket", _Bucket)
        yield


def open_bucket(url, wire):
    backend = S3Backend(url)
    assert isinstance(backend._bucket, _Bucket), "needs simulated_s3"
    backend._bucket.clients = _Clients(url, wire, backend._bucket._address)
    return backend


class _Bucket(Bucket):
    def _client(self, kind, connect):
        return self.clients

    def call(self, operation, *, written=None, **parameters):
        with self._request(parameters.get("Key", ""), written):
            return getattr(self.clients, operation)(**parameters)


class _Clients:
    """What strewfs uses of obstore and of botocore, on a store that keeps no versions."""

    def __init__(self, url, wire, address):
        self._url, self._wire = url, wire
        self._prefix, self._timeout_s = address.prefix, address.timeout_s
        self._probes = set()

    def put(self, key, body, mode, use_multipart):
        self._put(key, b"".join(body), mode == "create", self._timeout_s)
        return {"version": None}

    def put_object(self, Key, Body, IfNoneMatch="", **checksums):
        self._put(Key, Body.read(), bool(IfNoneMatch), float("inf"))
        return {}

    def get(self, key, options):
        start, end = options["range"]

        def answer(disk):
            data = disk.read(self._name(key))
            return Piece(data[start:end], len(data))

        def stream(min_chunk_size):
            self._wire.transfer(self._transfer_s(piece.data))
            return [piece.data]

        piece = self._ask(answer)
        if start >= piece.object_bytes:
            raise Failure(Kind.PAST_THE_END, "the range is past the end", 416)
        served = start, start + len(piece.data)
        return SimpleNamespace(meta={"size": piece.object_bytes}, range=served, stream=stream)

    def head(self, key):
        return {"size": len(self._ask(lambda disk: disk.read(self._name(key))))}

    def list(self, key_prefix, offset, chunk_size):
        def answer(disk):
            return [Entry(name, len(data)) for name, data in sorted(disk.shown.items())]

        found = ({"path": self._prefix + e.name, "size": e.size_bytes} for e in self._ask(answer))
        yield [e for e in found if e["path"].startswith(key_prefix) and e["path"] > (offset or "")]

    def delete(self, key):
        with _as_failure():
            self._wire.delete(self._url, self._name(key), timeout_s=self._timeout_s)

    def delete_object(self, Key):
        self.delete(Key)

    def _only_knock(self, **parameters):
        return self._ask(lambda disk: {})

    get_object = list_objects_v2 = list_multipart_uploads = _only_knock

    def _put(self, key, data, is_conditional, patience_s):
        name = self._name(key)

        def change(disk):
            # Probes are no objects of the volume, and stay out of what the oracles look at.
            held = disk.objects if is_object_name(name) else self._probes
            if is_conditional and name in held:
                raise Exists(name)
            disk.put(name, data, replace=True) if is_object_name(name) else held.add(name)

        self._wire.transfer(min(seconds := self._transfer_s(data), patience_s))
        with _as_failure():
            if seconds > patience_s:
                raise Silence("the upload took too long")
            if is_object_name(name):
                self._wire.put(self._url, name, data, change, timeout_s=self._timeout_s)
            else:
                self._wire.ask(self._url, change, self._timeout_s)

    def _transfer_s(self, data):
        disk = self._wire.rack.places.get(self._url)
        is_held_up = disk is not None and disk.is_slow and len(data) > LARGE_BYTES
        return len(data) / _SLOW_BYTES_PER_S if is_held_up else 0

    def _ask(self, answer):
        with _as_failure():
            return self._wire.ask(self._url, answer, self._timeout_s)

    def _name(self, key):
        return key.removeprefix(self._prefix)


@contextlib.contextmanager
def _as_failure():
    try:
        yield
    except BackendError as error:
        kind, status = _FAILURES.get(type(error), (Kind.TRANSIENT, 0))
        raise Failure(kind, str(error), status) from None
