"""Where the oracles say what they have found."""

import itertools
from collections import Counter

from tests.simulation.oracles import known_faults
from tests.simulation.oracles.excuses import Excuse
from tests.simulation.oracles.known_faults import Hazard
from tests.simulation.oracles.onlooker import contents_of, has_had_two_slots


class Violation(AssertionError):
    def __init__(self, oracle, text, known_fault=None):
        super().__init__(f"{oracle}: {text}")
        self.oracle = oracle
        # The name of the known fault that explains it.
        self.known_fault = known_fault


class TwoVolumes(Exception):
    """Ends a story without a failure, since the model follows only one history."""


class Verdicts:
    def __init__(self, site, promises, is_strict):
        """If it `is_strict`, every violation ends the story."""
        self._is_strict = is_strict
        self._promises = promises
        self._site = site
        # What has happened in this story that is known to bring a fault out.
        self.hazards = set()
        # The known faults that have explained a violation.
        self.known = []
        self.excuses = Counter()

    def violation(self, oracle, text, *hazards):
        """Ends the story, unless a known fault explains it and leaves nothing broken behind.

        `hazards` are those that bear on this violation alone.
        """
        if "has been split" in text and self._promises.mixed_in:
            return self.unless(Excuse.COPY_MIXED_IN, oracle, text)
        if self._is_split_and_seen():
            self.unless(Excuse.SPLIT, oracle, text)
            raise TwoVolumes
        name = self.explaining(oracle, *hazards)
        violation = Violation(oracle, text, name)
        if name is not None:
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

    def explaining(self, oracle, *hazards):
        """The name of the known fault that explains a violation by `oracle`. It counts as met."""
        name = known_faults.explaining(oracle, {*hazards, *self._lasting_hazards()})
        self.known += [name] * (name is not None and name not in self.known)
        return name

    def _lasting_hazards(self):
        site = self._site
        found = {
            Hazard.BUCKET_MOVED: any(each.wire.has_strayed for each in site.processes),
            Hazard.BORROWED_SLOT: any(map(has_had_two_slots, self._promises.liars)),
            Hazard.LIE_STORED: any(
                not liar.wrong_answers.isdisjoint(disk.objects.items())
                for liar, disk in itertools.product(self._promises.liars, site.rack.disks)
            ),
        }
        return self.hazards | {hazard for hazard, is_there in found.items() if is_there}

    def _is_split_and_seen(self):
        """After a replacement that went ahead without a majority. It may not go unseen."""
        promises, disks = self._promises, self._site.rack.disks
        is_forced = any(each.lacked_a_majority for each in promises.changes)
        return is_forced and promises.onlooker.sees_branches(contents_of(disks))
