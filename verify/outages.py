"""Noting in the history when backends go away and come back."""

from dispersal.local.history import History
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member


class OutageRecorder:
    """For whoever looks after an open volume to call after each look at its backends."""

    def __init__(self, backend_set: BackendSet, history: History) -> None:
        self._backend_set = backend_set
        self._history = history
        self._away: set[int] | None = None

    def observe(self) -> None:
        """Asks no backend, and touches the history only when something has changed."""
        if self._away is None:
            self._away = self._history.read().away
        for member in self._backend_set.members:
            if member.fault and member.slot not in self._away:
                self._away.add(member.slot)
                self._history.went_away(member.slot, member.url, member.fault)
            elif not member.fault and member.slot in self._away:
                self._away.remove(member.slot)
                if not is_being_rebuilt(self._backend_set, member):
                    self._history.came_back(member.slot, member.url)


def is_being_rebuilt(backend_set: BackendSet, member: Member) -> bool:
    """It has taken the slot of another, and what it lacks is not its fault."""
    change = backend_set.configuration.change_of(member.slot)
    return change is not None and change.stage == "rebuilding"
