"""Marks the functions that the simulation takes out, one at a time, to show that it notices.

A sabotage knows a safeguard only by its name. So when the function is moved, renamed or
rewritten, the mark goes with whatever does that job now.
"""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

MARKED: dict[str, Callable[..., Any]] = {}


def safeguard(name: str) -> Callable[[F], F]:
    """Leaves the function as it is, so it costs a call nothing."""

    def mark(function: F) -> F:
        MARKED[name] = function
        return function

    return mark
