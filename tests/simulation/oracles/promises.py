"""What the volume owes its users at this point of a story."""

import functools
import math
from dataclasses import dataclass

from tests.simulation.oracles.model import EMPTY, Model
from tests.simulation.oracles.onlooker import Onlooker, contents_of
from tests.simulation.world.disks import holdings
from tests.simulation.world.volumes import PASSPHRASE


@dataclass
class Attempt:
    """A command that changes something. It may have done so even if it failed."""

    value: object
    started_s: float
    ended_s: float = math.inf
    has_succeeded: bool = False
    # Of a change of members, code or passphrase: the request's type, and the moment before it.
    kind: str = ""
    began: "Moment | None" = None
    # Of a replacement: its host could not count on a majority of the members that it knew of.
    lacked_a_majority: bool = False


class Setting:
    """One value that commands change, perhaps at once and perhaps without ending."""

    def __init__(self, first):
        self.attempts = [Attempt(first, -math.inf, -math.inf, True)]

    @property
    def ever(self):
        return [attempt.value for attempt in self.attempts]

    @property
    def possible(self):
        """Each value, unless a command that began after its own had ended has succeeded."""
        last_s = max(each.started_s for each in self.attempts if each.has_succeeded)
        return [each.value for each in self.attempts if each.ended_s >= last_s]

    def forget_successes(self):
        for attempt in self.attempts[1:]:
            attempt.has_succeeded = False


class Moment:
    """The disks and the promises as they once were."""

    def __init__(self, site, promises):
        self.time_s = site.now_s
        self.contents = contents_of(site.rack.disks)
        # Less the fragments that a liar withholds: that fault has taken them from the margin.
        self.usable = {d: d.lies.given(o) if d.lies else o for d, o in self.contents.items()}
        self.model_index, self.acknowledged = len(promises.models) - 1, promises.model.acknowledged
        self._onlooker = promises.onlooker

    @functools.cached_property
    def census(self):
        return self._onlooker.census(self.contents)


class Promises:
    def __init__(self, site):
        self._site = site
        # Of each writer in turn. The last one's acknowledgements bind.
        self.models = [Model(EMPTY, None)]
        # Of each writer that another has followed: what that one found, and how many states the
        # first had been in by then.
        self.handovers = {}
        layout = site.stored.layout
        self.passphrase, self.code = Setting(PASSPHRASE), Setting((layout.k, layout.m))
        # The interval of the rule for snapshots, or None.
        self.schedule = Setting(None)
        # The commands that change members, code or passphrase.
        self.changes = []
        # The operator has said --accept-loss, and no writer has yet shown what was left.
        self.is_forgiven = False
        # Pages whose stored copy may be beyond repair, by an injected fault or an accepted loss.
        self.doomed = set()
        # True also where those are only pages of a released volume, which the model does not know.
        self.may_have_lost_pages = False
        # Commits of which a disk has lost its fragment without a trace.
        self.erased_commits = set()
        # Disks that lie, or have lied. They pool all that they were ever sent.
        self.liars = []
        # Disks that must stay as they are, with their objects.
        self.untouchable = {}
        # A disk of a copy that has gone its own way is named among the volume's.
        self.mixed_in = False
        # Disks that `replace` calls no longer used: when it began, and what they had been sent.
        self.retired = {}
        self.onlooker = Onlooker(site, self.passphrase)
        self._moment = None

    @property
    def model(self):
        return self.models[-1]

    @property
    def spare(self):
        """How many disks every stripe should be able to lose, at the least."""
        if len(self._site.stored.contents) == 1:
            return 0
        if self._site.stored.layout.binary:
            return self._site.stored.layout.spare
        return min(m for _, m in self.code.possible)

    def moment(self):
        """The census, which is dear, is shared with the last one if no disk has changed."""
        last, self._moment = self._moment, Moment(self._site, self)
        if last and "census" in vars(last) and last.contents == self._moment.contents:
            self._moment.census = last.census
        return self._moment

    def members(self):
        """The disks that hold a slot now, as opposed to those that are coming or have gone."""
        census = self.moment().census
        return census.members if census else list(self._site.rack.disks)

    def has_changed_since(self, time_s):
        return any(change.ended_s >= time_s for change in self.changes)

    def all_states(self):
        models = [self.models[0], *filter(None, (each.model for each in self._site.processes))]
        return [state for model in models for state in model.states]

    def states_since(self, moment):
        """From the one that was acknowledged then."""
        first, *later = self.models[moment.model_index :]
        return first.states[moment.acknowledged :] + [s for each in later for s in each.states]

    def matches(self, seen, since=None):
        """The states that `seen` could be, and that the volume may be in, or was `since`."""
        states = self.states_since(since) if since else self.model.allowed
        return [s for s in (self.all_states() if self.is_forgiven else states) if seen.could_be(s)]

    def is_excused(self, file):
        return file.data is None or not self.doomed.isdisjoint(file.pages())

    def shortfall(self, sight, since=None):
        """Empty if `sight` has all that is acknowledged, or that was at the moment `since`."""
        if sight.state is None:
            return f"the volume does not open: {sight.remark}"
        if not (states := self.matches(sight.state, since)):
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

    def hidden_commits(self, disks=None):
        """Erased commits that are newer than any on `disks`, and how many disks still show each.

        By default those are the members within reach. Such a commit has met more than m faults, and
        can pass for one that was never finished.
        """
        kept_back = holdings(disk.objects for disk in self.liars if disk.lies)
        erased = self.erased_commits | {stripe for stripe, is_commit in kept_back if is_commit}
        if not erased:
            return {}
        if disks is None:
            members, plugged = self.members(), self._site.rack.plugged()
            disks = [d for d in plugged if d in members and not (d.lies or d.ailments)]
        held = holdings(disk.objects for disk in disks)
        whole = [stripe for (stripe, is_commit), (n, k) in held.items() if is_commit and n >= k]
        return {
            commit: held.get((commit, True), (0, 0))[0]
            for commit in erased
            if commit > max(whole, default=0)
        }
