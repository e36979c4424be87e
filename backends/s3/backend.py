"""The backend protocol over a bucket."""

import copy
from collections.abc import Sequence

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
    WrongBackend,
    is_object_name,
)
from backends.s3.address import parse
from backends.s3.bucket import Bucket
from backends.s3.failures import Failure, Kind
from backends.s3.publish import PROBE, Publisher
from backends.stores import Archived


class S3Backend:
    computes = False

    def __init__(self, url: str) -> None:
        address = parse(url)
        self.url = url
        self.costly = address.costly
        self.traffic = Traffic()
        self._bucket = Bucket(address, self.traffic)
        self._publisher = Publisher(url, self._bucket)
        self._label_prefix = ""

    def prepare(self) -> list[str]:
        try:
            return self._publisher.warnings()
        except Failure as failure:
            raise failure.for_callers(self.url, "write") from None

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        self._check_name(name)
        body = [memoryview(part).cast("B") for part in parts if len(part)]
        try:
            if self._label_prefix and name.startswith(LABEL_PREFIX):
                self._check_no_other_label()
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
            if failure.kind is Kind.ABSENT:
                raise Absent(f"backend {self.url} has no {name}") from None
            if failure.kind is Kind.ARCHIVED:
                raise Archived(f"backend {self.url} cannot read {name}: {failure}") from None
            if failure.kind is Kind.BROKEN and self._answers():
                raise Unreadable(f"backend {self.url} cannot read {name}: {failure}") from None
            raise failure.for_callers(self.url, f"read {name}") from None

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise BackendError(f"backend {self.url}: {prefix!r} is not a folder of objects")
        found: dict[str, Entry] = {}
        try:
            for entry in self._bucket.list(prefix, after):
                if entry.name > after and is_object_name(entry.name):
                    found[entry.name] = entry
                if limit is not None and len(found) >= limit:
                    break
        except Failure as failure:
            raise failure.for_callers(self.url, f"list {prefix}") from None
        return [found[name] for name in sorted(found)[:limit]]

    def delete(self, name: str) -> None:
        self._check_name(name)
        if self._label_prefix:
            self._check_own_label()
        try:
            self._bucket.delete(name)
        except Failure as failure:
            if failure.kind is not Kind.ABSENT:
                raise failure.for_callers(self.url, f"delete {name}") from None

    def discard_unfinished(self) -> None:
        """A put is one request, so a killed one leaves nothing."""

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
        self._bucket.close()

    def _labels(self) -> Sequence[str]:
        return [e.name for e in self.list(LABEL_PREFIX) if not e.name.endswith(".retired")]

    def _check_own_label(self) -> None:
        if not any(name.startswith(self._label_prefix) for name in self._labels()):
            raise WrongBackend(
                f"backend {self.url} no longer holds its label; check its URL and profile"
            )

    def _check_no_other_label(self) -> None:
        if not all(name.startswith(self._label_prefix) for name in self._labels()):
            raise WrongBackend(
                f"backend {self.url} holds another backend's label; check its URL and profile"
            )

    def _answers(self) -> bool:
        """Whether the store serves other reads, so that a failing one is its object's fault."""
        try:
            self._bucket.get(PROBE + "-absent", 0, 1)
        except Failure as failure:
            return failure.kind is Kind.ABSENT
        return True

    def _check_name(self, name: str) -> None:
        if not is_object_name(name):
            raise BackendError(f"backend {self.url}: {name!r} is not an object's name")
