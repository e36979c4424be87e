"""Whether the volume takes changes at this moment, and if not, why."""

import errno

from backends.protocol import StrewfsError


class Refused(StrewfsError):
    """A change was not made, or could not be made durable. `errno` is what a program is told."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(reason)
        self.errno = code


class WriteAdmission:
    def __init__(self, closed: str = "") -> None:
        # For good, as far as this opening goes.
        self.closed = closed
        # Until the backends take writes again.
        self.stalled: Refused | None = None
        self.room_bytes = 1 << 62
        self._only_removals = False

    @property
    def reason(self) -> str:
        return self.closed or str(self.stalled or "")

    def close(self, reason: str) -> None:
        """The first reason stands."""
        self.closed = self.closed or reason

    def stall(self, refusal: Refused) -> None:
        self.stalled = refusal

    def resume(self) -> None:
        self.stalled = None

    def set_room(self, room_bytes: int) -> None:
        """Below zero, only removals are admitted."""
        self.room_bytes, self._only_removals = max(0, room_bytes), room_bytes < 0

    def admit(self, new_bytes: int = 0) -> None:
        if self.closed:
            raise Refused(errno.EROFS, self.closed)
        if self.stalled is not None:
            raise Refused(self.stalled.errno, str(self.stalled))
        if new_bytes > self.room_bytes or self._only_removals:
            raise Refused(errno.ENOSPC, "the volume is full; delete files, then run: strewfs gc")
        self.room_bytes -= new_bytes

    def admit_removal(self) -> None:
        """Deleting is the way out of a full volume, so lack of space never stops it."""
        if self.closed or (self.stalled is not None and self.stalled.errno != errno.ENOSPC):
            self.admit()
