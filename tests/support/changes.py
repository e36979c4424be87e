"""The commands that change a volume, on one that a test has open."""

from dispersal.base.progress import no_progress
from verify.changes.commands import Commands


def add_backend(volume, url, listed):
    return Commands(volume, listed).add(url)


def remove_backend(volume, member, listed, progress=no_progress):
    """Returns why it must not be erased."""
    return Commands(volume, listed, progress).remove(member.url)[1]


def replace_backend(volume, old, url, listed, progress=no_progress, *, whoever_holds_it=False):
    """Returns warnings."""
    name = f"slot:{old.slot}" if whoever_holds_it else old.url
    return Commands(volume, listed, progress).replace(name, url)[1]


def reshape(volume, k, m, progress=no_progress):
    Commands(volume, None, progress).reshape(k, m)


def change_passphrase(volume, passphrase):
    return Commands(volume, None).change_passphrase(passphrase)
