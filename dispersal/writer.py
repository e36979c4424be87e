"""The parts that only the one writer of a volume has."""

from dispersal.catalog.catalog import Catalog
from dispersal.commits.committer import Committer
from dispersal.commits.gate import Gate
from dispersal.commits.lease import Lease
from dispersal.commits.packer import Packer
from dispersal.files.content import Content
from dispersal.files.pages import PageStore
from dispersal.files.staging import Stager
from dispersal.members import space
from dispersal.state import LocalState
from dispersal.stripes.read import StripeReader
from dispersal.upkeep.cleaner import Cleaner
from dispersal.upkeep.compaction import Compactor
from dispersal.world import World

# Below this much room in the state directory, writes are refused before SQLite would fail.
_STATE_RESERVE_BYTES = 32 << 20


class Writer:
    def __init__(
        self,
        catalog: Catalog,
        reader: StripeReader,
        pages: PageStore,
        content: Content,
        gate: Gate,
        lease: Lease,
        state: LocalState,
        world: World,
    ) -> None:
        roster, damage = reader.roster, reader.damage
        self._catalog, self._roster, self._content = catalog, roster, content
        self._gate, self._state = gate, state
        self.lease = lease
        self.packer = packer = Packer(catalog, roster, damage, lease.term, world)
        self.stager = Stager(
            catalog, content.dirty, pages, packer, damage, roster.settings.compress, world
        )
        self.committer = Committer(
            catalog, reader, packer, lease, gate, self.stager.stage_all, state.record_seen, world
        )
        self.compactor = Compactor(catalog, pages, packer, self.stager)
        self.cleaner = Cleaner(
            catalog, reader, content, packer, self.committer, self.compactor, lease.term, world
        )
        pages.peek, content.nudge = packer.peek, self.stager.nudge
        packer.on_stuck = self.committer.sync

    def start(self) -> None:
        self._catalog.storage.watch()
        self._catalog.history.watch()
        self._catalog.database.start_journal()

    @property
    def has_changes(self) -> bool:
        return bool(
            self._content.dirty.size_bytes
            or self._catalog.database.pending_changes
            or self.committer.has_unsent
        )

    def measure_room(self) -> None:
        """Tell the gate how much more may be accepted."""
        waiting = self._content.dirty.size_bytes + self.packer.pending_bytes
        space.measure(self._roster)
        # A checkpoint may need as much as the catalog takes.
        room = space.capacity(self._roster).admissible_bytes - self._catalog.database.size_bytes
        if (local := self._state.free_bytes()) is not None and local < _STATE_RESERVE_BYTES:
            room = 0
        self._gate.room_bytes = max(0, room - waiting)

    def close(self) -> None:
        self.stager.close()
        self.packer.close()
