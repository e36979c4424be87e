"""What a check found, what it read, and what it cannot have seen."""

from dataclasses import asdict, dataclass
from typing import Any

from dispersal.base.text import counted, size_text

LEVELS = ("signatures", "sample", "challenge", "full")
ALL_LEVELS = (*LEVELS, "store")
# These cover every byte in one pass.
WHOLE_LEVELS = ("challenge", "full", "store")
BLIND_SPOTS = {
    "signatures": "whether payloads have rotted, or been changed, since they were written",
    "sample": "rot or tampering in the cells outside the sample",
    "challenge": "whether pages decrypt to their digests",
    "full": "",
    "store": "whether a store lies about its hashes, or whether pages decrypt to their digests",
}

# Exit codes, as fsck(8) has them.
CLEAN, REPAIRED, DAMAGED, NOT_CHECKED = 0, 1, 4, 8

# In place of an object's name: all that a backend holds, its label, and the catalog's content.
EVERYTHING, LABEL, CATALOG = "*", "label", "catalog"
# In place of the lost files, where the catalog cannot even name them.
ROOT = "/"
WRONG_ANSWER = "answers challenges wrongly"


@dataclass(frozen=True, slots=True)
class Finding:
    # Empty where no one backend is to blame.
    backend: str
    object: str
    problem: str
    repaired: bool = False

    @property
    def is_wrong_answer(self) -> bool:
        return WRONG_ANSWER in self.problem


@dataclass(frozen=True, slots=True)
class Cost:
    url: str
    requests: int
    bytes_read: int


@dataclass(frozen=True, slots=True)
class Sampling:
    # The chance that this pass meets one given damaged cell.
    detection_rate: float
    # Wherever the rotation stands, this many passes read every cell.
    passes_to_cover: int


@dataclass(frozen=True, slots=True)
class Report:
    """All its text is printable: see `dispersal.base.text`."""

    level: str
    stored_bytes: int
    bytes_read: int
    # Of payload checked afresh, from 0 to 1.
    coverage: float
    damaged: tuple[Finding, ...] = ()
    # Files that can be read and have less redundancy than they should, and those that cannot.
    files_at_risk: tuple[str, ...] = ()
    files_lost: tuple[str, ...] = ()
    # Worth knowing, and no damage.
    notes: tuple[str, ...] = ()
    backends: tuple[Cost, ...] = ()
    sampling: Sampling | None = None
    # Repair was asked for, so running it again will not help with what is left.
    repair: bool = False
    # Backends that refused us access. That is no damage, and it leaves the check unfinished.
    denied: tuple[Finding, ...] = ()

    @property
    def not_checked(self) -> str:
        return BLIND_SPOTS[self.level]

    @property
    def unrepaired(self) -> list[Finding]:
        return [finding for finding in self.damaged if not finding.repaired]

    @property
    def exit_code(self) -> int:
        if self.unrepaired or self.files_lost:
            return DAMAGED
        if self.denied:
            return NOT_CHECKED
        return REPAIRED if self.damaged else CLEAN

    @property
    def summary(self) -> str:
        """For the log and the history. Names no file."""
        found, left = len(self.damaged), len(self.unrepaired)
        result = "no damage"
        if found:
            fate = "not" if left == found else f"{found - left:,} of them" if left else "now"
            result = f"{counted(found, 'fault')}, {fate} repaired"
        if self.denied:
            result += f"; {counted(len(self.denied), 'backend')} denied access"
        return (
            f"checked {size_text(self.stored_bytes)} at level {self.level}, reading "
            f"{size_text(self.bytes_read)}, and found {result}"
        )

    def as_json(self) -> dict[str, Any]:
        fields = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return fields | {"not_checked": self.not_checked, "exit_code": self.exit_code}


@dataclass(frozen=True, slots=True)
class Uncovered:
    backend: str
    reason: str
    fragments: int


@dataclass(frozen=True, slots=True)
class AuditReport(Report):
    """A third party cannot know files, nor which stripes should exist."""

    stripes: int = 0
    uncovered: tuple[Uncovered, ...] = ()
