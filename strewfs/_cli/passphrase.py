"""Getting a passphrase from a file or a prompt, never from the command line."""

import getpass
import os
import sys

from backends.protocol import StrewfsError
from dispersal.local.key_file import read_key_file


def is_at_hand(key_file: str | None) -> bool:
    return key_file is not None or (sys.stdin is not None and sys.stdin.isatty())


def obtain(key_file: str | None, *, new: bool = False, flag: str = "--key-file") -> bytes:
    if key_file is not None:
        return read_key_file(key_file)
    if not is_at_hand(None):
        variable = " or set STREWFS_KEY_FILE" * (flag == "--key-file")
        raise StrewfsError(
            f"a passphrase is needed and there is no terminal; give {flag}{variable}"
        )
    typed = getpass.getpass("New passphrase: " if new else "Passphrase: ")
    if new and typed != getpass.getpass("Once more: "):
        raise StrewfsError("the two passphrases differ; nothing was changed")
    return os.fsencode(typed)
