"""From what a person types for a backend to the backend itself."""

import os
import threading
from pathlib import Path
from urllib.parse import quote, unquote

from backends.directory import DirectoryBackend
from backends.protocol import Backend, StrewfsError

_REMOTE_SCHEMES = ("s3", "node", "nodes")
_COSTLY = "?costly=true"
_FILE_OPTIONS = ("ca", "token-file")
_RESOLVE_S = 1.5


def is_directory(url: str) -> bool:
    return "://" not in url


def directory_of(url: str) -> Path:
    return Path(url.removesuffix(_COSTLY))


def normalise(url: str, base: Path) -> str:
    """One spelling for each place, which does not depend on the working directory."""
    if not url.strip() or "\0" in url:
        raise StrewfsError(f"{url!r} is not a backend; give a directory or a URL")
    if is_directory(url):
        path = os.path.normpath(base / os.path.expanduser(directory_of(url)))
        return path + (_COSTLY if url.endswith(_COSTLY) else "")
    scheme, rest = url.split("://", 1)
    if scheme.lower() not in _REMOTE_SCHEMES:
        raise StrewfsError(
            f"unknown kind of backend {scheme}://; use a directory, s3://, node:// or nodes://"
        )
    place, mark, query = rest.partition("?")
    return f"{scheme.lower()}://{place.rstrip('/')}{mark}{query}"


def from_typed(typed: str, cwd: Path) -> str:
    """The normalised URL of a new backend. Stricter than with what a volume file already holds."""
    if is_directory(typed) and ":" in typed.partition("/")[0]:
        raise StrewfsError(
            f"{typed} looks like an rclone or ssh remote, and strewfs takes a directory, s3://, "
            "node:// or nodes://; mount the remote and name that directory, or for a local "
            f"directory write ./{typed}"
        )
    url = normalise(typed, cwd)
    if is_directory(url):
        return url
    place, mark, query = url.partition("?")
    return place + mark + "&".join(_anchored(option, cwd) for option in query.split("&"))


def place_of(url: str) -> str:
    """Equal for two normalised URLs that name the same place."""
    if is_directory(url):
        return _resolved(directory_of(url))
    place, _, query = url.partition("?")
    endpoints = [part for part in query.split("&") if part.startswith("endpoint=")]
    # Where no endpoint is given, the profile chooses it.
    endpoints = endpoints or [part for part in query.split("&") if part.startswith("profile=")]
    return "".join(end.rstrip("/") + " " for end in endpoints) + place


def are_nested(one: str, other: str) -> bool:
    shorter, longer = sorted((place_of(one), place_of(other)), key=len)
    return longer.startswith(shorter.rstrip("/") + "/")


def open_backend(url: str) -> Backend:
    """Checks the spelling of a normalised URL, and makes no request."""
    if is_directory(url):
        return DirectoryBackend(directory_of(url), costly=url.endswith(_COSTLY))
    # The network clients take long to import, and most volumes need at most one.
    if url.startswith("s3://"):
        from backends.s3 import S3Backend

        return S3Backend(url)
    from backends.node import NodeBackend

    return NodeBackend(url)


def _anchored(option: str, base: Path) -> str:
    """A URL's option, with the path of a file made absolute."""
    name, _, value = option.partition("=")
    path = unquote(value)
    if name not in _FILE_OPTIONS or not path or path.startswith("/"):
        return option
    return f"{name}={quote(os.fsencode(os.path.normpath(base / os.path.expanduser(path))))}"


def _resolved(path: Path) -> str:
    """Without symbolic links; or as it is, if a disk on the way hangs."""
    found = [str(path)]
    thread = threading.Thread(target=lambda: found.append(os.path.realpath(path)), daemon=True)
    thread.start()
    thread.join(_RESOLVE_S)
    return found[-1]


def is_same_place(one: str, other: str) -> bool:
    """By their spellings. One store can have names that only trying tells to be the same."""
    return bool(one and other) and place_of(one) == place_of(other)
