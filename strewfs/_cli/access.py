"""From a name on the command line to an open volume, or to the mount that has it open."""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from backends import locate
from backends.protocol import StrewfsError
from dispersal.base.text import native_path
from dispersal.base.world import World
from dispersal.local import volume_file
from dispersal.local.volume_file import VolumeFile
from fsmount import requests
from fsmount.daemon import mount_table
from fsmount.daemon.tuning import tune_allocator, tune_process
from strewfs._cli import mounts, names, output, passphrase

if TYPE_CHECKING:
    from dispersal.assembly.options import Options
    from dispersal.assembly.volume import Volume


def find(name: str) -> tuple[Path, VolumeFile]:
    """`name` is a volume file, the bare name of one, or a mount point."""
    tune_allocator()
    path = volume_file.path_of(name)
    if not os.path.isfile(path) and (mounted := mount_table.mounted_at(name)):
        path = mounted.volume_file
    elif os.path.isdir(path):
        raise StrewfsError(f"{name} is neither a volume file nor the mount point of a volume")
    elif not os.path.lexists(path) and (close := names.suggest_volume(name)):
        raise StrewfsError(f"there is no volume file {path}; did you mean {close}?")
    return path, volume_file.load(path)


def limited_world(bytes_per_s: int | None, lifted: threading.Event | None = None) -> World:
    """Its backends together move no more than that in either direction."""
    from backends.rate_limit import limit_rates

    world, rate = World(), bytes_per_s or 0
    limited = limit_rates(world.open_backend, upload=rate, download=rate, lifted=lifted)
    return dataclasses.replace(world, open_backend=limited)


def open_patiently(file: VolumeFile, options: "Options", world: World | None = None) -> "Volume":
    from dispersal.assembly import migration
    from dispersal.assembly.opening import open_when_free

    tune_process()
    volume = open_when_free(file, options, world or World())
    if volume.head_status.has_migrated:
        output.warn(migration.NOTICE)
    return volume


@contextlib.contextmanager
def opening_options(key_file: str | None, *, write: bool = False) -> Iterator["Options"]:
    """Within the block, a new host's download of the catalog shows as a progress bar."""
    from dispersal.assembly.options import Options

    with output.progress_bar() as progress:
        phrase = functools.cache(functools.partial(passphrase.obtain, key_file))
        yield Options(write=write, passphrase=phrase, progress=progress)


@contextlib.contextmanager
def reading(name: str, key_file: str | None, rate: int | None = None) -> Iterator["Volume"]:
    """An opening of its own, which sees all that a local mount has been given so far."""
    _, file = find(name)
    if mount := mounts.writing_mount(file):
        try:
            mount.ask(requests.Sync())
        except StrewfsError as error:
            output.warn(f"the mount has changes that are not on the backends: {error}")
    with opening_options(key_file) as options:
        volume = open_patiently(file, options, limited_world(rate))
    with volume:
        yield volume


def carry_out(name: str, key_file: str | None, request: requests.Request) -> None:
    """Through the writing mount if there is one. Prints the outcome."""
    from dispersal.commits.lease import Busy

    path, file = find(name)
    if isinstance(request, requests.AddBackend | requests.ReplaceBackend):
        _refuse_place_on_itself(native_path(request.url), file)
    if not (mount := mounts.writing_mount(file)):
        try:
            outcome = _carry_out_here(path, file, key_file, request)
        except Busy:
            # Whoever has the lease takes the next step, if that is on this host.
            if not (mount := mounts.lease_holder(volume_file.load(path))):
                raise
    if mount:
        with output.progress_bar() as progress:
            outcome = mount.ask(request, progress)
    for warning in outcome.warnings:
        output.warn(warning)
    output.say(outcome.text)
    if outcome.failure:
        raise StrewfsError(outcome.failure)


def _refuse_place_on_itself(url: str, file: VolumeFile) -> None:
    for entry in mounts.listed_mounts(file):
        if Path(locate.place_of(url)).is_relative_to(entry.mountpoint):
            raise StrewfsError(f"{url} lies on the volume itself; name a place outside its mount")


def _carry_out_here(
    path: Path, file: VolumeFile, key_file: str | None, request: requests.Request
) -> requests.Outcome:
    from fsmount.daemon.joining import keeping_lease, taking_requests
    from fsmount.perform import perform

    # The work itself is still paced then, and other commands have rates of their own.
    has_company = threading.Event()
    with opening_options(key_file, write=requests.needs_lease(request)) as options:
        volume = open_patiently(
            file, options, limited_world(requests.rate_of(request), has_company)
        )
    for warning in volume.head_status.warnings:
        output.warn(warning)
    is_long = volume.writer is not None and requests.moves_data(request)
    joined = taking_requests(volume, path, has_company) if is_long else contextlib.nullcontext()
    with volume, output.progress_bar() as progress, joined:
        return perform(request, volume, path, keeping_lease(volume, progress))
