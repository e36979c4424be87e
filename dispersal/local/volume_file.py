"""The volume file: a few lines of TOML that say where a volume's backends are."""

import codecs
import contextlib
import difflib
import fcntl
import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from backends import locate
from backends.protocol import StrewfsError
from dispersal.base.layout import SECRECY_MODES
from dispersal.base.text import native_path, portable_path

_REQUIRED = ("id", "secrecy", "backends")
_KEYS = (*_REQUIRED, "public_key")
_MAX_BYTES = 1 << 20
_SYSTEM_DIRECTORY = Path("/etc/strewfs")


@dataclass(frozen=True)
class VolumeFile:
    id: bytes
    # Kept here too, so that backends cannot talk a host out of using its key.
    secrecy: str
    backends: tuple[str, ...]
    # Only for volumes of format 1, whose id is not bound to their key.
    public_key: bytes = b""
    # Where it was loaded from.
    path: Path | None = field(default=None, compare=False)


def config_directories() -> tuple[Path, Path]:
    home = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "strewfs"
    return home.absolute(), _SYSTEM_DIRECTORY


def path_of(name: str) -> Path:
    """A bare name is looked up in the configuration directories; a new one goes in the first."""
    if not name:
        raise StrewfsError("the volume's name is empty; give a name or the path of a .toml file")
    if "/" in name or name.endswith(".toml"):
        return Path(os.path.abspath(os.path.expanduser(name)))
    candidates = [directory / f"{name}.toml" for directory in config_directories()]
    return next((path for path in candidates if os.path.exists(path)), candidates[0])


def load(path: Path) -> VolumeFile:
    try:
        with path.open("rb") as file:
            text = _decode(file.read(_MAX_BYTES), path)
    except FileNotFoundError:
        raise StrewfsError(
            f"there is no volume file {path}; make one with `strewfs create`, "
            "or from a volume's backends with `strewfs attach`"
        ) from None
    except OSError as error:
        raise StrewfsError(f"cannot read the volume file {path}: {error.strerror}") from None
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StrewfsError(
            f"{path}: {error}; fix it, or write it anew with `strewfs attach`"
        ) from None
    return _interpret(table, text, path)


def save(path: Path, volume: VolumeFile, *, replace: bool) -> None:
    backends = "".join(f"    {quoted(portable_path(url))},\n" for url in volume.backends)
    text = (
        "# A strewfs volume. This file holds no secret, and `strewfs attach` can write it again.\n"
        f'id = "{volume.id.hex()}"\nsecrecy = "{volume.secrecy}"\nbackends = [\n{backends}]\n'
    )
    _write(path, text + _public_key_line(volume.public_key), replace)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Held by whoever replaces the file, from reading it on. Nothing is held if it is not there."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            while True:
                # NFS locks only what is open for writing.
                file = held.enter_context(path.open("r+b" if os.access(path, os.W_OK) else "rb"))
                fcntl.flock(file, fcntl.LOCK_EX)
                # Whoever held it before may have put a new file in its place.
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    break
                file.close()
        yield


def add_public_key(path: Path, volume: bytes, public_key: bytes) -> None:
    """Keeps the rest as its owner typed it."""
    with locked(path), contextlib.suppress(OSError):
        if (found := load(path)).id == volume and not found.public_key:
            text = _decode(path.read_bytes(), path).rstrip("\n")
            _write(path, f"{text}\n{_public_key_line(public_key)}", replace=True)


def _public_key_line(public_key: bytes) -> str:
    return f'public_key = "{public_key.hex()}"\n' if public_key else ""


def _write(path: Path, text: str, replace: bool) -> None:
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{os.getpid()}") if replace else path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if replace:
            # A killed process of the same number may have left one.
            draft.unlink(missing_ok=True)
        with draft.open("x", encoding="utf-8") as file:
            try:
                # After a command under sudo, its owner must still be able to read it.
                with contextlib.suppress(FileNotFoundError, PermissionError):
                    old = path.stat()
                    os.fchmod(file.fileno(), old.st_mode & 0o777)
                    os.fchown(file.fileno(), old.st_uid, old.st_gid)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            except OSError:
                draft.unlink()
                raise
        draft.replace(path)
        _sync_directory(path.parent)
    except OSError as error:
        raise StrewfsError(
            f"cannot write the volume file {path}: {error.strerror}; "
            "write it elsewhere with: strewfs attach"
        ) from None


def _sync_directory(path: Path) -> None:
    """A backend is listed before it counts, and that must hold after a power cut too."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def quoted(url: str) -> str:
    """As a TOML string."""
    if re.search("[\ud800-\udfff]", url):
        raise StrewfsError(f"{url!r} is not valid UTF-8; rename it, or name a symbolic link to it")
    return '"' + re.sub(r'[\x00-\x1f\x7f"\\]', lambda match: f"\\u{ord(match[0]):04x}", url) + '"'


def _decode(data: bytes, path: Path) -> str:
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StrewfsError(
            f"{path}, line {line}: this is not UTF-8; save the file as UTF-8"
        ) from None
    return re.sub(r"\r\n?", "\n", text)


def _interpret(table: dict[str, Any], text: str, path: Path) -> VolumeFile:
    def complain(needle: str, cause: str) -> StrewfsError:
        lines = enumerate(text.split("\n"), 1)
        word = re.compile(rf"""(?!\s*#)(.*[\s\["'])?{re.escape(needle)}[\s\].="']""")
        found = (number for number, line in lines if word.match(line))
        line = next(found, None)
        return StrewfsError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")

    for key in table:
        if key not in _KEYS:
            close = difflib.get_close_matches(key.lower(), _KEYS, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(_KEYS)}"
            raise complain(key, f"unknown key {key!r}; {hint}")
    for key in _REQUIRED:
        if key not in table:
            raise StrewfsError(
                f"{path}: {key!r} is missing; write the file anew with `strewfs attach`"
            )
    if not re.fullmatch("[0-9a-fA-F]{32}", str(table["id"]).strip()):
        raise complain("id", "the id must be 32 hexadecimal digits; `strewfs attach` finds it")
    if table["secrecy"] not in SECRECY_MODES:
        raise complain("secrecy", f"secrecy must be one of {', '.join(SECRECY_MODES)}")
    public_key = str(table.get("public_key", "")).strip()
    if not re.fullmatch("([0-9a-fA-F]{64})?", public_key):
        raise complain("public_key", "the public key must be 64 hexadecimal digits")
    typed = table["backends"]
    if not (isinstance(typed, list) and typed and all(isinstance(url, str) for url in typed)):
        raise complain(
            "backends", 'backends must be a list of places, such as ["/mnt/a", "/mnt/b"]'
        )
    urls: list[str] = []
    for url in typed:
        try:
            urls.append(locate.normalise(native_path(url), Path(os.path.realpath(path)).parent))
        except StrewfsError as error:
            raise complain(url, str(error)) from None
        if urls[-1] in urls[:-1]:
            raise complain(url, f"{url} is listed twice; list each backend once")
    volume = bytes.fromhex(str(table["id"]).strip())
    return VolumeFile(volume, table["secrecy"], tuple(urls), bytes.fromhex(public_key), path)
