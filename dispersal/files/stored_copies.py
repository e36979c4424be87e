"""Whether a page that the volume holds can be read, so that it need not be written again."""

import enum
from collections.abc import Callable, Iterable
from functools import partial

from backends.protocol import Unreachable
from backends.safeguard import safeguard
from dispersal.catalog.catalog import Catalog
from dispersal.fragments.fragment import Stripe
from dispersal.members.damage import Finding
from dispersal.members.member import gather
from dispersal.stripes.read import StripeReader, has_whole_fragment

_REMEMBERED_STRIPES = 65536


class Verdict(enum.Enum):
    SKIP = enum.auto()
    # Write it under its old id, so that the new copy mends every file that shares the page.
    REPLACE = enum.auto()
    # Write it under a new id: the old copy may be sound, and has more fragments than a new one.
    ADD = enum.auto()


class StoredCopies:
    """A fragment counts if its backend is online, nothing is noted against it, and it has been
    seen since the volume was opened: by writing it, in a listing, or by `look_at`."""

    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        skip_known_pages: bool,
        new_findings: Callable[[], Iterable[Finding]],
    ) -> None:
        """`new_findings` gives what other processes have found, if that has changed."""
        self._new_findings = new_findings
        self._catalog = catalog
        self._reader = reader
        self._backend_set = reader.backend_set
        self._damage = reader.damage
        self._skips = skip_known_pages
        self._opened_at = catalog.position.commit_id
        # By stripe id, the fragments that `look_at` found.
        self._seen: dict[int, frozenset[int]] = {}

    @property
    def awaits_listings(self) -> bool:
        """Until every backend has been listed, only `look_at` can vouch for an older stripe."""
        return self._skips and not all(member.surveyed for member in self._backend_set.online())

    @property
    def prefers_reading(self) -> bool:
        """Asked to skip nothing, at a time when a new copy would be weaker than the old."""
        return not self._skips and self._is_degraded()

    def catch_up(self) -> None:
        """A restore may come straight after the check that called for it."""
        for finding in self._new_findings():
            if (row := self._catalog.storage.stripe(finding.stripe_id)) is not None:
                self._damage.note_finding(row.keyed.stripe, finding)

    @safeguard("skip-only-what-reads")
    def verdict(self, stripe_id: int, read_has_failed: bool = False) -> Verdict:
        """For a page of that stripe that a program has written again. Asks no backend."""
        if self._damage.is_untrustworthy(stripe_id):
            return Verdict.REPLACE
        is_ours = stripe_id > self._opened_at
        if (row := self._catalog.storage.stripe(stripe_id)) is None:
            # It is still being filled.
            return Verdict.SKIP if is_ours and self._skips else Verdict.REPLACE
        stripe, seen = row.keyed.stripe, self._seen.get(stripe_id, ())
        known_bad = self._damage.of(stripe_id)
        in_reach = {
            index: member
            for index, member in self._reader.holders(stripe).items()
            if member.online and index not in known_bad
        }
        present = sum(is_ours or m.surveyed or index in seen for index, m in in_reach.items())
        if self._skips and not read_has_failed and present >= stripe.layout.needed:
            return Verdict.SKIP
        return Verdict.ADD if self._is_degraded() else Verdict.REPLACE

    def look_at(self, stripe_ids: Iterable[int]) -> None:
        """Ask for the length of each fragment of those that are in question. Blocks."""
        for stripe_id in sorted(stripe_ids):
            if stripe_id in self._seen or self.verdict(stripe_id) is Verdict.SKIP:
                continue
            if (row := self._catalog.storage.stripe(stripe_id)) is not None:
                if len(self._seen) >= _REMEMBERED_STRIPES:
                    self._seen.clear()
                self._seen[stripe_id] = self._whole_fragments(row.keyed.stripe)

    def _is_degraded(self) -> bool:
        """A stripe written now would lack fragments."""
        configuration = self._backend_set.configuration
        staying = configuration.staying
        usable = sum(member.slot in staying for member in self._backend_set.writable())
        return usable < min(configuration.layout.width, len(staying))

    def _whole_fragments(self, stripe: Stripe) -> frozenset[int]:
        calls = {
            index: (member, member.call(partial(has_whole_fragment, stripe, index)))
            for index, member in self._reader.holders(stripe).items()
            if member.online and not member.lagging
        }
        answers = gather(calls, stripe.layout.needed)
        whole = frozenset(index for index, is_whole in answers.results.items() if is_whole)
        silent = {i for i, error in answers.errors.items() if isinstance(error, Unreachable)}
        if self._catalog.storage.has_stripe(stripe.id):
            self._damage.note(stripe, calls.keys() - whole - silent)
        return whole
