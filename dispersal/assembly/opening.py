"""Opening a volume: its backends, the lease, and the catalog at the newest whole commit."""

import contextlib
import functools
import logging
from dataclasses import replace

from backends.protocol import StrewfsError
from dispersal.assembly.loading import CatalogLost, load_catalog
from dispersal.assembly.options import Options
from dispersal.assembly.volume import HeadStatus, Volume
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits import lease, quorum
from dispersal.commits.chain import Chain, Route
from dispersal.commits.lease import Busy, Lease, Mark, NoQuorum
from dispersal.fragments.fragment import term_of
from dispersal.local import state as local
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.survey import survey

log = logging.getLogger(__name__)

_READER_RETRIES = 2
_GO_ON = "To go on from there and give the rest up for good, mount with --accept-loss"


class RolledBack(StrewfsError):
    pass


def open_volume(file: VolumeFile, options: Options = Options(), world: World = World()) -> Volume:  # noqa: B008
    options = replace(options, passphrase=functools.cache(options.passphrase))
    # Without the lease, cleaning can delete commits between our listing and our reading them.
    for _ in range(0 if options.write else _READER_RETRIES):
        with contextlib.suppress(CatalogLost):
            if not (volume := _open_once(file, options, world)).head_status.doubt:
                return volume
            volume.close()
    return _open_once(file, options, world)


def _open_once(file: VolumeFile, options: Options, world: World) -> Volume:
    backend_set = BackendSet(file.backends, file.id, world)
    with contextlib.ExitStack() as undo:
        undo.callback(backend_set.close)
        if (secrecy := backend_set.settings.layout.secrecy) != file.secrecy:
            raise StrewfsError(
                f"the volume file says secrecy {file.secrecy!r} and the labels say {secrecy!r}; "
                "unless you edited the file, the backends have been tampered with"
            )
        backend_set.require_readable()
        backend_set.unlock(options.passphrase)
        state = LocalState(options.state_directory(file))
        undo.callback(state.close)
        volume = _open(StripeReader(backend_set, Damage()), state, options, world, undo)
        undo.pop_all()
        return volume


def _open(
    reader: StripeReader,
    state: LocalState,
    options: Options,
    world: World,
    undo: contextlib.ExitStack,
) -> Volume:
    backend_set, seen = reader.backend_set, state.seen()
    marks = backend_set.ask(backend_set.online(), lease.list_marks).results
    held, unwritable = None, ""
    if options.write:
        try:
            held = _claim(reader, marks, seen, options, world)
            undo.callback(held.release, 0)
        except NoQuorum as error:
            unwritable = str(error)
    catalog, listing, route = load_catalog(reader, state, held, world)
    undo.callback(catalog.database.close)
    backend_set.adopt(catalog.settings())
    head_id = catalog.position.commit_id
    doubt = _doubt(catalog, route, marks, seen, backend_set, options)
    every_mark = [mark for each in marks.values() for mark in each]
    # A writer that gave up on its last commit says goodbye too, but names the one before.
    released = any(mark.is_release and mark.acknowledged == head_id for mark in every_mark)
    holders = listing.slots_done_with(head_id)
    if accepting := bool(held and doubt and options.accept_loss):
        log.warning("accepting the loss of all after commit %x", head_id)
        doubt = ""
    head_status = HeadStatus(doubt, not released)
    if (
        held is not None
        and len(set(held.claimed) & set(backend_set.members)) < backend_set.settings.quorum
    ):
        unwritable = str(lease.no_quorum(backend_set))
    if held is not None and term_of(head_id) >= held.term:
        raise Busy("another writer is opening this volume at this moment; try again")
    if held is None or doubt or unwritable:
        if held is not None:
            held.release(0)
        # What a writer stores after it has been taken over is dropped, however far it got.
        stands = released or all(mark.term <= term_of(head_id) for mark in every_mark)
        if not doubt and stands and len(holders) >= backend_set.settings.quorum:
            state.record_seen(head_id, catalog.lease_nonce(head_id))
        reason = doubt or unwritable or "it was opened for reading only"
        return Volume(catalog, reader, state, reason, head_status, options, world)
    # A crash while a backend was being added leaves it out of the labels, and so of the claim.
    held.admit([member for member in backend_set.online() if member not in marks], 0)
    partial = not released and not {member.slot for member in backend_set.writable()} <= holders
    volume = Volume(catalog, reader, state, held, head_status, options, world)
    undo.callback(volume.abandon)
    if accepting:
        # Stripes of this older state may be gone, and a write must not be skipped for them.
        survey(catalog, reader, backend_set.online())
    _take_office(volume, replace_head=partial or len(holders) < backend_set.settings.quorum)
    if backend_set.labels_lag:
        backend_set.heal_labels()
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
    backend_set = reader.backend_set
    if not options.take_over and (claim := lease.live_holder(backend_set, marks, world)):
        seconds = claim.expires_s - world.now_ns() // 10**9
        raise Busy(
            f"the volume is in use for writing by process {claim.holder.pid} on "
            f"{claim.holder.host!r}; unmount it there, or mount here with -o ro. "
            f"If that host is gone, wait {seconds} s or mount with --take-over"
        )
    if len(marks) < backend_set.settings.quorum:
        raise lease.no_quorum(backend_set)
    newest_id = max([Chain(reader, world).newest_id, *(each.commit_id for each in seen)])
    return Lease(backend_set, marks, newest_id, world)


def _doubt(
    catalog: Catalog,
    route: Route,
    marks: dict[Member, list[Mark]],
    seen: list[local.Seen],
    backend_set: BackendSet,
    options: Options,
) -> str:
    head = f"It stands at the last whole commit, {route.head_id:x}"
    ahead = [each for each in seen if not catalog.descends_from(each.commit_id, each.lease_nonce)]
    if ahead and backend_set.master and not options.accept_loss:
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
    writer.note_present_places()
    writer.committer.renew_lease()
    writer.measure_room()
