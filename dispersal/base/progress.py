"""How long work tells of its progress, and hears that it should stop."""

from collections.abc import Callable
from typing import TypeAlias

from backends.protocol import StrewfsError

# Called with what is being done, the bytes done and the bytes in all. It may raise Cancelled.
Progress: TypeAlias = Callable[[str, int, int], None]


class Cancelled(StrewfsError):
    def __init__(self) -> None:
        super().__init__("cancelled; run the same command again to go on")


def no_progress(task: str, done_bytes: int, total_bytes: int) -> None:
    pass
