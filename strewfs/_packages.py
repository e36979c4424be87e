"""Making sure that the private packages, whose names are common words, are our own."""

import os
from importlib.util import find_spec

_PRIVATE = ("backends", "dispersal", "fsmount", "verify")


def require_own_packages() -> None:
    """Looks each name up without running what it finds."""
    home = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    for name in _PRIVATE:
        if (spec := find_spec(name)) is None:
            continue
        found = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
        if os.path.realpath(found) != os.path.join(home, name, "__init__.py"):
            raise ImportError(
                f"strewfs needs its own package {name!r}, and Python finds {found} first; "
                "rename that, or move it out of the script's directory and off PYTHONPATH"
            )
