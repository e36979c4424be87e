"""The volumes that this host knows by name, and slips in what people type for names and places."""

import contextlib
import difflib
import os
from pathlib import Path

from backends import locate
from backends.protocol import LABEL_PREFIX, StrewfsError
from dispersal.base.text import portable_path
from dispersal.local import volume_file
from dispersal.local.directories import state_root

_LABEL_GLOB = "[0-9a-f]" * 32 + "-*"


def known_volumes() -> dict[str, Path]:
    """By name. As in a lookup, the user's own file hides the system's."""
    found: dict[str, Path] = {}
    for directory in volume_file.config_directories():
        with contextlib.suppress(OSError):
            for path in directory.iterdir():
                if path.suffix == ".toml" and not path.name.startswith("."):
                    found.setdefault(path.stem, path)
    return dict(sorted(found.items()))


def suggest_volume(name: str) -> str:
    """The known name, or the file in the working directory, that `name` may be a slip for."""
    if os.path.isfile(f"{name}.toml"):
        return f"{name}.toml"
    known = {each.lower(): each for each in known_volumes()}
    close = difflib.get_close_matches(Path(name).name.removesuffix(".toml").lower(), known, 1)
    return known[close[0]] if close else ""


def backend_url(typed: str) -> str:
    """Of a place that is a backend already."""
    return _storable(locate.normalise(typed, Path.cwd()))


def new_backend_url(typed: str) -> str:
    """Of a place that goes into the volume file."""
    return _storable(locate.from_typed(typed, Path.cwd()))


def empty_place_url(typed: str) -> str:
    """Of a place that is to become a backend. It must not be lost with something else of ours."""
    url = new_backend_url(typed)
    if locate.is_directory(url):
        path = Path(locate.place_of(url))
        if path.is_relative_to(os.path.realpath(state_root())):
            raise StrewfsError(
                f"{typed} lies in the state directory, which is a cache that may be deleted at "
                "any time; name a place outside it"
            )
        for parent in path.parents:
            with contextlib.suppress(OSError):
                if any((parent / LABEL_PREFIX).glob(_LABEL_GLOB)):
                    raise StrewfsError(
                        f"{typed} and the backend {parent} lie one inside the other, and would be "
                        "erased together; name a place outside it"
                    )
    return url


def _storable(url: str) -> str:
    volume_file.quoted(portable_path(url))
    return url
