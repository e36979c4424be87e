"""Where the oracles say what they have found."""

import itertools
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
        # The known faults that have explained a violation.
        self.known = []
        self.excuses = Counter()

    def violation(self, oracle, text, *hazards):
        """Ends the story, unless a known fault explains it and leaves nothing broken behind.

        `hazards` are those that bear on this violation alone.
        """
        hazards += (Hazard.SPLIT,) * ("has been split" in text)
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
        site, changes = self._site, self._promises.changes
        writers = [each for each in site.processes if each.wants_to_write]
        leaseless = [each for each in site.processes if each.is_replacing and each.wire.changed]
        races = [*itertools.product(leaseless, writers)]
        at_once = filter(_overlap, itertools.combinations(changes, 2))
        races += [pair for pair in at_once if any(each.has_filled_a_disk for each in pair)]
        found = {
            Hazard.BUCKET_MOVED: any(each.wire.has_strayed for each in site.processes),
            Hazard.REMOVAL_DISTURBED: any(
                each.kind == "RemoveBackend" and each.started_s <= at_s <= each.ended_s
                for each in changes
                for at_s in site.strikes_s
            ),
            Hazard.SPLIT: any(each.has_filled_a_disk and each.knows_no_member for each in changes)
            or (len(site.stored.contents) == 1 and self._has_opened_untold_disk()),
            Hazard.BORROWED_SLOT: any(map(has_had_two_slots, self._promises.liars)),
            Hazard.LIE_STORED: any(
                not liar.wrong_answers.isdisjoint(disk.objects.items())
                for liar, disk in itertools.product(self._promises.liars, site.rack.disks)
            ),
            Hazard.REPLACE_RACES: any(map(_overlap, races)),
        }
        return self.hazards | {hazard for hazard, is_there in found.items() if is_there}

    def _has_opened_untold_disk(self):
        """One that was in trouble when it was replaced, or since, and knows of no successor."""
        members = self._promises.members()
        done = [change for change in self._promises.changes if change.has_filled_a_disk]
        return any(
            process.started_s > change.started_s
            and process.urls.keys() == {disk.place}
            and not self._site.rack.is_sound(disk, change.started_s)
            for change, process in itertools.product(done, self._site.processes)
            for disk in self._site.rack.disks
            if disk not in members
        )


def _overlap(pair):
    return max(each.started_s for each in pair) < min(each.ended_s for each in pair)
