"""The options after `mount -o`."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from dispersal.base.text import parse_duration, parse_size

_KERNEL_FLAGS = {
    *("allow_other", "suid", "nosuid", "dev", "nodev", "exec", "noexec"),
    *("sync", "async", "dirsync"),
}
# Meant for mount(8) or systemd, or about access times, which strewfs never updates.
_IGNORED = {
    *("defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner"),
    *("group", "comment", "atime", "noatime", "relatime", "norelatime", "strictatime"),
    *("diratime", "nodiratime", "lazytime", "nolazytime", "default_permissions"),
    # To remount, mount(8) passes on what the kernel's table shows.
    *("user_id", "group_id"),
}
_MIN_CACHE_BYTES = 1 << 20


@dataclass
class MountOptions:
    read_only: bool = False
    remount: bool = False
    xattrs: bool = True
    scrub: bool = True
    skip_known_pages: bool = True
    show_files: bool = False
    cache_bytes: int | None = None
    disk_cache_bytes: int = 0
    # For these three, 0 is no limit and never.
    upload_bytes_per_s: int = 0
    download_bytes_per_s: int = 0
    sleep_s: float = 0
    metrics: tuple[str, int] | None = None
    on_damage: str | None = None
    snapshot: str | None = None
    key_file: str | None = None
    state_dir: str | None = None
    kernel_flags: set[str] = field(default_factory=set)


def parse_endpoint(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"\[?([^\[\]]+?)\]?:([0-9]{1,5})", text)
    if match is None or int(match[2]) > 65535:
        raise ValueError("write HOST:PORT, such as 127.0.0.1:9420")
    return match[1], int(match[2])


def _parse_rate(text: str) -> int:
    return parse_size(text.removesuffix("/s"))


# Each option with the field that it sets, and the value or how to read it.
_SWITCHES: dict[str, tuple[str, bool]] = {
    "ro": ("read_only", True),
    "rw": ("read_only", False),
    "remount": ("remount", True),
    "noxattr": ("xattrs", False),
    "noscrub": ("scrub", False),
    "noskip": ("skip_known_pages", False),
    "show_files": ("show_files", True),
}
_VALUES: dict[str, tuple[str, Callable[[str], object]]] = {
    "cache": ("cache_bytes", lambda text: max(_MIN_CACHE_BYTES, parse_size(text))),
    "disk_cache": ("disk_cache_bytes", parse_size),
    "upload": ("upload_bytes_per_s", _parse_rate),
    "download": ("download_bytes_per_s", _parse_rate),
    "sleep": ("sleep_s", parse_duration),
    "metrics": ("metrics", parse_endpoint),
    "on_damage": ("on_damage", str),
    "snapshot": ("snapshot", str),
    "key_file": ("key_file", str),
    "state_dir": ("state_dir", str),
}


def parse_options(groups: tuple[str, ...]) -> MountOptions:
    """Raises ValueError with a line for the user."""
    options = MountOptions()
    for option in filter(None, (each.strip() for group in groups for each in group.split(","))):
        _apply(option, options)
    options.read_only |= options.snapshot is not None
    if options.show_files and options.metrics is None:
        raise ValueError("show_files is about the health page; add metrics=HOST:PORT")
    if options.on_damage and options.read_only and not options.remount:
        raise ValueError(
            "on_damage needs a mount for writing, since no other checks anything; "
            "or run: strewfs scrub --on-damage"
        )
    return options


def _apply(option: str, options: MountOptions) -> None:
    name, _, value = option.partition("=")
    if option in _SWITCHES:
        setattr(options, *_SWITCHES[option])
    elif name in _VALUES and value:
        attribute, parse = _VALUES[name]
        try:
            setattr(options, attribute, parse(value))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    elif option in _KERNEL_FLAGS:
        opposite = option.removeprefix("no") if option.startswith("no") else f"no{option}"
        opposite = {"sync": "async", "async": "sync"}.get(option, opposite)
        options.kernel_flags = options.kernel_flags - {opposite} | {option}
    elif name in _VALUES:
        raise ValueError(f"write {name}=VALUE")
    elif name in _SWITCHES or name in _KERNEL_FLAGS:
        raise ValueError(f"{name} takes no value")
    elif name not in _IGNORED and not name.lower().startswith("x-"):
        close = difflib.get_close_matches(name, [*_SWITCHES, *_VALUES, *_KERNEL_FLAGS], 1)
        hint = f"did you mean {close[0]}?" if close else "see: strewfs mount --help"
        raise ValueError(f"unknown option {name!r}; {hint}")
