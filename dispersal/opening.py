"""Opening a volume: its backends, the lease, and the catalog at the newest whole commit."""

import contextlib
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal import state as local
from dispersal.catalog.catalog import Catalog, Position
from dispersal.catalog.database import CatalogFailed, Database
from dispersal.commits import chain, lease, quorum
from dispersal.commits.chain import Chain, Route
from dispersal.commits.checkpoint import CheckpointLost
from dispersal.commits.lease import Busy, Lease, Mark, NoQuorum
from dispersal.files.pages import DEFAULT_CACHE_BYTES
from dispersal.members.damage import Damage
from dispersal.members.member import Member
from dispersal.members.roster import Roster
from dispersal.state import LocalState
from dispersal.stripes.fragment import term_of
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.membership import note_present_places
from dispersal.upkeep.survey import survey
from dispersal.volume import Circumstances, Volume
from dispersal.volume_file import VolumeFile
from dispersal.world import World

log = logging.getLogger(__name__)

_READER_RETRIES = 2
_GO_ON = "To go on from there and give the rest up for good, mount with --accept-loss"


class CatalogLost(StrewfsError):
    """Enough backends answer, and what they hold does not give the catalog back."""

    def __init__(self, reason: str, bytes_read: int) -> None:
        super().__init__(reason)
        self.bytes_read = bytes_read


class RolledBack(StrewfsError):
    pass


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
    state_directory: Callable[[bytes], Path | None] = local.volume_directory


def open_volume(file: VolumeFile, options: Options = Options(), world: World = World()) -> Volume:  # noqa: B008
    options = replace(options, passphrase=functools.cache(options.passphrase))
    # Without the lease, cleaning can delete commits between our listing and our reading them.
    for _ in range(0 if options.write else _READER_RETRIES):
        with contextlib.suppress(CatalogLost):
            if not (volume := _open_once(file, options, world)).circumstances.doubt:
                return volume
            volume.close()
    return _open_once(file, options, world)


def _open_once(file: VolumeFile, options: Options, world: World) -> Volume:
    roster = Roster(file.backends, file.id, world)
    with contextlib.ExitStack() as undo:
        undo.callback(roster.close)
        if (secrecy := roster.settings.layout.secrecy) != file.secrecy:
            raise StrewfsError(
                f"the volume file says secrecy {file.secrecy!r} and the labels say {secrecy!r}; "
                "unless you edited the file, the backends have been tampered with"
            )
        roster.require_readable()
        roster.unlock(options.passphrase)
        state = LocalState(options.state_directory(roster.volume))
        undo.callback(state.close)
        volume = _open(StripeReader(roster, Damage()), state, options, world, undo)
        undo.pop_all()
        return volume


def _open(
    reader: StripeReader,
    state: LocalState,
    options: Options,
    world: World,
    undo: contextlib.ExitStack,
) -> Volume:
    roster, seen = reader.roster, state.seen()
    marks = roster.ask(roster.online(), lease.list_marks).results
    held, unwritable = None, ""
    if options.write:
        try:
            held = _claim(reader, marks, seen, options, world)
            undo.callback(held.release, 0)
        except NoQuorum as error:
            unwritable = str(error)
    catalog, listing, route = _load(reader, state, held, world)
    undo.callback(catalog.database.close)
    roster.adopt(catalog.settings())
    head_id = catalog.position.commit_id
    doubt = _doubt(catalog, route, marks, seen, roster, options)
    every_mark = [mark for each in marks.values() for mark in each]
    # A writer that gave up on its last commit says goodbye too, but names the one before.
    released = any(mark.is_release and mark.acknowledged == head_id for mark in every_mark)
    holders = listing.slots_done_with(head_id)
    if accepting := bool(held and doubt and options.accept_loss):
        log.warning("accepting the loss of all after commit %x", head_id)
        doubt = ""
    volume = Volume(
        catalog, reader, state, Circumstances(doubt, not released), options.cache_bytes, world
    )
    undo.callback(volume.pages.close)
    if held is not None and len(set(held.claimed) & set(roster.members)) < roster.settings.quorum:
        unwritable = str(lease.no_quorum(roster))
    if held is not None and term_of(head_id) >= held.term:
        raise Busy("another writer is opening this volume at this moment; try again")
    if held is None or doubt or unwritable:
        volume.gate.closed = doubt or unwritable or volume.gate.closed
        if held is not None:
            held.release(0)
        # What a writer stores after it has been taken over is dropped, however far it got.
        stands = released or all(mark.term <= term_of(head_id) for mark in every_mark)
        if not doubt and stands and len(holders) >= roster.settings.quorum:
            state.record_seen(head_id, catalog.lease_nonce(head_id))
        return volume
    # A crash while a backend was being added leaves it out of the labels, and so of the claim.
    held.admit([member for member in roster.online() if member not in marks], 0)
    partial = not released and not {member.slot for member in roster.writable()} <= holders
    undo.callback(volume.become_writer(held).close)
    if accepting:
        # Stripes of this older state may be gone, and a write must not be skipped for them.
        survey(catalog, reader, roster.online())
    _take_office(volume, replace_head=partial or len(holders) < roster.settings.quorum)
    if roster.labels_lag:
        roster.heal_labels()
    if options.accept_loss:
        state.forget_seen()
        state.record_seen(catalog.position.commit_id, held.nonce)
    return volume


def _claim(
    reader: StripeReader,
    marks: dict[Member, list[Mark]],
    seen: list[local.Seen],
    options: Options,
    world: World,
) -> Lease:
    roster = reader.roster
    if not options.take_over and (claim := lease.live_holder(roster, marks, world)):
        seconds = claim.expires_s - world.now_ns() // 10**9
        raise Busy(
            f"the volume is in use for writing by process {claim.holder.pid} on "
            f"{claim.holder.host!r}; unmount it there, or mount here with -o ro. "
            f"If that host is gone, wait {seconds} s or mount with --take-over"
        )
    if len(marks) < roster.settings.quorum:
        raise lease.no_quorum(roster)
    newest_id = max([Chain(reader, world).newest_id, *(each.commit_id for each in seen)])
    return Lease(roster, marks, newest_id, world)


def _load(
    reader: StripeReader, state: LocalState, held: Lease | None, world: World
) -> tuple[Catalog, Chain, Route]:
    cached = state.take_cached_catalog()
    try:
        return _follow(reader, state, cached, held, world)
    except (OSError, CatalogFailed) as error:
        if state.catalog_path is None:
            raise
        log.warning("the state directory cannot hold the catalog, so it stays in memory: %s", error)
        state.give_up_on_disk()
        return _follow(reader, state, False, held, world)


def _follow(
    reader: StripeReader, state: LocalState, cached: bool, held: Lease | None, world: World
) -> tuple[Catalog, Chain, Route]:
    path, lost = state.catalog_path, set[int]()
    listing = Chain(reader, world, held.claimed if held else None)
    with contextlib.ExitStack() as undo:
        catalog = Catalog(Database(path, None)) if cached else None
        if catalog is not None:
            undo.callback(catalog.database.close)
        for route in listing.route(catalog.position if catalog else Position(-1)):
            if catalog is not None and not route.rebuild:
                chain.replay(catalog, route.commits)
                undo.pop_all()
                return catalog, listing, route
            base = route.commits[-1].record.checkpoint
            if base is None or base.commit_id not in lost:
                try:
                    # Built beside the cached catalog, which an older head may yet need.
                    fresh = chain.rebuild(reader, route, path and path.with_suffix(".new"))
                except CheckpointLost:
                    lost.add(base.commit_id if base else 0)
                    continue
                undo.close()
                if path is not None:
                    fresh.database.close()
                    state.install_catalog(path.with_suffix(".new"))
                    fresh = Catalog(Database(path, None))
                return fresh, listing, route
    reader.roster.require_readable()
    faults = reader.roster.describe_faults()
    raise CatalogLost(
        "no commit can be recovered: too many fragments of the catalog are missing or damaged"
        + (f". Missing: {faults}" if faults else "")
        + ". Bring back any backend, or copy of one, that you still have",
        sum(m.backend.traffic.bytes_read for m in reader.roster.members if m.backend),
    )


def _doubt(
    catalog: Catalog,
    route: Route,
    marks: dict[Member, list[Mark]],
    seen: list[local.Seen],
    roster: Roster,
    options: Options,
) -> str:
    head = f"It stands at the last whole commit, {route.head_id:x}"
    ahead = [each for each in seen if not catalog.descends_from(each.commit_id, each.lease_nonce)]
    if ahead and roster.master and not options.accept_loss:
        raise RolledBack(
            f"this host has seen commit {ahead[0].commit_id:x}, and the backends offer only "
            f"{route.head_id:x}: they were rolled back or damaged. {_GO_ON}"
        )
    floor = quorum.acknowledged_floor(
        max((mark.acknowledged for mark in each), default=0) for each in marks.values()
    )
    if route.in_doubt is not None:
        later = f"commit {route.in_doubt.commit_id:x} may have been acknowledged and cannot be read"
    elif ahead:
        later = f"this host has seen commit {ahead[0].commit_id:x}, which the backends lack"
    elif floor > route.head_id:
        later = f"commit {floor:x} was acknowledged and cannot be read"
    else:
        return ""
    return f"{later}. {head}. Bring back the backends that have more. {_GO_ON}"


def _take_office(volume: Volume, replace_head: bool) -> None:
    """The first commit of a term, before which nothing is acknowledged or deleted."""
    writer, catalog = volume.require_writer(), volume.catalog
    image = catalog.database.freeze() if replace_head else None
    writer.start()
    if image is not None:
        writer.cleaner.replace_head(image)
        image.release()
    for ino in catalog.edits.orphans():
        volume.tree.release(ino)
    writer.committer.sync(always=True)
    note_present_places(volume)
    writer.committer.renew_lease()
    writer.measure_room()
