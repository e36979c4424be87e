"""Letting go of stripes that nothing needs, once their successors have as much to spare."""

from collections.abc import Iterable
from functools import partial

from backends.protocol import Unreachable
from backends.safeguard import safeguard
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind, StripeRow
from dispersal.commits.committer import Committer
from dispersal.commits.packer import Packer
from dispersal.fragments.fragment import COMMIT_PREFIX, Stripe, term_of
from dispersal.members import space
from dispersal.members.member import DEADLINE_S, Member, gather
from dispersal.stripes.read import StripeReader, has_whole_fragment
from dispersal.upkeep.margins import Margins
from dispersal.upkeep.reaper import Doomed, Reaper, fragments_of
from dispersal.upkeep.survey import Survey

COMMIT_AFTER_CHANGES = 4000


class Freer:
    """What its owner deleted goes at once. What strewfs superseded (commits, checkpoints and
    stripes that were moved) stays while the catalog that superseded it is easier to lose."""

    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        packer: Packer,
        committer: Committer,
        margins: Margins,
        reaper: Reaper,
        term: int,
    ) -> None:
        self._catalog = catalog
        self._reader = reader
        self._backend_set = reader.backend_set
        self._packer = packer
        self._committer = committer
        self._margins = margins
        self._reaper = reaper
        self._term = term
        self._freed: list[Stripe] = []
        # What the last `free_dead` had to keep.
        self.held_bytes = 0
        self.kept_orphans = False

    def survey(self, members: Iterable[Member], deadline_s: float = DEADLINE_S) -> Survey:
        with self._catalog.lock:
            in_flight, newest = self._packer.pending_ids(), self._catalog.position.commit_id
        return Survey(self._catalog, self._reader, members, in_flight, deadline_s, newest)

    def free_dead(self) -> None:
        base_id, superseded = self._catalog.oldest_needed_commit_id, list[Stripe]()
        self._catalog.storage.count_shapes(base_id)
        for row in filter(self._is_settled, self._catalog.storage.dead()):
            if row.kind == Kind.DATA:
                self._free(row.keyed.stripe)
            elif row.kind != Kind.COMMIT or row.keyed.stripe.id <= base_id:
                superseded.append(row.keyed.stripe)
        self._delete_if_short_of_objects()
        margin = self._catalog_margin(min(map(self._margins.at_best, superseded), default=None))
        self.held_bytes = 0
        for stripe in superseded:
            if self._has_at_most(stripe, margin):
                self._free(stripe)
            else:
                self.held_bytes += stripe.stored_bytes
        self._condemn_freed()

    def sweep(self, members: list[Member]) -> None:
        """Find what is missing on `members`, and condemn what crashes and absences left there."""
        # A later term's objects belong to a writer that has taken over from us.
        orphans = [
            o for o in self.survey(members).everything() if term_of(o.stripe_id) <= self._term
        ]
        if orphans:
            self._committer.sync()
            self.kept_orphans = self._margins.of_catalog() < self._margins.full
            if self.kept_orphans:
                # One of them may be a head that a crash left, and have more to spare than ours.
                orphans = [o for o in orphans if not o.entry.name.startswith(COMMIT_PREFIX)]
            self._reaper.condemn(
                Doomed(each.member.slot, each.entry.name, each.entry.size_bytes) for each in orphans
            )
        writable = [member for member in members if member.writable and not member.lagging]
        self._backend_set.ask(writable, lambda backend: backend.discard_unfinished())

    def may_be_moved(self, row: StripeRow) -> bool:
        is_no_worse = self._margins.at_best(row.keyed.stripe) <= self._margins.of_new_stripes()
        return is_no_worse and self._is_settled(row)

    def _is_settled(self, row: StripeRow) -> bool:
        return not self._packer.is_pending(row.keyed.stripe.id)

    def _has_at_most(self, stripe: Stripe, margin: int) -> bool:
        """Another process may have repaired what is noted against it, so that is asked again."""
        at_best, noted = self._margins.at_best(stripe), self._reader.damage.of(stripe.id)
        if at_best > margin or margin >= min(self._margins.full, stripe.layout.spare):
            return at_best <= margin
        calls = {
            index: (member, member.call(partial(has_whole_fragment, stripe, index)))
            for index, member in self._reader.holders(stripe).items()
            if member.online and index in noted
        }
        answers = gather(calls, 1)
        silent = sum(isinstance(error, Unreachable) for error in answers.errors.values())
        return at_best + silent + sum(answers.results.values()) <= margin

    def _catalog_margin(self, wanted: int | None) -> int:
        """After a fresh look, unless what is known already falls short of `wanted`."""
        if wanted is None:
            return self._margins.full
        if unlisted := [member for member in self._backend_set.online() if not member.surveyed]:
            self.survey(unlisted).everything()
        if self._margins.of_catalog() >= wanted:
            self._committer.sync()
            self.survey(self._backend_set.online()).recent_commits()
        return self._margins.of_catalog()

    def _free(self, stripe: Stripe) -> None:
        self._catalog.storage.warm_up(stripe.id)
        # Under the lock, so a write that reuses a page comes wholly before or after.
        with self._catalog.database:
            if self._catalog.storage.free_stripe(stripe.id):
                self._freed.append(stripe)
        if self._catalog.database.pending_changes > COMMIT_AFTER_CHANGES:
            self._committer.sync()
            self._delete_if_short_of_objects()

    def _delete_if_short_of_objects(self) -> None:
        """So that each commit gives back more inodes than it takes."""
        if self._freed and not space.has_objects(self._backend_set, 1):
            self._condemn_freed()
            self._reaper.reap(0)

    def _condemn_freed(self) -> None:
        if self._freed:
            self._commit_freed()
            for stripe in self._freed:
                self._reader.damage.clear(stripe.id)
                self._reaper.condemn(fragments_of(stripe))
            self._freed.clear()

    @safeguard("commit-before-deleting")
    def _commit_freed(self) -> None:
        self._committer.sync()
