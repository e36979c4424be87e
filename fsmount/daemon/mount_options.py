"""The options after `mount -o`."""

import difflib
from dataclasses import dataclass, field

from dispersal.base.text import parse_size

_KERNEL_FLAGS = {
    "allow_other",
    "suid",
    "nosuid",
    "dev",
    "nodev",
    "exec",
    "noexec",
    "sync",
    "async",
    "dirsync",
}
# Meant for mount(8) or systemd, or about access times, which strewfs never updates.
_IGNORED = {
    *("defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner"),
    *("group", "comment", "atime", "noatime", "relatime", "norelatime", "strictatime"),
    *("diratime", "nodiratime", "lazytime", "nolazytime", "default_permissions"),
}
_OURS = ("ro", "rw", "noxattr", "noscrub", "cache", "snapshot", "key_file", "state_dir")
_MIN_CACHE_BYTES = 1 << 20


@dataclass
class MountOptions:
    read_only: bool = False
    xattrs: bool = True
    scrub: bool = True
    cache_bytes: int | None = None
    snapshot: str | None = None
    key_file: str | None = None
    state_dir: str | None = None
    kernel_flags: set[str] = field(default_factory=set)


def parse_options(groups: tuple[str, ...]) -> MountOptions:
    """Raises ValueError with a line for the user."""
    options = MountOptions()
    for option in filter(None, (each.strip() for group in groups for each in group.split(","))):
        name, _, value = option.partition("=")
        if option in ("ro", "rw"):
            options.read_only = option == "ro"
        elif option == "noxattr":
            options.xattrs = False
        elif option == "noscrub":
            options.scrub = False
        elif name == "cache" and value:
            options.cache_bytes = max(_MIN_CACHE_BYTES, parse_size(value))
        elif name in ("snapshot", "key_file", "state_dir") and value:
            setattr(options, name, value)
        elif option in _KERNEL_FLAGS:
            opposite = option.removeprefix("no") if option.startswith("no") else f"no{option}"
            options.kernel_flags = options.kernel_flags - {opposite} | {option}
        elif name in _OURS:
            raise ValueError(f"{name} takes no value" if value else f"write {name}=VALUE")
        elif name not in _IGNORED and not name.lower().startswith("x-"):
            close = difflib.get_close_matches(name, [*_OURS, *_KERNEL_FLAGS], 1)
            hint = f"did you mean {close[0]}?" if close else "see: strewfs mount --help"
            raise ValueError(f"unknown option {name!r}; {hint}")
    options.read_only |= options.snapshot is not None
    return options
