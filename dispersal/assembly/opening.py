"""Opening a volume: its backends, the lease, and the catalog at the newest whole commit."""

import contextlib
import functools
import logging
from dataclasses import replace

from backends.protocol import StrewfsError
from dispersal.assembly import claiming, migration
from dispersal.assembly.decision import Findings, decide
from dispersal.assembly.loading import CatalogLost, load_catalog
from dispersal.assembly.options import Options
from dispersal.assembly.volume import HeadStatus, Volume
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits import lease, quorum, sealing
from dispersal.commits.chain import Chain, Route
from dispersal.commits.lease import Busy, Lease, Mark, NoQuorum
from dispersal.fragments.fragment import term_of
from dispersal.local import pinned_key
from dispersal.local.state import LocalState, Seen
from dispersal.local.volume_file import VolumeFile
from dispersal.local.writer_lock import WriterLock
from dispersal.members import space
from dispersal.members.backend_set import MEND_ACCESS, BackendSet, TooFewBackends
from dispersal.members.damage import Damage
from dispersal.members.member import Member
from dispersal.members.trust import NotAuthentic
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.survey import survey

log = logging.getLogger(__name__)

_READER_RETRIES = 2
# A writer that was just killed, or unmounted from another state directory, is gone within this.
_BUSY_PATIENCE_S = 2.0
_IDS_OF_LOST_FILES = 1 << 22
_KEY_LOST = (
    "the last whole commit is older than the volume's signing key; "
    "copy the files to a new volume with: strewfs export"
)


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


def open_when_free(file: VolumeFile, options: Options, world: World) -> Volume:
    deadline = world.monotonic() + _BUSY_PATIENCE_S
    while True:
        try:
            return open_volume(file, options, world)
        except Busy:
            if world.monotonic() > deadline:
                raise
            world.sleep(0.25)


def open_backends(file: VolumeFile, options: Options, world: World) -> BackendSet:
    """The labels alone, tested against all that this host knows of the volume."""
    state = options.state_directory(file)
    public_key = pinned_key.recall(file, state)
    try:
        backend_set = BackendSet(file.backends, file.id, world, public_key)
    except NotAuthentic as error:
        if not public_key:
            raise
        also = f" and delete {state / pinned_key.NAME}" if state else ""
        raise NotAuthentic(
            f"{error}. Only if you restored them all from before the upgrade, take "
            f"public_key out of the volume file{also}"
        ) from None
    if (secrecy := backend_set.settings.layout.secrecy) != file.secrecy:
        backend_set.close()
        raise NotAuthentic(
            f"the volume file says secrecy {file.secrecy!r} and the labels say {secrecy!r}; "
            "unless you edited the file, the backends have been tampered with"
        )
    return backend_set


def _open_once(file: VolumeFile, options: Options, world: World) -> Volume:
    backend_set = open_backends(file, options, world)
    with contextlib.ExitStack() as undo:
        undo.callback(backend_set.close)
        backend_set.require_readable()
        backend_set.unlock(options.passphrase)
        state = LocalState(options.state_directory(file))
        undo.callback(state.close)
        try:
            volume = _open(file, StripeReader(backend_set, Damage()), state, options, world, undo)
        except CatalogLost:
            if denied := _denied(backend_set):
                raise TooFewBackends(f"access is denied to {denied}. {MEND_ACCESS}") from None
            raise
        if not volume.head_status.doubt:
            migration.pin_key(backend_set, file, state, in_file=volume.writer is not None)
        undo.pop_all()
        return volume


def _open(
    file: VolumeFile,
    reader: StripeReader,
    state: LocalState,
    options: Options,
    world: World,
    undo: contextlib.ExitStack,
) -> Volume:
    if options.accept_loss:
        _outwait_caches(reader.backend_set, world)
    backend_set, seen = reader.backend_set, state.seen()
    if options.write:
        backend_set.heal_labels(only_missing=True)
    marks = backend_set.ask(backend_set.online(), lease.list_marks).results
    held, no_lease = None, "it was opened for reading only"
    lock = WriterLock(state.directory if options.write else None)
    undo.callback(lock.close)
    if options.write:
        try:
            held, no_lease = claiming.claim(reader, marks, seen, lock, options, world), ""
            undo.callback(held.release, 0)
            # A writer may have come and gone since we looked.
            marks |= backend_set.ask(held.claimed, lease.list_marks).results
        except NoQuorum as error:
            no_lease = str(error)
    catalog, listing, route = load_catalog(reader, state, held, world, options.progress)
    undo.callback(catalog.close)
    head_id = catalog.position.commit_id
    found = _findings(catalog, listing, route, marks, seen, backend_set, held, world)
    backend_set.adopt(catalog.settings())
    has_key = backend_set.take_key(sealing.signing_key(catalog))
    if held is not None:
        if term_of(head_id) >= held.term:
            raise Busy("another writer is opening this volume at this moment; try again")
        if len(set(held.claimed) & set(backend_set.members)) < backend_set.settings.quorum:
            no_lease = str(lease.no_quorum(backend_set))
        no_lease = no_lease if has_key else _KEY_LOST
    decision = decide(replace(found, no_lease=no_lease, accept_loss=options.accept_loss))
    if decision.refusal:
        raise RolledBack(decision.refusal)
    read_only = decision.read_only
    if not read_only and not migration.shut_out_older_releases(backend_set):
        read_only = f"the labels could not be brought to format 2. {backend_set.describe_faults()}"
    # A writer that gave up on its last commit says goodbye too, but names the one before.
    goodbyes = (any(m.is_release and m.acknowledged == head_id for m in e) for e in marks.values())
    released = bool(quorum.corroborated(goodbyes))
    holders = listing.slots_done_with(head_id)
    head_status = HeadStatus(
        decision.doubt,
        not released,
        decision.warnings,
        found.may_be_stale,
        found.has_unknown_backends,
    )
    if held is None or read_only:
        if held is not None:
            held.release(0)
        lock.close()
        # What a writer stores after it has been taken over is dropped, however far it got.
        terms = (mark.term for each in marks.values() for mark in each)
        stands = released or max(terms, default=0) <= term_of(head_id)
        if decision.accepts_loss:
            state.forget_seen()
        elif not decision.doubt and stands and len(holders) >= backend_set.settings.quorum:
            state.record_seen(head_id, catalog.lease_nonce(head_id))
        return Volume(file, catalog, reader, state, read_only, head_status, options, world)
    for warning in decision.warnings:
        log.warning("%s", warning)
    # A crash while a backend was being added leaves it out of the labels, and so of the claim.
    held.admit([member for member in backend_set.online() if member not in marks], 0)
    backend_set.make_witnesses(held.term)
    partial = not released and not {member.slot for member in backend_set.writable()} <= holders
    volume = Volume(file, catalog, reader, state, held, head_status, options, world, lock)
    undo.callback(volume.abandon)
    if decision.accepts_loss:
        # Stripes of this older state may be gone, and a write must not be skipped for them.
        survey(catalog, reader, backend_set.online())
    replace_head = partial or len(holders) < backend_set.settings.quorum
    _take_office(volume, route, replace_head, decision.accepts_loss)
    if options.accept_loss:
        state.forget_seen()
        state.record_seen(catalog.position.commit_id, held.nonce)
    return volume


def _outwait_caches(backend_set: BackendSet, world: World) -> None:
    """A commit that a cached listing does not show yet must not be given up."""
    if hazard := lease.caching_hazard(backend_set):
        log.warning("waiting %d s before anything is given up, as %s", lease.CACHE_S, hazard)
        world.sleep(lease.CACHE_S)


def _findings(
    catalog: Catalog,
    listing: Chain,
    route: Route,
    marks: dict[Member, list[Mark]],
    seen: list[Seen],
    backend_set: BackendSet,
    held: Lease | None,
    world: World,
) -> Findings:
    ahead = [each for each in seen if not catalog.descends_from(each.commit_id, each.lease_nonce)]
    acknowledged = [max((m.acknowledged for m in each), default=0) for each in marks.values()]
    dropped_id = route.skipped[0].commit_id if route.skipped else 0
    rumoured_id = max(acknowledged, default=0)
    is_behind = max(dropped_id, rumoured_id) > route.head_id
    if is_behind and held is None and lease.live_holder(backend_set, marks, world):
        # It is on its way from a writer that is at work.
        dropped_id = rumoured_id = 0
    return Findings(
        route.head_id,
        in_doubt_id=route.in_doubt.commit_id if route.in_doubt else 0,
        dropped_id=dropped_id,
        seen_id=ahead[0].commit_id if ahead else 0,
        acknowledged_id=quorum.acknowledged_floor(acknowledged),
        rumoured_id=rumoured_id,
        may_be_stale=listing.may_hide_a_commit(route.head_id),
        some_away=bool(listing.silent_slots(route.head_id)),
        has_unknown_backends=_has_unknown_backends(catalog, listing, route, backend_set),
        denied=_denied(backend_set),
        unclaimed=", ".join(m.url for m in backend_set.online() if held and m not in held.claimed),
        is_cached=(is_behind or bool(ahead)) and bool(lease.caching_hazard(backend_set)),
        has_master_key=bool(backend_set.master),
    )


def _has_unknown_backends(
    catalog: Catalog, listing: Chain, route: Route, backend_set: BackendSet
) -> bool:
    """The catalog of an earlier commit knows nothing of those that were added after it."""
    if route.in_doubt is None:
        return False
    slots = listing.slots_named_by(route.in_doubt.commit_id).union(backend_set.settings.slots)
    unheard = slots - {member.slot for member in backend_set.online()}
    return any(slot >= catalog.settings().next_slot for slot in unheard)


def _denied(backend_set: BackendSet) -> str:
    return ", ".join(member.url for member in backend_set.members if member.is_denied)


def _take_office(volume: Volume, route: Route, replace_head: bool, lost_some: bool) -> None:
    """The first commit of a term, before which nothing is acknowledged or deleted."""
    writer, catalog, backend_set = volume.require_writer(), volume.catalog, volume.backend_set
    image = catalog.database.freeze() if replace_head else None
    writer.start()
    if volume.head_status.unfinished or lost_some:
        # NFS clients may still hold the numbers of files that were lost.
        catalog.skip_ids(_IDS_OF_LOST_FILES)
    migration.make_key(backend_set, catalog, volume.world)
    if image is not None:
        # In a pool, its stripes must go where there is room.
        space.measure(backend_set)
        writer.replace_head(image, distrust=route.fell_back)
    for ino in catalog.edits.orphans():
        volume.tree.release(ino)
    writer.commit()
    migration.sign_labels(backend_set, catalog, writer.term)
    writer.note_present_places()
    if backend_set.labels_lag:
        backend_set.heal_labels()
    writer.renew_lease()
    writer.measure_room()
    writer.make_up_for_opening()
    if route.fell_back:
        log.warning("the newest checkpoint could not be used, and is written anew")
        writer.rewrite_checkpoints()
