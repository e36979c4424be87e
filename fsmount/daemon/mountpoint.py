"""Whether a place is fit to mount on."""

from pathlib import Path

from backends import locate
from backends.protocol import StrewfsError
from dispersal.local.directories import state_root
from dispersal.local.volume_file import VolumeFile
from fsmount.daemon import mount_table


def prepare(target: Path, path: Path, file: VolumeFile) -> None:
    """Clears a dead mount away, or raises. `file` is what `path` holds."""
    while mount_table.mounted_at(target):
        if not mount_table.is_dead(target):
            raise StrewfsError(f"a volume is already mounted on {target}; unmount it first")
        if problem := mount_table.detach(target, lazy=True):
            raise StrewfsError(f"cannot clear the dead mount on {target}: {problem}")
    # A process that reaches into its own mount can hang for good.
    needed = [
        ("the backend", locate.directory_of(u)) for u in file.backends if locate.is_directory(u)
    ]
    for what, place in [*needed, ("the state directory", state_root()), ("the volume file", path)]:
        real = Path(locate.place_of(str(place)))
        if real.is_relative_to(target) or place.is_relative_to(target):
            raise StrewfsError(f"mounting on {target} would hide {what} {place}; mount elsewhere")
        if target.is_relative_to(real):
            raise StrewfsError(f"{target} lies inside {what} {place}; mount elsewhere")
    if not target.is_dir():
        raise StrewfsError(f"the mount point {target} is not a directory; make it with mkdir")
