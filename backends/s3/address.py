"""The spelling of an s3:// URL. No refusal repeats what was typed, which may hold a secret."""

import difflib
import os
import re
from dataclasses import dataclass
from urllib.parse import unquote

from backends import budget
from backends.protocol import StrewfsError

ENDPOINT = re.compile(
    r"https?://([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(:(?P<port>[0-9]{1,5}))?(/[A-Za-z0-9_.~-]+)*/*"
)
REGION = re.compile(r"[A-Za-z0-9_-]{1,32}")

_BUCKET = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,254}")
_FOLDER = re.compile(r"(?!\.\.?$)[\w.+-]{1,200}")
_SWITCH = (re.compile("true|false"), "true or false")
_OPTIONS = {
    "endpoint": (ENDPOINT, "http://HOST[:PORT] or https://HOST[:PORT]"),
    "region": (REGION, "a name such as eu-west-1"),
    "profile": (re.compile(r"[\w .@+/-]{1,100}"), "the name of a profile in the AWS files"),
    "ca": (re.compile(r"~?/[^\x00-\x1f]+"), "the absolute path of a PEM file"),
    "addressing": (re.compile("path|virtual"), "path or virtual"),
    "timeout": (re.compile(r"(?=.*[1-9])[0-9]{1,4}(\.[0-9]{1,3})?s?"), "seconds, such as 30s"),
    "metadata": _SWITCH,
    "costly": _SWITCH,
    **budget.OPTIONS,
}
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|signature", re.IGNORECASE)
_NO_SECRETS = (
    "an s3:// URL must not hold credentials; put them in ~/.aws/credentials and add "
    "?profile=NAME, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
)


@dataclass(frozen=True, slots=True)
class Address:
    """Options that the URL leaves out are empty."""

    bucket: str
    # Empty, or ends in a slash.
    prefix: str
    endpoint: str
    region: str
    profile: str
    ca_path: str
    addressing: str
    timeout_s: float
    metadata: bool
    costly: bool


def parse(url: str) -> Address:
    place, _, query = url.removeprefix("s3://").partition("?")
    if "@" in place:
        raise StrewfsError(_NO_SECRETS)
    bucket, *folders = place.rstrip("/").split("/")
    if not url.startswith("s3://") or not _BUCKET.fullmatch(bucket):
        raise StrewfsError("an s3:// URL must begin with a bucket's name: s3://BUCKET/PREFIX")
    if not all(_FOLDER.fullmatch(folder) for folder in folders):
        raise StrewfsError(
            "the prefix of an s3:// URL must be names of letters, digits and . _ + - "
            "between single slashes; options follow a ?"
        )
    options = _options(query)
    return Address(
        bucket=bucket,
        prefix="".join(f"{folder}/" for folder in folders),
        endpoint=options.get("endpoint", ""),
        region=options.get("region", ""),
        profile=options.get("profile", ""),
        ca_path=os.path.expanduser(options.get("ca", "")),
        addressing=options.get("addressing", ""),
        timeout_s=float(options.get("timeout", "10").removesuffix("s")),
        metadata=options.get("metadata") == "true",
        costly=options.get("costly") == "true",
    )


def is_endpoint(text: str) -> bool:
    match = ENDPOINT.fullmatch(text)
    return match is not None and 0 < int(match["port"] or 1) < 65536


def _options(query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for part in filter(None, query.split("&")):
        name, _, quoted = part.partition("=")
        value = unquote(quoted)
        if _SECRET_OPTION.search(name) or (name == "endpoint" and "@" in value):
            raise StrewfsError(_NO_SECRETS)
        if name not in _OPTIONS:
            near = difflib.get_close_matches(name.lower(), _OPTIONS, n=1)
            advice = f"did you mean {near[0]}?" if near else f"use {', '.join(_OPTIONS)}"
            raise StrewfsError(f"an s3:// URL has an unknown option; {advice}")
        if name in options:
            raise StrewfsError(f"an s3:// URL gives {name} twice; keep one")
        pattern, expected = _OPTIONS[name]
        if not pattern.fullmatch(value) or (name == "endpoint" and not is_endpoint(value)):
            raise StrewfsError(f"{name}= in an s3:// URL must be {expected}")
        options[name] = value
    return options
