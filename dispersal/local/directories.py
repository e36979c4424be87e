"""Where the state directory is, and each volume's part of it."""

import os
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.local.volume_file import VolumeFile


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
    return private_directory(private_directory(state_root()) / file.id.hex())
