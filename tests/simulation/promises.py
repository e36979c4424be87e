"""What the volume owes its users at this point of a story, and what has let it off."""

from tests.simulation.disks import holdings
from tests.simulation.model import EMPTY, Model


class Promises:
    def __init__(self, site):
        self._site = site
        # Of each writer in turn. The last one's acknowledgements bind.
        self.models = [Model(EMPTY, site.random)]
        # Of each writer that another has followed: what that one found, and how many states the
        # first had been in by then.
        self.handovers = {}
        # Something has happened that explains a refusal.
        self.is_troubled = False
        # Some disk has been away or ailing, which keeps cleaning from freeing the catalog.
        self.has_lacked_a_disk = False
        # A process has died amid its requests, which can leave a commit on only some disks.
        self.has_seen_a_kill = False
        # The operator has said --accept-loss, and no writer has yet shown what was left.
        self.is_forgiven = False
        # Pages whose stored copy may be beyond repair, by an injected fault or an accepted loss.
        self.doomed = set()
        # True also where those are only pages of a released volume, which the model does not know.
        self.may_have_lost_pages = False
        # Commits of which a disk has lost its fragment without a trace.
        self.erased_commits = set()
        # Disks that lie, or have lied. They pool all that they are sent.
        self.liars = []
        # Disks that must stay as they are, with their objects.
        self.untouchable = {}
        # Disks that the volume is known to use, as opposed to those that are coming or going.
        self.members = set(site.rack.disks)
        # How many disks every stripe should be able to lose, at the least.
        is_single = len(site.rack.disks) == 1
        self.spare = 0 if is_single else site.stored.layout.spare

    @property
    def model(self):
        return self.models[-1]

    def all_states(self):
        return [state for model in self.models for state in model.states]

    def matches(self, seen):
        """The states that `seen` could be, and that the volume may be in."""
        states = self.all_states() if self.is_forgiven else self.model.allowed
        return [state for state in states if seen.could_be(state)]

    def is_excused(self, file):
        return file.data is None or not self.doomed.isdisjoint(file.pages())

    def shortfall(self, sight):
        """Empty if `sight` has all that was acknowledged."""
        if sight.state is None:
            return f"the volume does not open: {sight.remark}"
        if not (states := self.matches(sight.state)):
            return (
                f"it shows {sight.state}, and {self.model.allowed[0]} was acknowledged "
                f"({sight.remark or 'with no word of doubt'})"
            )
        lost = [path for path, file in sight.state.by_path().items() if file.data is None]
        if self.is_forgiven or any(
            all(self.is_excused(state.by_path()[path]) for path in lost) for state in states
        ):
            return ""
        return f"{lost} cannot be read"

    def doom_all_pages(self):
        self.may_have_lost_pages = True
        files = {file for state in self.all_states() for file in state.by_path().values()}
        self.doomed.update(*(file.pages() for file in files))

    def hidden_commits(self):
        """Erased commits that are newer than any within reach, and how many disks still show each.

        Such a commit has met more than m faults, and can pass for one that was never finished.
        """
        kept_back = holdings(disk.objects for disk in self.liars if disk.lies)
        erased = self.erased_commits | {stripe for stripe, is_commit in kept_back if is_commit}
        if not erased:
            return {}
        disks = [disk for disk in self._site.rack.reachable() if disk in self.members]
        held = holdings(disk.objects for disk in disks if not disk.lies)
        whole = [stripe for (stripe, is_commit), (n, k) in held.items() if is_commit and n >= k]
        return {
            commit: held.get((commit, True), (0, 0))[0]
            for commit in erased
            if commit > max(whole, default=0)
        }
