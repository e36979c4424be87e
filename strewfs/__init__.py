"""Reading and verifying strewfs volumes from Python, with no mount. See docs/api.md.

Only the names in `__all__` are public. The other packages that come with strewfs are private.
"""

from importlib.metadata import PackageNotFoundError as _NotInstalled
from importlib.metadata import version as _version

from strewfs._errors import Error, LostError, NotFoundError, PassphraseError
from strewfs._records import Damage, Report, Snapshot, Stat
from strewfs._volume import Volume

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

try:
    __version__: str = _version("strewfs")
except _NotInstalled:
    __version__ = "0+unknown"

# Tracebacks and pickles name these, so they must not name a private module.
for _public in (
    Damage,
    Error,
    LostError,
    NotFoundError,
    PassphraseError,
    Report,
    Snapshot,
    Stat,
    Volume,
):
    _public.__module__ = __name__
