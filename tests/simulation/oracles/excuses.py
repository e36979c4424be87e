"""Every reason for which an oracle lets the volume off, with the words in which users are told.

A test looks for those words in the manual.
"""

import enum


class Excuse(enum.Enum):
    NO_QUORUM = "../README.md", "With fewer, the volume is read-only."
    TOO_FEW_FRAGMENTS = "running.md", "Some data has too few fragments within reach."
    NO_ROOM = "running.md", "Writes fail with ENOSPC a little before the backends are full."
    IN_DOUBT = "running.md", "The volume then opens read-only, at the last commit that is whole"
    TOO_FULL_TO_VOUCH = "running.md", "too full to take the lease cannot vouch that it lacks"
    MOUNTED_READ_ONLY = (
        "running.md",
        "If the mount started read-only for lack of backends, it stays so.",
    )
    LEASE_HELD = "running.md", "One host writes at a time, and holds a lease for that."
    TAKEN_OVER = "running.md", "a writer that has been replaced can commit nothing more"
    LEASE_LAPSED = "architecture.md", "a writer whose lease has lapsed stops by itself"
    STOPPED = "posix.md", "A process that is stopped or suspended"
    STATE_FULL = "running.md", "Writes are also refused while the state directory is nearly full"
    STATE_GARBLED = "catalog.md", "asks to be mounted again, which rebuilds the catalog"
    NOT_KEEPING_UP = "posix.md", "within 5 s, as long as the backends keep up"
    ASLEEP = "tasks.md", "It then makes no request to any backend"
    LABEL_LOST = (
        "running.md",
        "a backend is `damaged` | Run `strewfs verify work --level full --repair`",
    )
    BEING_REMOVED = "running.md", "A backend that is being removed takes no new data"
    LOSS_UNSEEN = "architecture.md", "So a loss that nobody has met yet is not counted"
    REPAIRED_ONCE_FREED = "architecture.md", "What a repair adds to it in between goes with it."
    ROT_UNSEEN = "running.md", "says nothing about rot that nobody has met yet"
    SKIPPED_UNREAD = "snapshots.md", "first or mount with `-o noskip` for the restore"
    ERASED_COMMIT = "architecture.md", "a host that has no state cannot know"
    CHANGE_UNFINISHED = "running.md", "If a command is interrupted, run it again."
    SPLIT = "running.md", "Running `replace` in each while the other is away makes two volumes"
    COPY_MIXED_IN = "changes.md", "it refuses to open them together, and names both groups"
    NOT_ALL_WELL = "running.md", "Every backend answers, and no damage is known."
