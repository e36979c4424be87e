"""Having the store read its objects: each is copied into an upload that is never completed.

The store answers a copy with the MD5 of what it read. An object's ETag is the MD5 from its upload.
"""

import contextlib
import hashlib
import re
import threading
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from backends.protocol import LABEL_PREFIX, is_object_name
from backends.s3.bucket import Bucket
from backends.s3.failures import Failure, Kind

# One name for every process, because MinIO lists uploads only by their whole name.
UPLOAD = ".strewfs-check"

_MD5 = re.compile(r'"?([0-9a-fA-F]{32})"?')
# Garage copies no object that it keeps inline, and a copy's answer is not much shorter.
_DOWNLOADED_BYTES = 4 << 10
_LARGEST_OBJECT_BYTES = 64 << 20
# Each process that starts checking ends the others' uploads, once.
_RESTARTS = 8
_CLOSE_S = 3.0
_REFUSALS = (Kind.DENIED, Kind.UNSUPPORTED, Kind.UNUSABLE, Kind.FULL)


class Incapable(Exception):
    """The store cannot do the check at all."""


class NoHash(Exception):
    """The store gives no MD5 for this one object."""


class Rotten(Exception):
    pass


class Upload:
    """Started at its first use."""

    def __init__(self) -> None:
        self.id = ""
        self.is_checksummed = False
        self.is_cancelled = False


class StoreCheck:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._key = bucket.key_of(UPLOAD)
        self._probe_lock = threading.Lock()  # Held while the store is probed.
        self._is_probed = False
        self._has_copied = False
        self._needs_checksums = False
        self._open: set[Upload] = set()

    @contextlib.contextmanager
    def upload(self) -> Iterator[Upload]:
        self._probe()
        upload = Upload()
        self._open.add(upload)
        try:
            yield upload
        finally:
            # If this fails, the next check or cleaning sees to it.
            with contextlib.suppress(Failure):
                self._bucket.retry(partial(self._abort, upload.id))
            self._open.discard(upload)

    def check(self, upload: Upload, name: str) -> int:
        """Returns the length of a sound object."""
        try:
            size, etag = self._bucket.describe(name)
        except Failure as failure:
            if failure.status in (403, 404):
                self._bucket.get(name, 0, 1)  # Its answer says why; that of a HEAD has no body.
            raise
        if not (uploaded := _md5_in(etag)):
            raise NoHash("its ETag is no MD5")
        if size <= _DOWNLOADED_BYTES:
            return self._download(name, uploaded)
        try:
            copied = _md5_in(self._copy(upload, name))
            if not copied and not upload.is_checksummed:
                # SeaweedFS hashes a large copy as a whole only for an upload that asks for
                # checksums. Other stores may refuse copies into such an upload, so it comes second.
                self._needs_checksums = True
                self._bucket.retry(partial(self._abort, upload.id))
                upload.id = ""
                copied = _md5_in(self._copy(upload, name))
        except Failure as failure:
            if failure.kind in _REFUSALS:
                raise Incapable(f"it refuses to copy parts: {failure}") from None
            if failure.kind is not Kind.UNREADABLE or self._has_copied:
                raise
            self._download(name, uploaded)
            raise Incapable(f"it fails to copy a sound object: {failure}") from None
        if not copied:
            raise NoHash("the store gives no MD5 for a copy of it")
        if copied != uploaded:
            self._download(name, uploaded)
            raise Incapable("the ETag of its copies is no MD5")
        self._has_copied = True
        return size

    def abort_abandoned(self) -> None:
        """Those of killed processes. One that is still running starts another upload."""
        ask = partial(self._bucket.call, "list_multipart_uploads", Prefix=self._key)
        for each in self._bucket.retry(ask).get("Uploads", ()):
            ours = {upload.id for upload in self._open.copy()}
            if each.get("Key") == self._key and each.get("UploadId") not in ours:
                self._bucket.retry(partial(self._abort, each.get("UploadId", "")))

    def close(self) -> None:
        """Aborts the uploads of running checks, as the process may end before they do."""
        aborts = [
            threading.Thread(target=self._cancel, args=(upload,), daemon=True)
            for upload in self._open.copy()
        ]
        for abort in aborts:
            abort.start()
        deadline = time.monotonic() + _CLOSE_S
        for abort in aborts:
            abort.join(max(0, deadline - time.monotonic()))

    def _cancel(self, upload: Upload) -> None:
        upload.is_cancelled = True
        with contextlib.suppress(Failure):
            self._abort(upload.id)

    def _probe(self) -> None:
        with self._probe_lock:
            if self._is_probed:
                return
            entries = self._bucket.list(LABEL_PREFIX, "")
            if label := next((e.name for e in entries if is_object_name(e.name)), None):
                try:
                    self._download(label, _md5_in(self._bucket.describe(label)[1]))
                except Rotten:
                    raise Incapable("its ETags are no MD5, as with encryption by KMS") from None
            try:
                self.abort_abandoned()
            except Failure as failure:
                if failure.kind in (*_REFUSALS, Kind.ABSENT):
                    raise Incapable(
                        f"it does not list unfinished uploads, so one might stay: {failure}"
                    ) from None
                raise
            self._is_probed = True

    def _download(self, name: str, uploaded: str) -> int:
        data = self._bucket.get(name, 0, _LARGEST_OBJECT_BYTES).data
        if hashlib.md5(data, usedforsecurity=False).hexdigest() != uploaded:
            raise Rotten("its bytes do not have the hash that they had at upload")
        return len(data)

    def _copy(self, upload: Upload, name: str) -> str:
        source = {"Bucket": self._bucket.name, "Key": self._bucket.key_of(name)}
        for _ in range(_RESTARTS):
            if upload.is_cancelled:
                raise Failure(Kind.TRANSIENT, "it was closed during the check")
            if not upload.id:
                upload.is_checksummed = self._needs_checksums
                upload.id = self._start(checksummed=upload.is_checksummed)
            # Each copy takes the place of the one before.
            part: dict[str, Any] = {
                "Key": self._key,
                "UploadId": upload.id,
                "PartNumber": 1,
                "CopySource": source,
            }
            try:
                answer = self._bucket.about(
                    name, partial(self._bucket.call, "upload_part_copy", **part)
                )
                return str(answer.get("CopyPartResult", {}).get("ETag", ""))
            except Failure as failure:
                if failure.kind is not Kind.NO_UPLOAD:
                    raise
                upload.id = ""
        raise Incapable("its unfinished uploads keep vanishing")

    def _start(self, *, checksummed: bool) -> str:
        options: dict[str, Any] = {"ChecksumAlgorithm": "SHA256"} if checksummed else {}
        try:
            answer = self._bucket.retry(
                partial(self._bucket.call, "create_multipart_upload", Key=self._key, **options)
            )
        except Failure as failure:
            if failure.kind in (*_REFUSALS, Kind.ABSENT):
                raise Incapable(
                    f"it refuses to start an upload (are the keys read-only?): {failure}"
                ) from None
            raise
        if not answer.get("UploadId"):
            raise Incapable("it does not know multipart uploads")
        return str(answer["UploadId"])

    def _abort(self, upload_id: str) -> None:
        try:
            if upload_id:
                self._bucket.call("abort_multipart_upload", Key=self._key, UploadId=upload_id)
        except Failure as failure:
            if failure.kind is not Kind.NO_UPLOAD:
                raise


def _md5_in(etag: str) -> str:
    match = _MD5.fullmatch(etag)
    return match[1].lower() if match else ""
