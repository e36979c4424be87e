"""Where the oracles say what they have found."""

from collections import Counter

from tests.simulation.oracles import known_faults
from tests.simulation.oracles.known_faults import Hazard
from tests.simulation.oracles.onlooker import has_had_two_slots


class Violation(AssertionError):
    def __init__(self, oracle, text, known_fault=None):
        super().__init__(f"{oracle}: {text}")
        self.oracle = oracle
        # The name of the known fault that explains it.
        self.known_fault = known_fault


class Verdicts:
    def __init__(self, site, promises, is_strict):
        """If it `is_strict`, every violation ends the story."""
        self._is_strict = is_strict
        self._promises = promises
        self._site = site
        # What has happened in this story that is known to bring a fault out.
        self.hazards = set()
        # By name, the first violation that each known fault has explained.
        self.known = {}
        self.excuses = Counter()

    def violation(self, oracle, text, *hazards):
        """Ends the story, unless a known fault explains it and leaves nothing broken behind.

        `hazards` are those that bear on this violation alone.
        """
        hazards += (Hazard.BUCKET_MOVED,) * any(p.wire.has_strayed for p in self._site.processes)
        hazards += (Hazard.USED_SPARE,) * bool(self._site.rack.taken)
        hazards += (Hazard.BORROWED_SLOT,) * any(map(has_had_two_slots, self._promises.liars))
        name = known_faults.explaining(oracle, self.hazards.union(hazards))
        violation = Violation(oracle, text, name)
        violation.hazards = self.hazards.union(hazards)
        if name is not None:
            self.known.setdefault(name, violation)
            self._site.tell(f"the known fault {name} shows: {violation}")
        if name is None or self._is_strict or not known_faults.ALL[name].is_passing:
            raise violation

    def unless(self, excuse, oracle, text, *hazards):
        """A violation if `excuse` is None."""
        if excuse is None:
            self.violation(oracle, text, *hazards)
        else:
            self.excuses[excuse.name] += 1
            self._site.tell(f"    excused ({oracle}): {excuse.name}")
