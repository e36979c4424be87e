"""Telling a volume from a copy of it. Both have the same id, so only their places differ."""

from collections.abc import Callable, Sequence

from backends import locate
from backends.safeguard import safeguard


@safeguard("copy-told-from-original")
def is_same_copy(
    named: Sequence[str], in_use: Sequence[str], place_of: Callable[[str], str] = locate.place_of
) -> bool:
    """Whether most of the backends `named` in a volume file are among those that a mount uses.

    Not all need be, since a disk may have moved or been replaced. A wrong "no" is safe: the
    command then opens the backends itself, and finds the mount's lease on them.
    """

    def is_most(ours: Sequence[str], theirs: Sequence[str]) -> bool:
        shared = set(ours) & set(theirs)
        # The file may also list replaced disks, which can outnumber those in use.
        return 2 * len(shared) > len(set(ours)) or 0 < len(shared) == len(set(theirs))

    # Resolving a path waits for its disk, so spellings are compared first.
    return is_most(named, in_use) or is_most([*map(place_of, named)], [*map(place_of, in_use)])
