"""An open volume. `dispersal.assembly.opening` makes one."""

import errno
from dataclasses import dataclass
from functools import partial

from backends.protocol import StrewfsError
from backends.safeguard import safeguard
from dispersal.assembly import claiming
from dispersal.assembly.change_locks import ChangeLocks
from dispersal.assembly.file_watch import FileWatch
from dispersal.assembly.options import Options
from dispersal.assembly.writer import Writer
from dispersal.base.configuration import Configuration
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import LIVE, View
from dispersal.commits.admission import Refused, WriteAdmission
from dispersal.commits.follower import Follower
from dispersal.commits.lease import Lease
from dispersal.commits.reconfiguring import Reconfigurer, with_present_places
from dispersal.configuring.transitions import Transition
from dispersal.files.attributes import Attributes
from dispersal.files.content import Content
from dispersal.files.dirty import Dirty
from dispersal.files.pages import PageStore
from dispersal.files.tree import Tree
from dispersal.local.state import LocalState
from dispersal.local.volume_file import VolumeFile
from dispersal.local.writer_lock import WriterLock
from dispersal.stripes.disk_cache import DiskCache
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.survey import Survey


@dataclass(frozen=True, slots=True)
class HeadStatus:
    """What opening found out besides the catalog."""

    # Why the newest commits may be lost; empty if nothing suggests so.
    doubt: str = ""
    # The last writer has not said goodbye: it is at work, or it crashed. Its newest commit may
    # be on only some backends without anything being wrong.
    unfinished: bool = False
    # For whoever opened the volume to show.
    warnings: tuple[str, ...] = ()
    # The backends that answered are too few to know of every commit.
    may_be_stale: bool = False
    # Backends were added after the last whole commit, and are not among those that answered.
    has_unknown_backends: bool = False
    # This opening has brought the volume to the present format.
    has_migrated: bool = False

    @property
    def may_lack_commits(self) -> bool:
        return bool(self.doubt) or self.may_be_stale


class Volume:
    def __init__(
        self,
        file: VolumeFile,
        catalog: Catalog,
        reader: StripeReader,
        state: LocalState,
        role: Lease | str,
        head_status: HeadStatus,
        options: Options,
        world: World,
        lock: WriterLock | None = None,
    ) -> None:
        """`role` is the writer's lease, or else the reason why this opening only reads."""
        self.catalog = catalog
        self.reader = reader
        self.backend_set = reader.backend_set
        self.file_watch = FileWatch(file, self.backend_set)
        self.change_locks = ChangeLocks(state.directory, world)
        self.damage = reader.damage
        self.state = state
        self.head_status = head_status
        self.world = world
        self._lock = lock
        self.admission = admission = WriteAdmission("" if isinstance(role, Lease) else role)
        self.writer: Writer | None = None
        self.follower: Follower | None = None
        if isinstance(role, Lease):
            self.writer = Writer(catalog, reader, admission, role, state, options, world)
            self.pages, self.content = self.writer.pages, self.writer.content
        else:
            self.follower = Follower(catalog, reader, state, world)
            disk_cache = DiskCache(
                state.directory, options.disk_cache_bytes, self.backend_set, catalog.digest_key
            )
            self.pages = PageStore(
                catalog, reader, options.cache_bytes, None, self.follower, world, disk_cache
            )
            self.content = Content(
                catalog, self.pages, Dirty(), None, admission, self.configuration.page_bytes, world
            )
        self.margins = Margins(catalog, self.backend_set, self.damage)
        self.tree = Tree(catalog, self.content, admission, world)
        self.attributes = Attributes(catalog, admission, world)
        self.damage.keep_only(catalog.storage.has_stripe)

    @property
    def configuration(self) -> Configuration:
        return self.backend_set.configuration

    def require_writer(self) -> Writer:
        if self.writer is None or self.admission.closed:
            raise Refused(errno.EROFS, f"the volume is read-only: {self.admission.closed}")
        return self.writer

    def reconfigure(self, transition: Transition, *, is_forced: bool = False) -> None:
        """One step, from the configuration that holds at that moment. A forced one, which only a
        replacement takes, makes do with k backends and with an opening that does not write."""

        def guarded(present: Configuration) -> Configuration:
            # By now the members have been asked, and those that take no writes are known.
            if is_forced and len(self.backend_set.writable()) < present.backends_needed:
                self.file_watch.require_no_unknown_places()
            return transition(present)

        if self.writer is not None or not is_forced:
            return self.require_writer().reconfigure(guarded, is_forced=is_forced)
        if self.backend_set.trust.key is None:
            raise StrewfsError(f"no label can be signed: {self.admission.closed}")
        with claiming.brief_lease(self.reader, self.state) as lease:
            reconfigurer = Reconfigurer(self.backend_set, lease, self.catalog.lock)
            reconfigurer.step(guarded, is_forced=True)
            noting, present = partial(with_present_places, self.backend_set), self.configuration
            if present.nonce == lease.claim.nonce and noting(present) != present:
                reconfigurer.step(noting, is_forced=True)

    def view(self, snapshot: bytes | None = None) -> View:
        epochs = {each.name: each.epoch for each in self.catalog.history.snapshots()}
        if snapshot is not None and snapshot not in epochs:
            raise StrewfsError(
                f"there is no snapshot {snapshot.decode(errors='backslashreplace')!r}; "
                "see: strewfs snapshot list"
            )
        return self.catalog.view(LIVE if snapshot is None else epochs[snapshot])

    def sync(self) -> None:
        if self.writer is not None:
            self.writer.sync()

    @safeguard("status-lists-afresh")
    def survey(self, deadline_s: float) -> bool:
        """List the backends, and note what they lack.

        False if the volume is so large that only its newest part was listed.
        """
        members = self.backend_set.online()
        if self.writer is not None:
            return self.writer.survey(members, deadline_s)
        return Survey(self.catalog, self.reader, members, deadline_s=deadline_s).quickly()

    def has_news(self) -> bool:
        return self.follower is not None and self.follower.has_news()

    def refresh(self) -> bool:
        """Follow the writer's commits, and the volume file. True if the catalog moved on."""
        self.file_watch.follow()
        has_moved = self.follower is not None and self.follower.refresh()
        if has_moved:
            # Those commits may have added slots.
            self.file_watch.follow()
        return has_moved

    def close(self) -> None:
        """Make everything durable, or raise; either way the volume is closed."""
        keep = False
        try:
            if (writer := self.writer) is not None:
                try:
                    self.sync()
                    keep = True
                    writer.checkpoint_for_next_time()
                finally:
                    keep = keep and not writer.has_changes
                    writer.release_lease()
            else:
                keep = True
        finally:
            self.abandon(keep_catalog=keep and not self.catalog.database.failure)

    def abandon(self, *, keep_catalog: bool = False) -> None:
        """Let go of everything without another word to the backends, as a crash would."""
        self.admission.close("it has been closed")
        if self.writer is not None:
            self.writer.close()
        self.pages.close()
        self.catalog.close(save=keep_catalog)
        self.state.close()
        self.backend_set.close()
        if self._lock is not None:
            self._lock.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
