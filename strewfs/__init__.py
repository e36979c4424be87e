"""Reading and verifying strewfs volumes from Python, with no mount. See docs/api.md.

Only the names in `__all__` are public. The other packages that come with strewfs are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from strewfs._packages import require_own_packages as _require_own_packages

_require_own_packages()

if _TYPE_CHECKING:
    from strewfs._errors import Error, LostError, NotFoundError, PassphraseError
    from strewfs._records import Damage, Report, Snapshot, Stat
    from strewfs._volume import Volume

    __version__: str

__all__ = [
    "Damage",
    "Error",
    "LostError",
    "NotFoundError",
    "PassphraseError",
    "Report",
    "Snapshot",
    "Stat",
    "Volume",
    "__version__",
]


def __getattr__(name: str) -> object:
    """The API loads at its first use, so that the command line does not wait for it."""
    if name == "__version__":
        return _version()
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for module in ("_errors", "_records", "_volume"):
        for key, value in vars(_import_module(f"{__name__}.{module}")).items():
            if key in __all__:
                # Tracebacks and pickles name these, so they must not name a private module.
                value.__module__ = __name__
                globals()[key] = value
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version(__name__)
    except metadata.PackageNotFoundError:
        return "0+unknown"
