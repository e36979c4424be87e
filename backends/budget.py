"""The URL options that say how much traffic a remote backend's checks may cause in a month."""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl

_BYTES = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,6})?)(?:(%)|(?:([KMGTP])i?)?B?)", re.IGNORECASE)
_REQUESTS = re.compile(r"[0-9]{1,15}")

# What each option must match, and how to say so.
OPTIONS = {
    "budget": (_BYTES, "bytes a month, such as 20GiB, or a share of what is stored, such as 5%"),
    "budget-requests": (_REQUESTS, "a number of requests a month, such as 100000"),
}


@dataclass(frozen=True, slots=True)
class Budget:
    """None where the URL does not say. At most one of the first two is set."""

    bytes_per_month: int | None = None
    # Of the bytes that the backend stores: 0.05 for 5%.
    share_per_month: float | None = None
    requests_per_month: int | None = None


def budget_of(url: str) -> Budget:
    """Opening the backend has already refused a malformed option."""
    options = dict(parse_qsl(url.partition("?")[2])) if "://" in url else {}
    count = _REQUESTS.fullmatch(options.get("budget-requests", ""))
    requests = int(count[0]) if count else None
    size = _BYTES.fullmatch(options.get("budget", ""))
    if size is None:
        return Budget(requests_per_month=requests)
    if size[2]:
        return Budget(None, float(size[1]) / 100, requests)
    return Budget(
        int(float(size[1]) * 1024 ** " KMGTP".index((size[3] or " ").upper())), None, requests
    )
