"""A lock that shows whether the writer that used this state directory is still alive.

Process ids cannot show that across containers.
"""

import contextlib
import fcntl
import os
from pathlib import Path


class WriterLock:
    """Best effort: without it, a dead writer's lease merely has to run out."""

    def __init__(self, directory: Path | None) -> None:
        self._fd = -1
        with contextlib.suppress(OSError):
            if directory is not None:
                self._fd = os.open(directory / "writer.lock", os.O_RDWR | os.O_CREAT, 0o600)
                try:
                    fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError:
                    self.close()

    def was_left_by(self, claim_nonce: bytes) -> bool:
        """True if the writer of that claim held this very lock, and so has ended."""
        with contextlib.suppress(OSError):
            return os.pread(self._fd, 256, 0) == self._text(claim_nonce)
        return False

    def hold_for(self, claim_nonce: bytes) -> None:
        with contextlib.suppress(OSError):
            os.ftruncate(self._fd, 0)
            os.pwrite(self._fd, self._text(claim_nonce), 0)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _text(self, claim_nonce: bytes) -> bytes:
        # A copy of the directory has a lock of its own, which says nothing.
        status = os.fstat(self._fd)
        return f"{claim_nonce.hex()} {status.st_dev} {status.st_ino}\n".encode()
