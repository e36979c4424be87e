"""Which mounted filesystem a path lies on, as the kernel tells it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

_ESCAPE = re.compile(rb"\\([0-7]{3})")


@dataclass(frozen=True, slots=True)
class Mount:
    point: str
    kind: str
    source: str
    # MAJOR:MINOR of the whole filesystem. `stat` gives each btrfs subvolume a number of its own.
    device: str
    options: Mapping[str, str]


def mount_of(path: str) -> Mount | None:
    """None if the path is not there, or /proc does not tell."""
    try:
        fd = os.open(path, os.O_PATH)
        try:
            with open(f"/proc/self/fdinfo/{fd}", "rb") as file:
                found = re.search(rb"^mnt_id:\s*(\d+)", file.read(), re.MULTILINE)
            with open("/proc/self/mountinfo", "rb") as file:
                lines = [line for line in file if found and line.startswith(found[1] + b" ")]
        finally:
            os.close(fd)
    except OSError:
        return None
    return parse_mount(lines[0]) if lines else None


def parse_mount(line: bytes) -> Mount:
    """One line of /proc/self/mountinfo."""
    fields = [
        os.fsdecode(_ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), field))
        for field in line.rstrip(b"\n").split(b" ")
    ]
    kind, source, options = fields[fields.index("-", 6) + 1 :][:3]
    pairs = (option.partition("=") for option in options.split(","))
    return Mount(fields[4], kind, source, fields[2], {name: value for name, _, value in pairs})
