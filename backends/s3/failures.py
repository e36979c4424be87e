"""What a failed S3 request means, and one line that says so.

obstore gives the status and the store's error code only as text, and the same exception for a
missing bucket as for a missing object. Its text is never passed on, as stores echo keys in it.
"""

import re
import time
from email.utils import parsedate_to_datetime
from enum import Enum, auto

from backends.protocol import BackendError, Denied, Full, Unreachable


class Kind(Enum):
    TRANSIENT = auto()
    # Transient too, but if it lasts it may be one object's fault.
    BROKEN = auto()
    # The store asks for time.
    BUSY = auto()
    # No answer within the time-out.
    SILENT = auto()
    # The store serves other reads, and never this object's.
    UNREADABLE = auto()
    NO_UPLOAD = auto()
    ABSENT = auto()
    TAKEN = auto()
    CONFLICT = auto()
    PAST_THE_END = auto()
    RANGE_IGNORED = auto()
    UNSUPPORTED = auto()
    ARCHIVED = auto()
    FULL = auto()
    # Lasts until a person changes the credentials, the URL or the clock.
    DENIED = auto()
    # Lasts too, but the store may be to blame: the bucket is gone, or the answers make no sense.
    UNUSABLE = auto()


class Failure(Exception):
    """Never leaves this package."""

    def __init__(self, kind: Kind, reason: str, status: int = 0, retry_after_s: float = 0) -> None:
        super().__init__(reason)
        self.kind = kind
        self.status = status
        self.retry_after_s = retry_after_s

    def for_callers(self, url: str, action: str) -> BackendError:
        error = {Kind.FULL: Full, Kind.DENIED: Denied}.get(self.kind, Unreachable)
        return error(f"backend {url} cannot {action}: {self}")


_STATUS = re.compile(r"non-2xx status code: ([0-9]{3})")
_CODE = re.compile(r"<Code>([A-Za-z0-9]{1,64})</Code>")
# Garage and Backblaze say so only in the message of a 403.
_OVER_QUOTA = re.compile(r"<Message>[^<]*(\bquota\b|storage cap exceeded)", re.IGNORECASE)
_REGION = re.compile(r"<Region>([a-z0-9-]{1,32})</Region>")

_WRONG_KEYS = {
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidSecurity",
    "InvalidToken",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
}
_WRONG_REGION = {
    "AuthorizationHeaderMalformed",
    "IllegalLocationConstraintException",
    "InvalidRegion",
    "InvalidRegionName",
    "PermanentRedirect",
}
_SPOILT_ON_THE_WAY = {
    "BadDigest",
    "IncompleteBody",
    "RequestTimeout",
    "XAmzContentChecksumMismatch",
    "XAmzContentSHA256Mismatch",
}
_BY_STATUS = {
    304: Kind.TAKEN,
    400: Kind.UNSUPPORTED,
    408: Kind.TRANSIENT,
    409: Kind.CONFLICT,
    412: Kind.TAKEN,
    416: Kind.PAST_THE_END,
    429: Kind.BUSY,
    500: Kind.BROKEN,
    501: Kind.UNSUPPORTED,
    502: Kind.BUSY,
    503: Kind.BUSY,
    504: Kind.BUSY,
}
_CHECK_STORE = "check the store and the network"


def classify(error: Exception) -> Failure:
    """For obstore's errors."""
    text = str(error)
    if status := _STATUS.search(text):
        code = _CODE.search(text)
        return _answered(int(status[1]), code[1] if code else "", text)
    if "BareRedirect" in text:
        return _wrong_region(text)
    if "NotPartial" in text:
        return Failure(Kind.RANGE_IGNORED, "the store ignores ranges; check endpoint=")
    if "InvalidCertificate" in text:
        return _untrusted()
    if type(error).__name__ == "InvalidPathError":
        return Failure(
            Kind.UNUSABLE, "a key there has a control character or an empty folder name; remove it"
        )
    if "kind: Timeout" in text:
        return _timed_out()
    if "kind: Connect" in text:
        return Failure(Kind.TRANSIENT, f"no connection to the store; {_CHECK_STORE}")
    if "kind: Request" in text:
        return Failure(Kind.TRANSIENT, f"the connection broke; {_CHECK_STORE}")
    return malformed()


def classify_botocore(error: Exception) -> Failure:
    """For the errors of botocore, and of urllib3 under it."""
    response = getattr(error, "response", None)
    if isinstance(response, dict) and "ResponseMetadata" in response:
        said, metadata = response.get("Error", {}), response["ResponseMetadata"]
        text = "".join(f"<{field}>{said.get(field)}</{field}>" for field in ("Message", "Region"))
        code = _CODE.fullmatch(f"<Code>{said.get('Code')}</Code>")
        status = metadata.get("HTTPStatusCode", 500)
        # A copy that fails after its answer has begun keeps the status 200.
        failure = _answered(500 if status == 200 else status, code[1] if code else "", text)
        retry_after_s = _seconds_in(metadata.get("HTTPHeaders", {}).get("retry-after", ""))
        return Failure(failure.kind, str(failure), failure.status, retry_after_s)
    # botocore wraps what urllib3 raises, which wraps what the socket does.
    names = repr(getattr(error, "kwargs", {}).get("error", error))
    if "CERTIFICATE_VERIFY_FAILED" in names:
        return _untrusted()
    if "NewConnectionError" in names or "NameResolutionError" in names:
        return Failure(Kind.TRANSIENT, f"no connection to the store; {_CHECK_STORE}")
    if "Timeout" in names:
        return _timed_out()
    if "Connection" in names:
        return Failure(Kind.TRANSIENT, f"the connection broke; {_CHECK_STORE}")
    return malformed()


def malformed() -> Failure:
    return Failure(Kind.BROKEN, f"the store's answer was cut short or malformed; {_CHECK_STORE}")


def _answered(status: int, code: str, text: str) -> Failure:
    said = f"{status} {code}".strip()
    kind = Kind.DENIED
    if (status, code) == (404, "NoSuchKey"):
        kind, reason = Kind.ABSENT, "there is no such object"
    elif code == "NoSuchVersion":
        kind, reason = Kind.ABSENT, "there is no such version"
    elif code == "NoSuchUpload":
        kind, reason = Kind.NO_UPLOAD, "the upload was aborted"
    elif code == "SlowDownRead":
        # MinIO's answer for a rotten object.
        kind, reason = Kind.BROKEN, f"the store answered {said}; check the store's disks"
    elif code == "NoSuchBucket":
        kind = Kind.UNUSABLE
        reason = "the bucket does not exist; create it, or correct its name or endpoint="
    elif code == "RequestTimeTooSkewed":
        reason = "this machine's clock is too far from the store's; set the clock"
    elif code in _WRONG_REGION:
        return _wrong_region(text)
    elif code in _WRONG_KEYS or status == 401:
        reason = f"the store rejects the credentials ({said}); correct or renew them"
    elif code == "InvalidObjectState":
        kind, reason = Kind.ARCHIVED, "it is archived; restore it at the provider"
    elif (
        status == 507
        or "QuotaExceeded" in code
        or "StorageFull" in code
        or (status == 403 and _OVER_QUOTA.search(text))
    ):
        kind, reason = Kind.FULL, f"the store is full ({said}); raise its quota, or run strewfs gc"
    elif status == 403:
        reason = f"access is denied ({said}); check the credentials and what they may do"
    elif code in _SPOILT_ON_THE_WAY:
        kind, reason = Kind.TRANSIENT, f"the upload arrived damaged ({said}); {_CHECK_STORE}"
    else:
        kind = _BY_STATUS.get(status, Kind.TRANSIENT if status >= 500 else Kind.UNUSABLE)
        reason = f"the store answered {said}; check the store and endpoint="
    return Failure(kind, reason, status)


def _seconds_in(retry_after: str) -> float:
    """It is a number of seconds or a date."""
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", retry_after.strip()):
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0.0


def _timed_out() -> Failure:
    return Failure(Kind.SILENT, f"the store timed out; {_CHECK_STORE}, or raise timeout=")


def _untrusted() -> Failure:
    return Failure(
        Kind.DENIED,
        "the store's certificate is untrusted, expired or for another name; "
        "for a private CA add ca=FILE to the URL",
    )


def _wrong_region(text: str) -> Failure:
    region = _REGION.search(text)
    advice = f"put region={region[1]} in the URL" if region else "correct region= in the URL"
    return Failure(Kind.DENIED, f"the bucket is in another region; {advice}")
