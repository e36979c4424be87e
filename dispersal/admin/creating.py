"""Making a new volume, and finding an old one again from its backends."""

import contextlib
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from backends import locate
from backends.protocol import Backend, BackendError, StrewfsError, Unreachable
from dispersal.admin.new_place import holds_objects
from dispersal.admin.wiping import erase
from dispersal.assembly.options import Options
from dispersal.assembly.volume import HeadStatus, Volume
from dispersal.base import keys, signing
from dispersal.base.configuration import Configuration, Seat, public_place
from dispersal.base.layout import Layout
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.database import Database
from dispersal.catalog.view import ROOT
from dispersal.commits.lease import Lease
from dispersal.commits.sealing import key_of_digest_key
from dispersal.files.tree import NewFile, new_inode
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.members import failure_domains
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.label import identify, label_prefix, write_label
from dispersal.members.trust import Trust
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
    world: World = World(),
) -> tuple[VolumeFile, list[str]]:
    """Returns what to write to the volume file, and warnings. A refusal touches nothing."""
    check_distinct(urls)
    layout = blueprint.layout
    master = world.random(keys.KEY_BYTES) if layout.secrecy == "key" else b""
    digest_key = world.random(keys.KEY_BYTES)
    key = key_of_digest_key(digest_key)
    configuration = Configuration(
        volume=signing.volume_id(key.public),
        number=0,
        layout=layout,
        page_bytes=blueprint.page_bytes,
        compress=blueprint.compress,
        seats=tuple(Seat(slot, public_place(url)) for slot, url in enumerate(urls)),
        next_slot=len(urls),
        wrapped_key=keys.wrap(master, blueprint.passphrase, world.random) if master else None,
        public_key=key.public,
        signed_since=1,
        writer_term=1,
    )
    trust = Trust(configuration.volume, key.public, master, key)
    configuration.check()
    file = VolumeFile(configuration.volume, layout.secrecy, tuple(urls))
    with contextlib.ExitStack() as opened:
        backends = [
            opened.enter_context(contextlib.closing(world.open_backend(url))) for url in urls
        ]
        for url, backend in zip(urls, backends, strict=True):
            _require_unclaimed(url, backend)
        warnings = [warning for backend in backends for warning in backend.prepare()]
        with contextlib.ExitStack() as undo:
            for slot, backend in enumerate(backends):
                bound = backend.bound_to(label_prefix(configuration.volume, slot, 0))
                undo.callback(_unmake, bound)
                write_label(bound, trust.label(slot, 0, configuration))
            _first_commit(file, configuration, master, digest_key, world)
            undo.pop_all()
        domains = {url: _failure_domain(each) for url, each in zip(urls, backends, strict=True)}
        warnings += failure_domains.warnings(domains, layout.spare)
    return file, warnings


def find_volume(
    urls: Sequence[str],
    world: World = World(),
    *,
    expected_id: bytes = b"",
) -> tuple[VolumeFile, list[str]]:
    """What the volume file of the volume at `urls` should say, and warnings.

    `expected_id` is the volume's id or, since an id of format 1 proves nothing, its public key.
    """
    check_distinct(urls)
    public_key = expected_id if len(expected_id) == signing.PUBLIC_KEY_BYTES else b""
    volume = None if public_key else expected_id or None
    with contextlib.closing(BackendSet(urls, volume, world, public_key)) as backend_set:
        backend_set.require_readable()
        roster = backend_set.roster
        fates = dict.fromkeys(roster.seating.standbys, "only read")
        fates |= {each.url: "kept until that is finished" for each in roster.incoming()}
        warnings = [
            f"{place.url} {place.fault}, and is {fates.get(place.url, 'left out')}"
            for place in roster.strangers
        ]
        for member in backend_set.members:
            if member.fault:
                warnings.append(f"slot {member.slot} is missing: {member.url} {member.fault}")
            elif member.is_replaced:
                warnings.append(f"{member.url} has been replaced; name its successor in its place")
            elif member.label_fault:
                warnings.append(f"{member.url}: its {member.label_fault}")
        if expected_id and not backend_set.trust.knows_key:
            warnings.append(
                "this id is of format 1, which backends can copy, so their word was taken on "
                "trust; to check it, give --id the public_key of a volume file that you trust"
            )
        secrecy = backend_set.configuration.layout.secrecy
        places = tuple(dict.fromkeys([*backend_set.urls, *fates]))
        return VolumeFile(backend_set.volume, secrecy, places, public_key), warnings


def check_distinct(urls: Sequence[str]) -> None:
    for one, other in combinations(urls, 2):
        if locate.is_same_place(one, other) or _is_same_directory(one, other):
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
        identity, has_objects = identify(backend), holds_objects(backend)
    except Unreachable as error:
        raise StrewfsError(f"cannot use backend {url}: {error}") from None
    if identity is not None:
        raise StrewfsError(
            f"backend {url} belongs to another volume ({identity.volume.hex()}); "
            "name an empty place, or open that volume with: strewfs attach"
        )
    if has_objects:
        raise StrewfsError(
            f"backend {url} holds fragments of some volume, and no label; name an empty place"
        )


def _first_commit(
    file: VolumeFile, configuration: Configuration, master: bytes, digest_key: bytes, world: World
) -> None:
    backend_set = BackendSet(file.backends, configuration.volume, world)
    backend_set.trust.master, backend_set.trust.key = master, key_of_digest_key(digest_key)
    catalog = Catalog(Database.empty(world))
    lease = Lease(backend_set, {member: [] for member in backend_set.online()}, 0, world)
    reader = StripeReader(backend_set, Damage())
    options, state = Options(cache_bytes=0), LocalState(None)
    with Volume(file, catalog, reader, state, lease, HeadStatus(), options, world) as volume:
        volume.require_writer().start()
        catalog.set_digest_key(digest_key)
        catalog.set_settings(configuration)
        root = NewFile(stat.S_IFDIR | 0o755, os.getuid(), os.getgid())
        catalog.edits.add_inode(new_inode(ROOT, ROOT, root, world.now_ns()))
        volume.sync()
        if faults := backend_set.describe_faults():
            raise StrewfsError(f"a new volume needs all its backends. {faults}")


def _unmake(backend: Backend) -> None:
    with contextlib.suppress(BackendError):
        erase(backend)


def _failure_domain(backend: Backend) -> str:
    try:
        return backend.failure_domain()
    except BackendError:
        return ""
