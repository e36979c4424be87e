"""Keeping a reader's catalog up with the writer's commits."""

import queue
import threading
from itertools import count

from dispersal.base.world import World
from dispersal.catalog.catalog import Catalog
from dispersal.commits.chain import Chain, Route
from dispersal.commits.replay import rebuild, replay
from dispersal.fragments import fragment
from dispersal.fragments.coder import KeyedStripe
from dispersal.local.state import LocalState
from dispersal.stripes.read import StripeReader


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
        self._refreshing = threading.Lock()
        self._polls = count()
        self._subscribers: list[queue.SimpleQueue[bytes | None]] = []

    def subscribe(self) -> queue.SimpleQueue[bytes | None]:
        """Gets each patchset that `refresh` applies, or None if the whole catalog was replaced."""
        self._subscribers.append(queue.SimpleQueue())
        return self._subscribers[-1]

    def has_news(self) -> bool:
        """One request, to each backend in turn: is there a commit that we have not seen?"""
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
            start = self._catalog.position
            route = next(Chain(self._reader, self._world, since=start.commit_id).route(start), None)
            if route is None or route.in_doubt:
                route = next(Chain(self._reader, self._world).route(start), None)
            if route is None or route.head_id <= start.commit_id:
                return False
            if route.rebuild:
                self._replace_catalog(route)
            else:
                for commit in route.commits:
                    replay(self._catalog, [commit])
                    self._announce(commit.record.changes)
            if (settings := self._catalog.settings()) != self._backend_set.settings:
                self._backend_set.adopt(settings)
            self._damage.keep_only(self._catalog.storage.has_stripe)
            self._remember_parent(route.commits[-1].record.parent)
            return True

    def _remember_parent(self, parent: KeyedStripe | None) -> None:
        """The head may yet be dropped, but a commit that its own writer went on from may not."""
        head_id = self._catalog.position.commit_id
        if parent is not None and fragment.term_of(parent.stripe.id) == fragment.term_of(head_id):
            self._state.record_seen(parent.stripe.id, self._catalog.lease_nonce(head_id))

    def _replace_catalog(self, route: Route) -> None:
        path = self._state.catalog_path and self._state.catalog_path.with_suffix(".new")
        fresh = rebuild(self._reader, route, path)
        try:
            with self._catalog.lock:
                self._catalog.database.replace_with(fresh.database)
                self._catalog.reload()
        finally:
            fresh.database.close()
            if path is not None:
                path.unlink()
        self._announce(None)

    def _announce(self, changes: bytes | None) -> None:
        for subscriber in self._subscribers:
            subscriber.put(changes)
