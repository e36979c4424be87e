"""The choices that whoever opens a volume makes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.base.progress import Progress, no_progress
from dispersal.files.pages import DEFAULT_CACHE_BYTES
from dispersal.local.directories import volume_directory
from dispersal.local.volume_file import VolumeFile
from dispersal.members.damage import Finding


def _no_passphrase() -> bytes:
    raise StrewfsError("this volume needs its passphrase; give --key-file or set STREWFS_KEY_FILE")


@dataclass(frozen=True)
class Options:
    # Ask for the lease. Where writing would not be safe, the volume opens read-only and says why.
    write: bool = False
    accept_loss: bool = False
    # Take the lease from a holder that may still be alive. It can then commit nothing more.
    take_over: bool = False
    cache_bytes: int = DEFAULT_CACHE_BYTES
    passphrase: Callable[[], bytes] = _no_passphrase
    state_directory: Callable[[VolumeFile], Path | None] = volume_directory
    # Without this every page is written anew, even if the volume holds it.
    skip_known_pages: bool = True
    # Given the state directory, the damage that other processes have noted there since it last was.
    new_findings: Callable[[Path | None], Iterable[Finding]] = lambda directory: ()
    # Room in the state directory for pages that were read from remote backends.
    disk_cache_bytes: int = 0
    # Hears how far the catalog has been fetched.
    progress: Progress = no_progress
