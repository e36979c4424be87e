"""The backend protocol over a bucket."""

import contextlib
import copy
from collections.abc import Sequence
from typing import TypeAlias

from backends.binding import require_label
from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    BackendError,
    Buffer,
    Entry,
    Piece,
    Space,
    Traffic,
    Unreadable,
    is_object_name,
)
from backends.s3.address import parse
from backends.s3.bucket import LEASES, PAGE_KEYS, Bucket
from backends.s3.failures import Failure, Kind
from backends.s3.publish import PROBE, Publisher
from backends.s3.store_check import Incapable, NoHash, Rotten, StoreCheck, Upload
from backends.s3.versions import LIFECYCLE_ADVICE, Versions
from backends.stores import Archived, CannotCheck, Retained

_DELETE_PROBE = PROBE + "-delete"
# Inside the class, `list` is a method.
_Results: TypeAlias = list[int | BackendError]


class S3Backend:
    computes = False

    def __init__(self, url: str) -> None:
        address = parse(url)
        self.url = url
        self.costly = address.costly
        self.traffic = Traffic()
        self._bucket = Bucket(address, self.traffic)
        self._publisher = Publisher(url, self._bucket)
        self._versions = Versions(self._bucket)
        self._store_check = StoreCheck(self._bucket)
        self._label_prefix = ""

    def prepare(self) -> list[str]:
        try:
            return self._publisher.warnings() + self._delete_warnings()
        except Failure as failure:
            raise failure.for_callers(self.url, "write") from None

    def _delete_warnings(self) -> list[str]:
        self._publisher.put(_DELETE_PROBE, [], replace=False)
        try:
            is_freed = self._versions.delete(_DELETE_PROBE)
        except Failure as failure:
            if failure.kind not in (Kind.DENIED, Kind.UNSUPPORTED, Kind.UNUSABLE, Kind.CONFLICT):
                raise
            return [
                f"backend {self.url} refuses deletes ({failure}); while it does, no space is "
                "freed there, and a mount leaves one small object a minute"
            ]
        if not is_freed:
            return [
                f"backend {self.url} keeps versions and refuses to delete them (Object Lock, or "
                f"the keys may not), so deleting frees no space there; {LIFECYCLE_ADVICE}"
            ]
        if self._versions.are_kept:
            return [
                f"backend {self.url} keeps versions. strewfs deletes every version of what it "
                "frees, so they cost nothing and are no backup; use snapshots for that"
            ]
        return []

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._check_name(name)
        body = [memoryview(part).cast("B") for part in parts if len(part)]
        try:
            if name.startswith(LABEL_PREFIX):
                self._require_label(putting=name)
            self._publisher.put(name, body, replace=replace)
        except Failure as failure:
            raise failure.for_callers(self.url, f"write {name}") from None

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        self._check_name(name)
        if offset < 0 or length < 0:
            raise BackendError(f"backend {self.url}: a range of {name} cannot be negative")
        try:
            return self._bucket.get(name, offset, length)
        except Failure as failure:
            raise self._read_error(name, failure) from None

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise BackendError(f"backend {self.url}: {prefix!r} is not a folder of objects")
        found: dict[str, Entry] = {}
        try:
            for entry in self._bucket.list(prefix, after):
                if entry.name > after and is_object_name(entry.name):
                    found[entry.name] = entry
                # A page has come anyway, and SeaweedFS does not quite sort it.
                if limit is not None and len(found) >= max(limit, PAGE_KEYS):
                    break
        except Failure as failure:
            raise failure.for_callers(self.url, f"list {prefix}") from None
        return [found[name] for name in sorted(found)[:limit]]

    def delete(self, name: str) -> None:
        self._check_name(name)
        self._require_label()
        try:
            is_freed = self._versions.delete(name)
        except Failure as failure:
            raise failure.for_callers(self.url, f"delete {name}") from None
        # Nobody counts on the space of these, and their callers must go on.
        if not is_freed and not name.startswith((LEASES, LABEL_PREFIX)):
            raise Retained(f"backend {self.url} keeps {name} as an old version; {LIFECYCLE_ADVICE}")

    def discard_unfinished(self) -> None:
        """A killed put leaves nothing, but a killed check leaves an upload."""
        self._require_label()
        # Many keys may not list uploads, and then no check has started one with them.
        with contextlib.suppress(Failure):
            self._store_check.abort_abandoned()
        try:
            for prefix in (LEASES, PROBE):
                self._versions.discard_hidden(prefix)
        except Failure as failure:
            raise failure.for_callers(self.url, "delete old versions") from None

    def check_in_store(self, names: Sequence[str]) -> _Results:
        for name in names:
            self._check_name(name)
        try:
            with self._store_check.upload() as upload:
                return [self._check_one(upload, name) for name in names]
        except Incapable as reason:
            raise CannotCheck(f"backend {self.url} cannot check in place: {reason}") from None
        except Failure as failure:
            raise failure.for_callers(self.url, "check in place") from None

    def space(self) -> Space | None:
        return None

    def bound_to(self, label_prefix: str) -> "S3Backend":
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def failure_domain(self) -> str:
        return self._bucket.failure_domain()

    def caching_hazard(self) -> str:
        return ""

    def close(self) -> None:
        self._store_check.close()
        self._bucket.close()

    def _check_one(self, upload: Upload, name: str) -> int | BackendError:
        try:
            return self._store_check.check(upload, name)
        except Rotten as reason:
            return Unreadable(f"backend {self.url} has spoilt {name}: {reason}")
        except NoHash as reason:
            return CannotCheck(f"backend {self.url} cannot check {name} in place: {reason}")
        except Failure as failure:
            if failure.kind not in (Kind.ABSENT, Kind.ARCHIVED, Kind.UNREADABLE):
                raise
            return self._read_error(name, failure)

    def _read_error(self, name: str, failure: Failure) -> BackendError:
        if failure.kind is Kind.ABSENT:
            return Absent(f"backend {self.url} has no {name}")
        if error := {Kind.ARCHIVED: Archived, Kind.UNREADABLE: Unreadable}.get(failure.kind):
            return error(f"backend {self.url} cannot read {name}: {failure}")
        return failure.for_callers(self.url, f"read {name}")

    def _require_label(self, putting: str = "") -> None:
        if self._label_prefix:
            names = [entry.name for entry in self.list(LABEL_PREFIX)]
            require_label(self.url, self._label_prefix, names, putting)

    def _check_name(self, name: str) -> None:
        if not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")
