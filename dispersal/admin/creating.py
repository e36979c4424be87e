"""Making a new volume, and finding an old one again from its backends."""

import contextlib
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from backends import locate
from backends.protocol import Backend, BackendError, StrewfsError, Unreachable
from dispersal.admin.membership import erase
from dispersal.assembly.options import Options
from dispersal.assembly.volume import HeadStatus, Volume
from dispersal.base import keys
from dispersal.base.layout import Layout
from dispersal.base.settings import Settings, SlotRecord, public_place
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import Database
from dispersal.catalog.view import ROOT
from dispersal.commits.lease import Lease
from dispersal.files.tree import NewFile, new_inode
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.label import Label, identify, write_label
from dispersal.stripes.read import StripeReader


@dataclass(frozen=True)
class Blueprint:
    layout: Layout
    page_bytes: int = 64 * 1024
    compress: bool = False
    passphrase: bytes = b""


def create_volume(
    urls: Sequence[str],
    blueprint: Blueprint,
    world: World = World(),  # noqa: B008
) -> tuple[VolumeFile, list[str]]:
    """Returns what to write to the volume file, and warnings. A refusal touches nothing."""
    check_distinct(urls)
    layout = blueprint.layout
    master = world.random(keys.KEY_BYTES) if layout.secrecy == "key" else b""
    settings = Settings(
        volume=world.random(16),
        generation=0,
        layout=layout,
        page_bytes=blueprint.page_bytes,
        compress=blueprint.compress,
        slot_records=tuple(SlotRecord(slot, public_place(url)) for slot, url in enumerate(urls)),
        next_slot=len(urls),
        wrapped_key=keys.wrap(master, blueprint.passphrase, world.random) if master else None,
    )
    settings.check()
    with contextlib.ExitStack() as opened:
        backends = [
            opened.enter_context(contextlib.closing(world.open_backend(url))) for url in urls
        ]
        for url, backend in zip(urls, backends, strict=True):
            _require_unclaimed(url, backend)
        warnings = [warning for backend in backends for warning in backend.prepare()]
        with contextlib.ExitStack() as undo:
            for slot, backend in enumerate(backends):
                undo.callback(_unmake, backend)
                write_label(backend, Label.of(slot, settings, master))
            _first_commit(urls, settings, master, world)
            undo.pop_all()
        warnings += _shared_devices(backends, layout)
    return VolumeFile(settings.volume, layout.secrecy, tuple(urls)), warnings


def find_volume(urls: Sequence[str], world: World = World()) -> tuple[VolumeFile, list[str]]:  # noqa: B008
    """What the volume file of the volume at `urls` should say, and warnings."""
    check_distinct(urls)
    with contextlib.closing(BackendSet(urls, None, world)) as backend_set:
        backend_set.require_readable()
        warnings = [
            f"{place.url} {place.fault}, and is left out" for place in backend_set.strangers
        ]
        warnings += [
            f"slot {m.slot} is missing: {m.url} {m.fault}" for m in backend_set.members if m.fault
        ]
        return VolumeFile(
            backend_set.volume, backend_set.settings.layout.secrecy, tuple(backend_set.urls)
        ), warnings


def check_distinct(urls: Sequence[str]) -> None:
    for one, other in combinations(urls, 2):
        if locate.place_of(one) == locate.place_of(other) or _is_same_directory(one, other):
            raise StrewfsError(f"{one} and {other} are the same place; name each backend once")
        if locate.are_nested(one, other):
            raise StrewfsError(f"{one} and {other} lie one inside the other; name separate places")


def _is_same_directory(one: str, other: str) -> bool:
    try:
        return locate.is_directory(one) and os.path.samefile(
            *map(locate.directory_of, (one, other))
        )
    except OSError:
        return False


def _require_unclaimed(url: str, backend: Backend) -> None:
    if locate.is_directory(url) and not (path := locate.directory_of(url)).is_dir():
        if os.path.lexists(path):
            raise StrewfsError(f"backend {url} is not a directory; name one")
        if not path.parent.is_dir():
            raise StrewfsError(
                f"backend {url}: {path.parent} does not exist (is the disk mounted?)"
            )
        return
    try:
        identity = identify(backend)
    except Unreachable as error:
        raise StrewfsError(f"cannot use backend {url}: {error}") from None
    if identity is not None:
        raise StrewfsError(
            f"backend {url} belongs to another volume ({identity.volume.hex()}); "
            "name an empty place, or open that volume with: strewfs attach"
        )


def _first_commit(urls: Sequence[str], settings: Settings, master: bytes, world: World) -> None:
    backend_set = BackendSet(urls, settings.volume, world)
    backend_set.master = master
    catalog = Catalog(Database.empty(None))
    lease = Lease(backend_set, {member: [] for member in backend_set.online()}, 0, world)
    reader = StripeReader(backend_set, Damage())
    options = Options(cache_bytes=0)
    with Volume(catalog, reader, LocalState(None), lease, HeadStatus(), options, world) as volume:
        volume.require_writer().start()
        catalog.set_digest_key(world.random(keys.KEY_BYTES))
        catalog.set_settings(settings)
        root = NewFile(stat.S_IFDIR | 0o755, os.getuid(), os.getgid())
        catalog.edits.add_inode(new_inode(ROOT, ROOT, root, world.now_ns()))
        volume.sync()
        if faults := backend_set.describe_faults():
            raise StrewfsError(f"a new volume needs all its backends. {faults}")


def _unmake(backend: Backend) -> None:
    with contextlib.suppress(BackendError):
        erase(backend)


def _shared_devices(backends: Sequence[Backend], layout: Layout) -> list[str]:
    sharing: dict[str, list[str]] = {}
    for backend in backends:
        if (space := backend.space()) is not None and space.device:
            sharing.setdefault(space.device, []).append(backend.url)
    return [
        f"{urls[0]} and {urls[1] if len(urls) == 2 else f'{len(urls) - 1} more'} share a device, "
        f"and would be lost together; the volume survives the loss of {layout.spare}"
        for urls in sharing.values()
        if len(urls) > 1
    ]
