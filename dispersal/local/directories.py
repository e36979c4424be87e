"""Where the state directory is, and each volume's part of it."""

import contextlib
import os
from pathlib import Path

import msgspec

from backends import locate
from backends.protocol import LABEL_PREFIX, StrewfsError
from dispersal.base.configuration import public_place
from dispersal.base.text import native_path
from dispersal.local.volume_file import VolumeFile

_PLACES = "places.json"


def state_root() -> Path:
    if chosen := os.environ.get("STREWFS_STATE_DIR"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "strewfs"


def private_directory(path: Path) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise StrewfsError(
            f"cannot use the state directory {path}: {error.strerror}; "
            "set STREWFS_STATE_DIR to a directory that you can write to"
        ) from None
    return path


def volume_directory(file: VolumeFile) -> Path:
    """A copy of a volume has the same id and goes its own way, so it gets its own directory."""
    root = private_directory(state_root())
    later = sorted(root.glob(f"{file.id.hex()}-[0-9]*"))
    known = {path: once_listed(path) for path in [root / file.id.hex(), *later]}
    for is_match in _MATCHES:
        for path, places in known.items():
            if is_match(file, places):
                return _record(path, places, file)
    return _record(root / f"{file.id.hex()}-{len(known) + 1}", set(), file)


def are_copies(old: VolumeFile, new: VolumeFile) -> bool:
    """Whether two files of one volume get different directories."""
    places = set(map(public_place, old.backends))
    return not any(is_match(new, places) for is_match in _MATCHES)


def _share_a_spelling(file: VolumeFile, places: set[str]) -> bool:
    return not places.isdisjoint(map(public_place, file.backends))


def _share_a_place(file: VolumeFile, places: set[str]) -> bool:
    """Resolving a path waits for its disk, which is why spellings come first."""
    recorded = {locate.place_of(native_path(place)) for place in places}
    return not recorded.isdisjoint(locate.place_of(url.partition("?")[0]) for url in file.backends)


def _have_moved(file: VolumeFile, places: set[str]) -> bool:
    def still_holds_it(place: str) -> bool:
        if not locate.is_directory(place):
            return True
        with contextlib.suppress(OSError):
            return any(locate.directory_of(place).glob(f"{LABEL_PREFIX}{file.id.hex()}-*"))
        return False

    return not any(still_holds_it(native_path(place)) for place in places)


_MATCHES = (_share_a_spelling, _share_a_place, _have_moved)


def once_listed(directory: Path) -> set[str]:
    """The places that this host's files of the volume have named."""
    try:
        return set(msgspec.json.decode((directory / _PLACES).read_bytes(), type=list[str]))
    except (OSError, msgspec.DecodeError):
        return set()


def _record(directory: Path, places: set[str], file: VolumeFile) -> Path:
    private_directory(directory)
    if not (named := set(map(public_place, file.backends))) <= places:
        # Places that it has left altogether may hold a copy one day.
        places = named | (places if _share_a_spelling(file, places) else set())
        with contextlib.suppress(OSError):
            draft = directory / f"{_PLACES}.{os.getpid()}"
            draft.write_bytes(msgspec.json.encode(sorted(places)))
            draft.replace(directory / _PLACES)
    return directory
