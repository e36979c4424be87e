"""Finding the mounts of the volume that a command names, and never those of a copy of it."""

import threading
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.base.text import native_path
from dispersal.local import volume_file
from dispersal.local.copies import is_same_copy
from dispersal.local.volume_file import VolumeFile
from fsmount import requests
from fsmount.daemon import mount_table
from fsmount.daemon.control import LocalMount, listening_in, local_mounts
from fsmount.daemon.control_wire import command_directory
from fsmount.daemon.mount_table import Mounted

_ANSWER_S = 2.0


def mounts_of(file: VolumeFile) -> list[LocalMount]:
    """Those that take requests from this user and state directory, the writing one first."""
    return [mount for mount in local_mounts(file.id) if _serves(mount, file)]


def writing_mount(file: VolumeFile) -> LocalMount | None:
    return next((mount for mount in mounts_of(file) if mount.greeting.wants_to_write), None)


def lease_holder(file: VolumeFile) -> LocalMount | None:
    """The writing mount, or else a long command that takes requests as one does."""
    commands = listening_in(command_directory(), file.id)
    return writing_mount(file) or next((each for each in commands if _serves(each, file)), None)


def listed_mounts(file: VolumeFile) -> list[Mounted]:
    """From the system's table, and so whichever user or state directory made them."""
    return [
        entry
        for entry in mount_table.strewfs_mounts()
        if _names_same_copy(entry.volume_file, file) and not _is_dead(entry.mountpoint)
    ]


def _serves(mount: LocalMount, file: VolumeFile) -> bool:
    """The mount is asked, since its volume file may have been written anew under it."""
    try:
        places = mount.ask(requests.Places()).data["places"]
    except StrewfsError:
        # A mount of an earlier release hangs up on a request that it does not know.
        return _names_same_copy(mount.entry.volume_file, file)
    return is_same_copy(file.backends, [native_path(place) for place in places])


def _names_same_copy(path: Path, file: VolumeFile) -> bool:
    try:
        other = volume_file.load(path)
    except StrewfsError:
        return False
    return other.id == file.id and is_same_copy(file.backends, other.backends)


def _is_dead(mountpoint: Path) -> bool:
    """A mount whose process is stopped never answers, and is not dead."""
    answers: list[bool] = []
    asking = threading.Thread(
        target=lambda: answers.append(mount_table.is_dead(mountpoint)), daemon=True
    )
    asking.start()
    asking.join(_ANSWER_S)
    return any(answers)
