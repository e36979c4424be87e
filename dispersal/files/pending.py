"""How file operations avoid blocking: they raise `Pending`, and are tried again once it is done."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeAlias, TypeVar

from backends.protocol import Buffer

T = TypeVar("T")

# Pages fetched for one operation, by digest; None for one that is lost. The operation holds
# them itself, so that it finishes however small the cache is.
Loaded: TypeAlias = dict[bytes, Buffer | None]


class Pending(Exception):
    """Nothing has been changed. Add the results of `futures` to `loaded` and call again."""

    def __init__(self, futures: list[Future[Loaded]]) -> None:
        self.futures = futures


def blocking(operation: Callable[[Loaded], T]) -> T:
    loaded: Loaded = {}
    while True:
        try:
            return operation(loaded)
        except Pending as pending:
            for future in pending.futures:
                loaded.update(future.result())
