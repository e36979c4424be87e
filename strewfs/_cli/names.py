"""The volumes that this host knows by name, and slips in what people type for names and places."""

import contextlib
import difflib
import os
from pathlib import Path

from backends import locate
from dispersal.base.text import portable_path
from dispersal.local import volume_file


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


def _storable(url: str) -> str:
    volume_file.quoted(portable_path(url))
    return url
