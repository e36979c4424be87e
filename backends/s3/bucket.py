"""Requests to one bucket: bounded, counted, checked for length and retried."""

import base64
import hashlib
import io
import itertools
import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeAlias, TypeVar
from urllib.parse import urlsplit

from obstore.exceptions import BaseError
from obstore.store import S3Store

from backends.protocol import Entry, Piece, Traffic
from backends.s3.account import Account, find_account
from backends.s3.address import Address
from backends.s3.clients import Target, connect_botocore, connect_obstore, service_of
from backends.s3.failures import Failure, Kind, classify, classify_botocore, malformed
from backends.s3.throttle import Throttle

T = TypeVar("T")
# The parts of one object, which go out in one request without being copied.
Body: TypeAlias = list[memoryview]

LEASES = "leases/"
# With one request in ten failing, one call in a hundred million runs out of attempts.
ATTEMPTS = 8
# A store that answers, if only to refuse, is tried for this long after those attempts.
PATIENCE_S = 60.0
MAX_PARALLEL = 16
_FIRST_PAUSE_S = 0.025
_LONGEST_PAUSE_S = 0.5
_LONGEST_PATIENT_PAUSE_S = 4.0
_SILENCES = 3
_RETRIED = (Kind.TRANSIENT, Kind.BROKEN, Kind.BUSY, Kind.SILENT, Kind.CONFLICT)
_MAY_BE_THE_OBJECT = (Kind.BROKEN, Kind.BUSY, Kind.SILENT)
_NEVER_THERE = ".strewfs-probe-absent"
_REMEMBERED_UNREADABLE = 10_000
PAGE_KEYS = 1000
_MAX_LISTED_KEYS = 50_000_000
_MAX_OFFSET = 1 << 62
_LARGE_UPLOAD_BYTES = 256 << 10


class Bucket:
    """Every method raises only Failure. Names are relative to the URL's prefix."""

    def __init__(self, address: Address, traffic: Traffic) -> None:
        self.name = address.bucket
        # Whether the store gave the last upload a version's id.
        self.numbers_versions = False
        self._address = address
        self._traffic = traffic
        self._throttle = Throttle(MAX_PARALLEL)
        self._closed = threading.Event()
        self._line_is_slow = False
        self._unreadable: set[str] = set()
        self._lock = threading.Lock()  # Guards the account, the target and its clients.
        self._account: Account | None = None
        self._target: Target | None = None
        self._clients: dict[str, Any] = {}

    def key_of(self, name: str) -> str:
        return self._address.prefix + name

    def retry(self, attempt: Callable[[], T], *, outlast_errors: bool = True) -> T:
        """Outlasts a busy store. Without `outlast_errors`, the caller looks into other faults."""
        closed, throttle, silences = self._closed, self._throttle, 0
        deadline = time.monotonic() + (0 if throttle.is_hopeless else PATIENCE_S)
        most_silences = _SILENCES if outlast_errors else _SILENCES - 1
        pause_s, is_asked_to_wait = 0.0, False
        with ExitStack() as stack:
            for number in itertools.count(1):
                quiet_s = min(throttle.quiet_s(), deadline - time.monotonic())
                is_delayed = quiet_s > 0 or throttle.is_refusing or number > ATTEMPTS
                if is_delayed and not is_asked_to_wait:
                    is_asked_to_wait = True
                    stack.enter_context(self._traffic.transferring())
                if (pause_s := max(pause_s, quiet_s)) and closed.wait(pause_s):
                    break
                try:
                    return attempt()
                except Failure as failure:
                    silences += failure.kind is Kind.SILENT
                    if failure.kind not in _RETRIED or silences == most_silences:
                        raise
                    longest_s = _LONGEST_PAUSE_S
                    if number >= ATTEMPTS:
                        is_error = failure.kind is Kind.BROKEN and failure.status >= 500
                        if failure.kind is not Kind.BUSY and not (is_error and outlast_errors):
                            raise
                        if time.monotonic() >= deadline:
                            throttle.gave_up()
                            raise
                        longest_s = _LONGEST_PATIENT_PAUSE_S
                    pause_s = min(_FIRST_PAUSE_S * 2 ** min(number - 1, 16), longest_s)
                    pause_s *= random.uniform(0.5, 1)
        raise Failure(Kind.TRANSIENT, "it was closed while a request waited to be sent")

    def about(self, name: str, attempt: Callable[[], T]) -> T:
        """Retries a request that reads one object, and tells its fault from the store's."""
        if name in self._unreadable:
            try:
                with self._traffic.transferring():  # If this stalls, the store is not hung.
                    result = attempt()
            except Failure as failure:
                if failure.kind in _MAY_BE_THE_OBJECT and self._serves_reads(once=True):
                    raise Failure(Kind.UNREADABLE, str(failure)) from None
            else:
                self._unreadable.discard(name)
                return result
        try:
            return self.retry(attempt, outlast_errors=False)
        except Failure as failure:
            has_waited = failure.kind is not Kind.BROKEN
            if failure.kind not in _MAY_BE_THE_OBJECT or not self._serves_reads(once=has_waited):
                raise
        try:
            with self._traffic.transferring():
                return attempt()  # The store may have recovered only just now.
        except Failure as failure:
            if failure.kind not in _RETRIED:
                raise
            if len(self._unreadable) < _REMEMBERED_UNREADABLE:
                self._unreadable.add(name)
            raise Failure(Kind.UNREADABLE, str(failure)) from None

    def call(self, operation: str, *, written: int | None = None, **parameters: Any) -> Any:
        """One request through botocore."""
        client = self._client("botocore", connect_botocore)
        with self._request(parameters.get("Key") or parameters.get("Prefix", ""), written):
            try:
                answer = getattr(client, operation)(Bucket=self.name, **parameters)
                if "Body" in answer:
                    answer["Body"].close()
            except Exception as error:  # Its parsers pass on whatever a strange answer raises.
                raise classify_botocore(error) from None
        return answer

    def put_once(self, name: str, body: Body, *, conditional: bool, checksum: bool) -> None:
        key, length, started = self.key_of(name), sum(map(len, body)), time.monotonic()
        is_large = length > _LARGE_UPLOAD_BYTES
        try:
            with ExitStack() as stack:
                if is_large:
                    stack.enter_context(self._traffic.transferring())
                if self._line_is_slow or self._throttle.is_refusing:
                    version = self._put_watched(key, b"".join(body), conditional, checksum)
                else:
                    store = self._store(checksum)
                    mode: Any = "create" if conditional else "overwrite"
                    with self._request(key, length):
                        result = store.put(key, iter(body), mode=mode, use_multipart=False)
                    version = result["version"]
        except Failure as failure:
            # obstore's time-out covers the whole upload, so it may have been moving all along.
            self._line_is_slow |= failure.kind is Kind.SILENT
            raise
        if is_large:
            self._line_is_slow = time.monotonic() - started > self._address.timeout_s / 4
        self.numbers_versions = version not in (None, "", "null")
        self._unreadable.discard(name)

    def get(self, name: str, offset: int, length: int) -> Piece:
        offset, length = min(offset, _MAX_OFFSET), min(length, _MAX_OFFSET)
        if length == 0:
            # HTTP has no empty range, and a HEAD's 404 may mean that the bucket is missing.
            return Piece(b"", self.get(name, 0, 1).object_bytes)
        return self.about(name, partial(self._get_range, self.key_of(name), offset, length))

    def describe(self, name: str) -> tuple[int, str]:
        """The object's length and ETag."""
        answer = self.about(name, partial(self.call, "head_object", Key=self.key_of(name)))
        return answer.get("ContentLength", 0), answer.get("ETag", "")

    def list(self, prefix: str, after: str) -> Iterator[Entry]:
        """May begin before `after`. Each page has its own attempts, however many there are."""
        base = self._address.prefix
        start = after.rstrip("/")
        if start.count("/") == 1:
            # SeaweedFS skips all of a folder whose bare name is not after `start`; begin earlier.
            folder, leaf = start.split("/")
            start = f"{folder}/{re.split('[-.]', leaf)[0][:-1]}".rstrip("/")
        last_key = base + start if start > prefix else None
        pages: Iterator[Any] | None = None

        def next_page() -> Any:
            nonlocal pages
            stream, pages = pages, None  # After a failure, start anew from the last key.
            if stream is None:
                self._knock("list_objects_v2", Prefix=base + prefix, MaxKeys=1)
                stream = self._store().list(base + prefix, offset=last_key, chunk_size=PAGE_KEYS)
            with self._request(base + prefix):
                page = next(stream, ())
            pages = stream
            return page

        for _ in range(_MAX_LISTED_KEYS // PAGE_KEYS):
            page = self.retry(next_page)
            for found in page:
                if found["path"].startswith(base + prefix):
                    yield Entry(found["path"].removeprefix(base), found["size"])
            if len(page) < PAGE_KEYS:
                return
            if last_key is not None and page[-1]["path"] <= last_key:
                break
            last_key = page[-1]["path"]
        raise Failure(Kind.UNUSABLE, "the store's listing is out of order or endless; use another")

    def delete(self, name: str) -> None:
        key = self.key_of(name)

        def attempt() -> None:
            if self._throttle.is_refusing:
                self.call("delete_object", Key=key)
                return
            store = self._store()
            with self._request(key):
                store.delete(key)

        try:
            self.retry(attempt)
        except Failure as failure:
            if failure.kind is not Kind.ABSENT:
                raise

    def failure_domain(self) -> str:
        try:
            endpoint = self._address.endpoint or service_of(find_account(self._address))
        except Failure:
            return ""
        return f"the endpoint {urlsplit(endpoint).netloc.lower()}"

    def close(self) -> None:
        """Also ends the retries of calls that are running."""
        closed, self._closed = self._closed, threading.Event()
        closed.set()
        self._clients = {}

    def _put_watched(self, key: str, data: bytes, conditional: bool, checksum: bool) -> Any:
        """Times out only when the bytes stop moving. Returns the version's id."""
        options: dict[str, Any] = {"IfNoneMatch": "*"} if conditional else {}
        if checksum:
            options["ChecksumSHA256"] = base64.b64encode(hashlib.sha256(data).digest()).decode()
        else:
            md5 = hashlib.md5(data, usedforsecurity=False)
            options["ContentMD5"] = base64.b64encode(md5.digest()).decode()
        body = io.BytesIO(data)
        answer = self.call("put_object", written=len(data), Key=key, Body=body, **options)
        return answer.get("VersionId")

    def _knock(self, operation: str, **parameters: Any) -> None:
        """While the store refuses, ask first through the client that can see `Retry-After`."""
        try:
            if self._throttle.is_refusing:
                self.call(operation, **parameters)
        except Failure as failure:
            if failure.kind in _RETRIED:
                raise

    def _serves_reads(self, *, once: bool) -> bool:
        attempt = partial(self._get_range, self.key_of(_NEVER_THERE), 0, 1)
        try:
            attempt() if once else self.retry(attempt)
        except Failure as failure:
            return failure.kind is Kind.ABSENT
        return True

    def _get_range(self, key: str, offset: int, length: int) -> Piece:
        self._knock("get_object", Key=key, Range="bytes=0-0")
        try:
            return self._get_once(key, offset, length, ranged=True)
        except Failure as failure:
            if failure.kind is Kind.PAST_THE_END:
                return self._confirm_end(key, offset)
            if failure.kind is Kind.RANGE_IGNORED:
                return self._get_once(key, offset, length, ranged=False)
            raise

    def _get_once(self, key: str, offset: int, length: int, *, ranged: bool) -> Piece:
        store, end = self._store(), offset + length
        with self._request(key) as received:
            result = store.get(key, options={"range": (offset, end)} if ranged else {})
            size, (start, stop) = result.meta["size"], result.range
            end = min(end, size)
            # One chunk, which ends with the body or just past what we want: a bound on memory.
            with self._traffic.transferring():
                data = next(iter(result.stream(min_chunk_size=max(end - start, 0) + 1)), b"")
            received.append(len(data))
        if ranged and (start, stop, len(data)) == (offset, end, end - offset):
            return Piece(memoryview(data), size)
        if not ranged and start == 0 and end <= len(data) <= size:
            return Piece(memoryview(data)[offset:end], size)
        raise malformed()

    def _confirm_end(self, key: str, offset: int) -> Piece:
        store = self._store()
        try:
            with self._request(key):
                size = store.head(key)["size"]
        except Failure as failure:
            # Deleted since the GET, perhaps; only another GET can tell.
            raise (malformed() if failure.status == 404 else failure) from None
        if size > offset:
            raise malformed()
        return Piece(b"", size)

    @contextmanager
    def _request(self, key: str, written: int | None = None) -> Iterator[Any]:
        """Yields a list, for the sizes of what is received."""
        received: list[int] = []
        try:
            with self._throttle.slot(urgent=key.startswith(self.key_of(LEASES))):
                yield received
        except (Failure, BaseError, OSError, ValueError, NotImplementedError) as error:
            failure = error if isinstance(error, Failure) else classify(error)
            if failure.kind is Kind.BUSY:
                self._throttle.refused(min(failure.retry_after_s, PATIENCE_S))
            elif failure.kind not in _RETRIED:
                self._throttle.served()
            if failure.kind in (Kind.DENIED, Kind.UNUSABLE):
                self._account = None  # So that corrected files take effect with no remount.
            raise failure from None
        else:
            self._throttle.served()
        finally:
            self._traffic.count(read=sum(received), written=written)

    def _store(self, checksum: bool = True) -> S3Store:
        connect = partial(connect_obstore, checksum=checksum)
        return self._client("obstore" if checksum else "obstore without checksums", connect)

    def _client(self, kind: str, connect: Callable[[Target], T]) -> T:
        with self._lock:
            known, self._account = self._account, None
            account = known or find_account(self._address)
            keys = account.keys()
            if known is None or self._target is None or keys != self._target.keys:
                endpoint, virtual = endpoint_of(self._address, account)
                self._target = Target(self._address, account, keys, endpoint, virtual, MAX_PARALLEL)
                self._clients = {}
            self._account, clients = account, self._clients
            if kind not in clients:
                clients[kind] = connect(self._target)
            client: T = clients[kind]
            return client


def endpoint_of(address: Address, account: Account) -> tuple[str, bool]:
    """The endpoint as obstore wants it, and whether its host names the bucket."""
    endpoint = service_of(account)
    # No wildcard certificate covers a bucket with a dot in its name.
    usual = "path" if account.endpoint or "." in address.bucket else "virtual"
    if (address.addressing or usual) == "path":
        return endpoint, False
    return endpoint.replace("://", f"://{address.bucket}.", 1), True
