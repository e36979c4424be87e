"""Keeping a reader's catalog up with the writer's commits."""

import contextlib
import logging
import queue
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count, dropwhile

from backends.safeguard import safeguard
from dispersal.base.envelope import Malformed
from dispersal.base.progress import no_progress
from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog, Position
from dispersal.catalog.database import CatalogFailed
from dispersal.catalog.image.tree import Tree
from dispersal.commits.chain import Chain, Route
from dispersal.commits.record import Commit
from dispersal.commits.replay import Rebuilder, apply_commit, go_on_from, position_of
from dispersal.fragments import fragment
from dispersal.fragments.coder import KeyedStripe
from dispersal.local.state import LocalState
from dispersal.members.backend_set import BackendSet
from dispersal.stripes.read import StripeReader

log = logging.getLogger(__name__)

_RECENT_COMMITS = 128
_RECENT_BYTES = 4 << 20


def heed_catalog(backend_set: BackendSet, catalog: Catalog) -> None:
    """Read the labels again if its last commit was made under a later configuration than ours."""
    roster, present = backend_set.roster, backend_set.configuration
    is_later_term = fragment.term_of(catalog.position.commit_id) > present.writer_term
    if catalog.settings().needs > present.number or (is_later_term and not present.is_converted):
        roster.probe()
    if roster.configuration.is_converted:
        roster.heed(catalog.stored_settings())


class Follower:
    def __init__(
        self, catalog: Catalog, reader: StripeReader, state: LocalState, world: World
    ) -> None:
        self._catalog = catalog
        self._reader = reader
        self._backend_set = reader.backend_set
        self._damage = reader.damage
        self._state = state
        self._world = world
        self._refreshing = world.lock()
        self._polls = count()
        self._rebuilder = Rebuilder(reader, catalog.saver, no_progress, world)
        # The last commits applied, by which a slightly older cached catalog can be taken over.
        self._recent = deque[Commit]()
        self._subscribers: list[queue.SimpleQueue[bytes | None]] = []

    def subscribe(self) -> queue.SimpleQueue[bytes | None]:
        """Gets each patchset that `refresh` applies, or None if the whole catalog was replaced."""
        self._subscribers.append(queue.SimpleQueue())
        return self._subscribers[-1]

    @safeguard("follower-polls")
    def has_news(self) -> bool:
        """One request, to each backend in turn: is there a commit that we have not seen?"""
        if self._catalog.database.is_damaged:
            return True
        members = [member for member in self._backend_set.online() if not member.lagging]
        if not (members := [member for member in members if not member.costly] or members):
            return False
        after = fragment.fragment_name(self._catalog.position.commit_id, 99, is_commit=True)
        member = members[next(self._polls) % len(members)]
        answers = self._backend_set.ask(
            [member], lambda b: b.list(fragment.COMMIT_PREFIX, after), 1, 5
        )
        return any(answers.results.values()) or bool(answers.errors)

    def refresh(self) -> bool:
        """Follow the writer's commits. True if the catalog moved on; it never moves back."""
        with self._refreshing:
            catalog, start = self._catalog, self._catalog.position
            # Before the listing, so that a writer on this host cannot put the cache ahead of it.
            cached = catalog.saver.cache.newer_than(catalog.database.base.base)
            self._rebuilder.forget_lost()
            route = next((each for each in self._routes(start) if self._follow(each, cached)), None)
            if route is None and catalog.position == start:
                if cached is not None and not catalog.database.failure:
                    self._take_over(cached, self._recent)
                return False
            heed_catalog(self._backend_set, catalog)
            self._damage.keep_only(catalog.storage.has_stripe)
            if route is not None:
                self._remember_parent(route.commits[-1].record.parent)
            return True

    def _routes(self, start: Position) -> Iterator[Route]:
        """The ways to the newest head, if that is news. The first takes the least listing."""
        is_damaged = self._catalog.database.is_damaged
        if not is_damaged:
            route = next(Chain(self._reader, self._world, since=start.commit_id).route(start), None)
            if route is not None and not route.in_doubt:
                if route.head_id <= start.commit_id:
                    return
                yield route
        # A route that failed may have got part of the way.
        is_damaged, start = self._catalog.database.is_damaged, self._catalog.position
        for route in Chain(self._reader, self._world).route(Position(-1) if is_damaged else start):
            if route.head_id < start.commit_id + (not is_damaged):
                return
            yield route

    def _follow(self, route: Route, cached: Tree | None) -> bool:
        if not route.rebuild:
            return self._apply(route.commits, cached)
        self._catalog.saver.wait()
        if cached is None or not self._take_over(cached, route.commits):
            if (fresh := self._rebuilder.follow(route)) is None:
                return False
            self._switch_to(fresh)
        self._recent.clear()
        self._announce(None)
        return True

    def _apply(self, commits: list[Commit], cached: Tree | None) -> bool:
        catalog, saver = self._catalog, self._catalog.saver
        try:
            for commit in commits:
                apply_commit(catalog, commit)
                self._announce(commit.record.changes)
                self._recent.append(commit)
                if saver.count_commit(catalog.database):
                    saver.save_soon(catalog.database.freeze(), catalog.database)
        except (Malformed, CatalogFailed) as error:
            log.warning("the catalog will be rebuilt: %s", error)
            return False
        if cached is not None:
            self._take_over(cached, self._recent)
        excess_bytes = sum(len(each.record.changes) for each in self._recent) - _RECENT_BYTES
        while len(self._recent) > _RECENT_COMMITS or excess_bytes > 0:
            excess_bytes -= len(self._recent.popleft().record.changes)
        return True

    def _take_over(self, cached: Tree, commits: Sequence[Commit]) -> bool:
        """Go on from the host's copy, if it is on the way to the last of `commits`.

        That frees our own changes from memory, and the older generation in the cache's file.
        """
        position, later = position_of(cached), list(commits)
        wanted = (position.commit_id, position.salt)
        head = later[-1].keyed.stripe if later else None
        here = self._catalog.position
        if wanted == ((head.id, head.salt) if head else (here.commit_id, here.salt)):
            later = []
        elif not (later := list(dropwhile(lambda commit: _parent_of(commit) != wanted, later))):
            return False
        self._catalog.saver.wait()
        if (fresh := go_on_from(cached, later, self._catalog.saver, self._world)) is None:
            return False
        self._switch_to(fresh)
        return True

    def _switch_to(self, fresh: Catalog) -> None:
        with contextlib.closing(fresh.database), self._catalog.lock:
            self._catalog.database.switch_to(fresh.database.freeze())
            self._catalog.saver.start_counting(self._catalog.database)
            self._catalog.reload()

    def _remember_parent(self, parent: KeyedStripe | None) -> None:
        """The head may yet be dropped, but a commit that its own writer went on from may not."""
        head_id = self._catalog.position.commit_id
        if parent is not None and fragment.term_of(parent.stripe.id) == fragment.term_of(head_id):
            self._state.record_seen(parent.stripe.id, self._catalog.lease_nonce(head_id))

    def _announce(self, changes: bytes | None) -> None:
        for subscriber in self._subscribers:
            subscriber.put(changes)


def _parent_of(commit: Commit) -> tuple[int, bytes]:
    parent = commit.record.parent
    return (parent.stripe.id, parent.stripe.salt) if parent else (0, b"")
