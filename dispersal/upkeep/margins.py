"""How many more fragments a stripe can lose. Asks no backend."""

from collections import Counter
from itertools import chain

from backends.safeguard import safeguard
from dispersal.catalog.catalog import Catalog
from dispersal.catalog.storage import Kind
from dispersal.fragments.fragment import Stripe
from dispersal.members.backend_set import BackendSet
from dispersal.members.damage import Damage


class Margins:
    """An old copy is judged at its best and its successor at its worst, so doubt keeps the old."""

    def __init__(self, catalog: Catalog, backend_set: BackendSet, damage: Damage) -> None:
        self._catalog = catalog
        self._backend_set = backend_set
        self._damage = damage
        # By slot, the commit at which its backend was first seen to be away.
        self._away_since: dict[int, int] = {}

    @property
    def full(self) -> int:
        return self._backend_set.configuration.layout.spare

    @safeguard("margin-of-old-copy")
    def at_best(self, stripe: Stripe) -> int:
        """If every backend that is away comes back whole.

        What it lacked when it left, another process may have repaired just before. Only a stripe
        that was written since is sure not to be there.
        """
        by_slot, now_id = self._backend_set.by_slot, self._catalog.position.commit_id
        self._away_since = since = {
            slot: self._away_since.get(slot, now_id) for slot, m in by_slot.items() if not m.online
        }
        leaving = {change.slot for change in self._backend_set.configuration.changes}
        lacking = sum(
            not (slot in by_slot or slot in leaving)
            or (index in self._damage.of(stripe.id) and stripe.id > since.get(slot, 0))
            for index, slot in enumerate(stripe.placement)
        )
        return min(self.full, stripe.layout.spare - lacking)

    def now(self, stripe: Stripe) -> int:
        return min(self.full, self._with(stripe, self._online_slots()))

    def of_new_stripes(self) -> int:
        configuration = self._backend_set.configuration
        staying = configuration.staying
        writable = sum(member.slot in staying for member in self._backend_set.writable())
        if configuration.single_provider:
            writable *= configuration.layout.width
        return min(self.full, writable - configuration.layout.needed)

    @safeguard("margin-of-catalog")
    def of_catalog(self) -> int:
        """The least of the kept checkpoints and the commits since, on the listed backends."""
        storage = self._catalog.storage
        slots = {member.slot for member in self._backend_set.online() if member.surveyed}
        rows = chain(
            (row for row in storage.of_kind(Kind.CHECKPOINT) if row.live_bytes),
            storage.of_kind(Kind.COMMIT, self._catalog.oldest_needed_commit_id),
        )
        return min([self.full, *(self._with(row.keyed.stripe, slots) for row in rows)])

    def stored_bytes_by_margin(self) -> dict[int, int]:
        """Of all stripes, now. It costs what is damaged, and not what is stored."""
        online, stored = self._online_slots(), Counter[int]()
        for shape, total in self._catalog.storage.shapes().items():
            away = sum(slot not in online for slot in shape.placement)
            stored[shape.layout.spare - away] += total.stored_bytes
        for stripe in self._damage.stripes():
            if self._catalog.storage.has_stripe(stripe.id):
                away = sum(slot not in online for slot in stripe.placement)
                stored[stripe.layout.spare - away] -= stripe.stored_bytes
                stored[self._with(stripe, online)] += stripe.stored_bytes
        return {margin: size for margin, size in sorted(stored.items()) if size > 0}

    def _online_slots(self) -> set[int]:
        return {member.slot for member in self._backend_set.online() if not member.lagging}

    def _with(self, stripe: Stripe, slots: set[int]) -> int:
        away = {index for index, slot in enumerate(stripe.placement) if slot not in slots}
        return stripe.layout.spare - len(away | self._damage.of(stripe.id))
