"""A node's URL, and the file that holds its token."""

import codecs
import os
import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from backends import budget
from backends.protocol import StrewfsError

TOKEN_VARIABLE = "STREWFS_NODE_TOKEN_FILE"

_TOKEN = re.compile(r"[!-~]{16,512}")
_HOST = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?|[0-9a-f:.]+")


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int
    tls: bool
    token_file: str = ""
    ca_file: str = ""
    costly: bool = False
    # A peer's public key, in hex.
    key: str = ""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'nodes' if self.tls else 'node'}://{host}:{self.port}"


def parse_address(url: str) -> Address:
    """Errors do not repeat the URL, as someone may have put a token in it."""
    form = "write node://HOST:PORT, or nodes://HOST:PORT for TLS"
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        raise StrewfsError(f"a node's URL has a bad host or port; {form}") from None
    if parts.scheme not in ("node", "nodes") or not host or not port or not _HOST.fullmatch(host):
        raise StrewfsError(f"a node's URL needs a scheme, a host and a port; {form}")
    if "@" in parts.netloc or parts.path.strip("/") or parts.fragment:
        raise StrewfsError(f"the URL of node {host}:{port} can have no user and no path; {form}")
    pairs = (pair.partition("=") for pair in parts.query.split("&") if pair)
    options = {name: unquote(value) for name, _, value in pairs}
    token_file, ca_file = options.pop("token-file", ""), options.pop("ca", "")
    costly, key = options.pop("costly", "false"), options.pop("key", "")
    for name, (pattern, expected) in budget.OPTIONS.items():
        if name in options and not pattern.fullmatch(options.pop(name)):
            raise StrewfsError(f"in the URL of node {host}:{port}, {name}= takes {expected}")
    if options or costly not in ("true", "false") or "\0" in token_file + ca_file:
        raise StrewfsError(
            f"the URL of node {host}:{port} has an unknown option or value; "
            "it takes token-file=PATH, ca=PATH, costly=true, budget= and budget-requests="
        )
    if ca_file and parts.scheme == "node":
        raise StrewfsError(f"node://{host}:{port} has no TLS, so ca= does nothing; use nodes://")
    tls = parts.scheme == "nodes"
    return Address(host, port, tls, absolute(token_file), absolute(ca_file), costly == "true", key)


def absolute(path: str) -> str:
    """A mount leaves its directory before it reads these files."""
    return path and os.path.abspath(os.path.expanduser(path))


def read_token(path: str) -> str:
    try:
        token = read_line(path)
    except OSError as error:
        raise StrewfsError(f"cannot read the token file {path}: {error.strerror}") from None
    if not _TOKEN.fullmatch(token):
        raise StrewfsError(
            f"{path} does not hold a token of 16 to 512 printable characters; "
            "make one with: openssl rand -hex 32"
        )
    return token


def read_line(path: str) -> str:
    """Of a small file. Editors and shells on Windows add a byte-order mark, or write UTF-16."""
    with open(path, "rb") as file:
        data = file.read(4096)
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", "replace").strip()
