"""Deleting on a bucket that keeps versions, where a plain delete only hides an object."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from backends.s3.bucket import Bucket
from backends.s3.failures import Failure, Kind

LIFECYCLE_ADVICE = (
    "give the bucket a lifecycle rule that expires noncurrent versions and their delete markers "
    '(on Backblaze: "Keep only the last version")'
)
# Object Lock, or keys that may not touch versions. Stores answer that with 403 or 400.
_REFUSALS = (Kind.DENIED, Kind.UNSUPPORTED)
_NOT_IMPLEMENTED = 501


@dataclass(frozen=True, slots=True)
class _Version:
    key: str
    id: str
    is_latest: bool
    is_marker: bool


class Versions:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        # Garage gives each upload a version's id, and keeps none.
        self._store_has_none = False

    @property
    def are_kept(self) -> bool:
        """As far as this process's writes and deletes have shown."""
        return self._bucket.numbers_versions and not self._store_has_none

    def delete(self, name: str) -> bool:
        """Returns whether the bytes were freed, and not just hidden."""
        if self.are_kept:
            key = self._bucket.key_of(name)
            try:
                found = [version for version in self._list(key) if version.key == key]
                # In this order no older version comes to light, wherever we are stopped.
                for version in sorted(found, key=lambda version: version.is_latest):
                    self._erase(version)
                return True
            except Failure as failure:
                if failure.kind not in _REFUSALS:
                    raise
        self._bucket.delete(name)
        return not self.are_kept

    def discard_hidden(self, prefix: str) -> None:
        """Erase what earlier deletes and overwrites left under `prefix`, up to the first refusal.

        Never call this for data: there, a hidden version may be the undo of someone's mistake.
        """
        if not self.are_kept:
            return
        try:
            found = list(self._list(self._bucket.key_of(prefix)))
            hidden = [version for version in found if version.is_marker or not version.is_latest]
            for version in sorted(hidden, key=lambda version: (version.key, version.is_latest)):
                self._erase(version)
        except Failure as failure:
            if failure.kind not in _REFUSALS:
                raise

    def _list(self, key_prefix: str) -> Iterator[_Version]:
        position: dict[str, Any] = {}
        while True:
            ask = partial(self._bucket.call, "list_object_versions", Prefix=key_prefix, **position)
            try:
                page = self._bucket.retry(ask)
            except Failure as failure:
                self._store_has_none = failure.status == _NOT_IMPLEMENTED
                raise
            for field in ("Versions", "DeleteMarkers"):
                for each in page.get(field, ()):
                    if each.get("Key", "").startswith(key_prefix) and each.get("VersionId"):
                        is_latest = each.get("IsLatest", True)
                        yield _Version(
                            each["Key"], each["VersionId"], is_latest, field != "Versions"
                        )
            following = {
                name: page[f"Next{name}"]
                for name in ("KeyMarker", "VersionIdMarker")
                if page.get(f"Next{name}")
            }
            if not page.get("IsTruncated") or following in ({}, position):
                return
            position = following

    def _erase(self, version: _Version) -> None:
        ask = partial(self._bucket.call, "delete_object", Key=version.key, VersionId=version.id)
        try:
            self._bucket.retry(ask)
        except Failure as failure:
            if failure.kind is not Kind.ABSENT:
                raise
