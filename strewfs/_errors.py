"""The errors of the public API, and the translation of private ones into them."""

import contextlib
from collections.abc import Iterator

from backends.protocol import StrewfsError
from dispersal.base.keys import WrongPassphrase
from dispersal.files.pages import Lost


class Error(Exception):
    """Its text names the thing, the cause and the next step."""


class NotFoundError(Error):
    """The volume has no such path or snapshot."""


class PassphraseError(Error):
    """The passphrase is missing or wrong."""


class LostError(Error):
    """Too few fragments are sound and within reach to give these bytes back."""


@contextlib.contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except WrongPassphrase:
        raise PassphraseError("wrong passphrase for this volume") from None
    except Lost as error:
        raise LostError(str(error)) from None
    except StrewfsError as error:
        raise Error(str(error)) from None
