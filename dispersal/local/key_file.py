"""Reading a passphrase or a key from a file."""

import codecs
import os

from backends.protocol import StrewfsError

_MAX_BYTES = 1 << 20


def read_key_file(path: str | os.PathLike[str]) -> bytes:
    """A line of text counts as it would typed at the prompt. Anything else counts whole."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise StrewfsError(f"cannot read the key file {path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise StrewfsError(f"the key file {path} is over 1 MiB; is it the right file?")
    line = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")
    try:
        data = line if line.decode().isprintable() else data
    except UnicodeDecodeError:
        return data
    if not data:
        raise StrewfsError(f"the key file {path} is empty; put a passphrase in it")
    return data
