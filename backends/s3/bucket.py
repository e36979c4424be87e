"""Requests to one bucket through obstore: bounded, counted, checked for length and retried."""

import random
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.parse import urlsplit

from obstore.exceptions import BaseError
from obstore.store import S3Store

from backends.protocol import Entry, Piece, Traffic
from backends.s3.account import Account, Keys, find_account
from backends.s3.address import Address
from backends.s3.failures import Failure, Kind, classify, malformed

T = TypeVar("T")
# The parts of one object, which go out in one request without being copied.
Body: TypeAlias = list[memoryview]

# With one request in ten failing, one call in a hundred million runs out of attempts.
ATTEMPTS = 8
MAX_PARALLEL = 16
_FIRST_PAUSE_S = 0.025
_LONGEST_PAUSE_S = 0.5
_RETRIED = (Kind.TRANSIENT, Kind.BROKEN, Kind.CONFLICT)
_PAGE_KEYS = 1000
_MAX_LISTED_KEYS = 50_000_000
_MAX_OFFSET = 1 << 62
# The wait for an answer includes the upload, so large ones get this many time-outs.
_LARGE_UPLOAD_BYTES = 256 << 10
_LARGE_UPLOAD_TIMEOUTS = 12
_WHOLE_REQUEST_TIMEOUTS = 30


class Bucket:
    """Every method raises only Failure. Names are relative to the URL's prefix."""

    def __init__(self, address: Address, traffic: Traffic) -> None:
        self._address = address
        self._traffic = traffic
        self._slots = threading.BoundedSemaphore(MAX_PARALLEL)
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._account: Account | None = None
        self._keys: Keys | None = None
        self._stores: dict[tuple[bool, bool], S3Store] = {}

    def retry(self, attempt: Callable[[], T]) -> T:
        closed = self._closed
        for number in range(ATTEMPTS - 1):
            try:
                return attempt()
            except Failure as failure:
                pause_s = min(_FIRST_PAUSE_S * 2**number, _LONGEST_PAUSE_S)
                if failure.kind not in _RETRIED or closed.wait(pause_s * random.uniform(0.5, 1)):
                    raise
        return attempt()

    def put_once(self, name: str, body: Body, *, conditional: bool, checksum: bool) -> None:
        length = sum(map(len, body))
        store = self._store(checksum, large=length > _LARGE_UPLOAD_BYTES)
        with self._request(written=length):
            store.put(
                self._address.prefix + name,
                iter(body),
                mode="create" if conditional else "overwrite",
                use_multipart=False,
            )

    def get(self, name: str, offset: int, length: int) -> Piece:
        key = self._address.prefix + name
        offset, length = min(offset, _MAX_OFFSET), min(length, _MAX_OFFSET)
        if length == 0:
            # HTTP has no empty range, and a HEAD's 404 may mean that the bucket is missing.
            return Piece(b"", self.get(name, 0, 1).object_bytes)

        def attempt() -> Piece:
            try:
                return self._get_once(key, offset, length, ranged=True)
            except Failure as failure:
                if failure.kind is Kind.PAST_THE_END:
                    return self._confirm_end(key, offset)
                if failure.kind is Kind.RANGE_IGNORED:
                    return self._get_once(key, offset, length, ranged=False)
                raise

        return self.retry(attempt)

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
                stream = self._store().list(base + prefix, offset=last_key, chunk_size=_PAGE_KEYS)
            with self._request():
                page = next(stream, ())
            pages = stream
            return page

        for _ in range(_MAX_LISTED_KEYS // _PAGE_KEYS):
            page = self.retry(next_page)
            for found in page:
                if found["path"].startswith(base + prefix):
                    yield Entry(found["path"].removeprefix(base), found["size"])
            if len(page) < _PAGE_KEYS:
                return
            if last_key is not None and page[-1]["path"] <= last_key:
                break
            last_key = page[-1]["path"]
        raise Failure(Kind.UNUSABLE, "the store's listing is out of order or endless; use another")

    def delete(self, name: str) -> None:
        def attempt() -> None:
            store = self._store()
            with self._request():
                store.delete(self._address.prefix + name)

        self.retry(attempt)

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
        self._stores = {}

    def _get_once(self, key: str, offset: int, length: int, *, ranged: bool) -> Piece:
        store, end = self._store(), offset + length
        with self._request() as received:
            result = store.get(key, options={"range": (offset, end)} if ranged else {})
            size, (start, stop) = result.meta["size"], result.range
            end = min(end, size)
            # One chunk, which ends with the body or just past what we want: a bound on memory.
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
            with self._request():
                size = store.head(key)["size"]
        except Failure as failure:
            # Deleted since the GET, perhaps; only another GET can tell.
            raise (malformed() if failure.status == 404 else failure) from None
        if size > offset:
            raise malformed()
        return Piece(b"", size)

    @contextmanager
    def _request(self, written: int | None = None) -> Iterator[Any]:
        """Yields a list, for the sizes of what is received."""
        received: list[int] = []
        try:
            with self._slots:
                yield received
        except (BaseError, OSError, ValueError, NotImplementedError) as error:
            failure = classify(error)
            if failure.kind in (Kind.DENIED, Kind.UNUSABLE):
                self._account = None  # So that corrected files take effect with no remount.
            raise failure from None
        finally:
            self._traffic.count(read=sum(received), written=written)

    def _store(self, checksum: bool = True, large: bool = False) -> S3Store:
        with self._lock:
            known, self._account = self._account, None
            account = known or find_account(self._address)
            keys = account.keys()
            if known is None or keys != self._keys:
                self._stores = {}
            self._account, self._keys, stores = account, keys, self._stores
            if (checksum, large) not in stores:
                stores[checksum, large] = _connect(self._address, account, keys, checksum, large)
            return stores[checksum, large]


def service_of(account: Account) -> str:
    domain = "amazonaws.com.cn" if account.region.startswith("cn-") else "amazonaws.com"
    return account.endpoint or f"https://s3.{account.region}.{domain}"


def endpoint_of(address: Address, account: Account) -> tuple[str, bool]:
    """The endpoint as obstore wants it, and whether its host names the bucket."""
    endpoint = service_of(account)
    # No wildcard certificate covers a bucket with a dot in its name.
    usual = "path" if account.endpoint or "." in address.bucket else "virtual"
    if (address.addressing or usual) == "path":
        return endpoint, False
    return endpoint.replace("://", f"://{address.bucket}.", 1), True


def _connect(
    address: Address, account: Account, keys: Keys, checksum: bool, large: bool
) -> S3Store:
    endpoint, virtual = endpoint_of(address, account)
    timeout = timedelta(seconds=address.timeout_s)
    # obstore fills whatever we leave unsaid from AWS_ variables, which are not per backend.
    config: Any = {
        "endpoint": endpoint,
        "aws_endpoint_url_s3": endpoint,
        "region": account.region,
        "virtual_hosted_style_request": virtual,
        "conditional_put": "etag",
        "disable_bulk_delete": True,
        "skip_signature": False,
        "unsigned_payload": False,
    }
    if checksum:
        config["checksum_algorithm"] = "SHA256"
    options: Any = {
        "allow_http": endpoint.startswith("http://"),
        "allow_invalid_certificates": False,
        "connect_timeout": timeout / 2,
        "read_timeout": timeout * (_LARGE_UPLOAD_TIMEOUTS if large else 1),
        "timeout": timeout * _WHOLE_REQUEST_TIMEOUTS,
        "pool_max_idle_per_host": str(MAX_PARALLEL),
    }
    credential: Any = {
        "access_key_id": keys.key_id,
        "secret_access_key": keys.secret,
        "token": keys.token,
        "expires_at": None,
    }
    try:
        if address.ca_path:
            options["root_certificate"] = Path(address.ca_path).read_bytes()
        return S3Store(
            address.bucket,
            config=config,
            client_options=options,
            retry_config={"max_retries": 0},
            # With no provider, obstore would ask the instance metadata address by itself.
            credential_provider=lambda: credential,
        )
    except OSError as error:
        raise Failure(
            Kind.DENIED, f"its CA file cannot be read ({error.strerror}); correct ca= in the URL"
        ) from None
    except (BaseError, ValueError):
        raise Failure(
            Kind.DENIED, "its client cannot start; check the ca= file and the AWS_ variables"
        ) from None
