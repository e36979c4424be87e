"""An open volume. `dispersal.opening` makes one."""

import errno
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from backends.protocol import StrewfsError
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.view import LIVE, View
from dispersal.commits import chain
from dispersal.commits.chain import Chain
from dispersal.commits.gate import Gate, Refused
from dispersal.commits.lease import Lease
from dispersal.files.attributes import Attributes
from dispersal.files.content import Content
from dispersal.files.pages import PageStore
from dispersal.files.tree import Tree
from dispersal.settings import Settings
from dispersal.state import LocalState
from dispersal.stripes import fragment
from dispersal.stripes.coder import KeyedStripe
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.cleaner import AT_UNMOUNT
from dispersal.world import World
from dispersal.writer import Writer

log = logging.getLogger(__name__)

_DEFERRED = "it was opened for reading only"


@dataclass(frozen=True, slots=True)
class Circumstances:
    """What opening found out besides the catalog."""

    # Why the newest commits may be lost; empty if nothing suggests so.
    doubt: str = ""
    # The last writer has not said goodbye: it is at work, or it crashed. Its newest commit may
    # be on only some backends without anything being wrong.
    unfinished: bool = False


class Volume:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        state: LocalState,
        circumstances: Circumstances,
        cache_bytes: int,
        world: World,
    ) -> None:
        self.catalog = catalog
        self.reader = reader
        self.roster = reader.roster
        self.damage = reader.damage
        self.state = state
        self.circumstances = circumstances
        self.world = world
        self.gate = Gate(circumstances.doubt or _DEFERRED)
        self.pages = PageStore(catalog, reader, cache_bytes, world)
        self.content = Content(catalog, self.pages, self.gate, self.settings.page_bytes, world)
        self.tree = Tree(catalog, self.content, self.gate, world)
        self.attributes = Attributes(catalog, self.gate, world)
        self.writer: Writer | None = None
        # Hears each patchset that `refresh` applies, or None if the whole catalog was replaced.
        self.on_change: Callable[[bytes | None], None] = lambda changes: None
        self.pages.catch_up = self.refresh
        self._refreshing = threading.Lock()
        self._polls = count()
        self.damage.keep_only(catalog.storage.has_stripe)

    @property
    def settings(self) -> Settings:
        return self.roster.settings

    def become_writer(self, lease: Lease) -> Writer:
        self.writer = Writer(
            self.catalog,
            self.reader,
            self.pages,
            self.content,
            self.gate,
            lease,
            self.state,
            self.world,
        )
        self.gate.closed = ""
        return self.writer

    def require_writer(self) -> Writer:
        if self.writer is None or self.gate.closed:
            raise Refused(errno.EROFS, f"the volume is read-only: {self.gate.closed}")
        return self.writer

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
            self.writer.committer.sync()

    def has_news(self) -> bool:
        """One request, to each backend in turn: is there a commit that we have not seen?"""
        members = [member for member in self.roster.online() if not member.lagging]
        if not (members := [member for member in members if not member.costly] or members):
            return False
        after = fragment.fragment_name(self.catalog.position.commit_id, 99, is_commit=True)
        member = members[next(self._polls) % len(members)]
        answers = self.roster.ask([member], lambda b: b.list(fragment.COMMIT_PREFIX, after), 1, 5)
        return any(answers.results.values()) or bool(answers.errors)

    def refresh(self) -> bool:
        """Follow the writer's commits. True if the catalog moved on; it never moves back."""
        if self.writer is not None:
            return False
        with self._refreshing:
            start = self.catalog.position
            route = next(Chain(self.reader, self.world, since=start.commit_id).route(start), None)
            if route is None or route.in_doubt:
                route = next(Chain(self.reader, self.world).route(start), None)
            if route is None or route.head_id <= start.commit_id:
                return False
            if route.rebuild:
                self._replace_catalog(route)
            else:
                for commit in route.commits:
                    chain.replay(self.catalog, [commit])
                    self.on_change(commit.record.changes)
            if (settings := self.catalog.settings()) != self.settings:
                self.roster.adopt(settings)
            self.damage.keep_only(self.catalog.storage.has_stripe)
            self._remember_parent(route.commits[-1].record.parent)
            return True

    def close(self) -> None:
        """Make everything durable, or raise; either way the volume is closed."""
        keep = False
        try:
            if (writer := self.writer) is not None:
                try:
                    self.sync()
                    keep = True
                    self._checkpoint_for_next_time(writer)
                finally:
                    keep = keep and not writer.has_changes
                    writer.lease.release(writer.committer.acknowledged)
            else:
                keep = True
        finally:
            self.abandon(keep_catalog=keep and not self.catalog.database.failure)

    def abandon(self, *, keep_catalog: bool = False) -> None:
        """Let go of everything without another word to the backends, as a crash would."""
        self.gate.closed = self.gate.closed or "it has been closed"
        if self.writer is not None:
            self.writer.close()
        self.pages.close()
        self.catalog.database.close()
        if keep_catalog:
            self.state.keep_catalog()
        self.state.close()
        self.roster.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _checkpoint_for_next_time(self, writer: Writer) -> None:
        # Upkeep that is stuck on a hung backend must not hold up the unmount.
        if writer.cleaner.turn.acquire(timeout=2):
            try:
                writer.cleaner.checkpoint_if_due(AT_UNMOUNT)
            except StrewfsError as error:
                log.warning("no checkpoint was written, which loses nothing: %s", error)
            finally:
                writer.cleaner.turn.release()

    def _remember_parent(self, parent: KeyedStripe | None) -> None:
        """The head may yet be dropped, but a commit that its own writer went on from may not."""
        head_id = self.catalog.position.commit_id
        if parent is not None and fragment.term_of(parent.stripe.id) == fragment.term_of(head_id):
            self.state.record_seen(parent.stripe.id, self.catalog.lease_nonce(head_id))

    def _replace_catalog(self, route: chain.Route) -> None:
        path = self.state.catalog_path and self.state.catalog_path.with_suffix(".new")
        fresh = chain.rebuild(self.reader, route, path)
        try:
            with self.catalog.lock:
                self.catalog.database.replace_with(fresh.database)
                self.catalog.reload()
        finally:
            fresh.database.close()
            if path is not None:
                path.unlink()
        self.on_change(None)
