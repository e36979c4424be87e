"""Which mounts on this host serve the volume that a command names.

The id does not decide that, since a copy of all the backends has it too. The places do.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from backends import locate
from backends.protocol import StrewfsError
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile
from fsmount.daemon.control import LocalMount, local_mounts
from fsmount.daemon.mount_table import Mounted, strewfs_mounts


def mounts_of(path: Path, file: VolumeFile) -> list[LocalMount]:
    """Those that can be asked, the writing one first. `file` is what `path` holds."""
    return [mount for mount in local_mounts(file.id) if _serves(mount, path, file)]


def unreachable_mounts_of(path: Path, file: VolumeFile) -> list[Mounted]:
    """Those of another user or state directory, and dead ones, the writable ones first."""
    reachable = {mount.entry.device for mount in local_mounts(file.id)}
    others = [entry for entry in strewfs_mounts() if entry.device not in reachable]
    found = [entry for entry in others if _names_same_volume(entry.volume_file, path, file)]
    return sorted(found, key=lambda entry: entry.read_only)


def same_places(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Whether most of `ours` are among `theirs`: a volume file may lag by a replaced backend."""

    def is_most(shared: set[str]) -> bool:
        return 2 * len(shared) > len(ours)

    # Resolving a path touches its disk, which may hang or sleep, so the spelling goes first.
    return is_most(set(ours) & set(theirs)) or is_most(
        set(map(locate.place_of, ours)) & set(map(locate.place_of, theirs))
    )


def _serves(mount: LocalMount, path: Path, file: VolumeFile) -> bool:
    if not mount.greeting.backends:
        return _names_same_volume(mount.entry.volume_file, path, file)
    places = [os.fsdecode(url) for url in mount.greeting.backends]
    # The mount's own file may be half-way through a change of backends, or attached to a copy.
    is_own = mount.entry.volume_file == path and not set(places).isdisjoint(file.backends)
    return is_own or same_places(file.backends, places)


def _names_same_volume(other_path: Path, path: Path, file: VolumeFile) -> bool:
    if other_path == path:
        return True
    try:
        other = volume_file.load(other_path)
    except StrewfsError:
        return False
    return other.id == file.id and same_places(file.backends, other.backends)
