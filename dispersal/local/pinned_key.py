"""The public key of a volume of format 1, whose id is not bound to it."""

import contextlib
import os
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.base.signing import PUBLIC_KEY_BYTES
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile

NAME = "public-key"


def recall(file: VolumeFile, state: Path | None) -> bytes:
    if file.public_key or state is None:
        return file.public_key
    try:
        key = bytes.fromhex((state / NAME).read_text())
    except (OSError, ValueError):
        return b""
    return key if len(key) == PUBLIC_KEY_BYTES else b""


def pin(public_key: bytes, file: VolumeFile, state: Path | None, *, in_file: bool) -> None:
    """Whichever of the two places cannot be written now is tried again at the next opening."""
    if state is not None and not recall(file, state):
        with contextlib.suppress(OSError):
            draft = state / f"{NAME}.{os.getpid()}"
            draft.write_text(public_key.hex() + "\n")
            draft.replace(state / NAME)
    if in_file and file.path is not None and not file.public_key:
        with contextlib.suppress(StrewfsError):
            volume_file.add_public_key(file.path, file.id, public_key)
