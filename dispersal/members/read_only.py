"""A place that may be read as a last resort, and must not be changed."""

import enum
from typing import Any, NoReturn, cast

from backends.protocol import Backend, Unreachable


class ReadOnly(enum.StrEnum):
    REPLACED = (
        "has been replaced, and is only read; if this volume file is out of date, "
        "write it anew with: strewfs attach"
    )
    UNLABELLED = "has lost its label, and is only read until that is healed"
    OVERTAKEN = "another writer has taken over"


class _Refusing:
    def __init__(self, backend: Backend, reason: str) -> None:
        self._backend = backend
        self._reason = reason

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise Unreachable(self._reason)

    put = delete = discard_unfinished = _refuse


def read_only(backend: Backend, reason: str) -> Backend:
    return cast(Backend, _Refusing(backend, reason))
