"""A simulation that passes shows little unless it can fail."""

import pytest

from tests.simulation import sabotage, search
from tests.simulation.oracles import known_faults

# Where a change to the code has spoilt a recorded seed, this many others are tried.
_TRIES = 100


class StillThere(Exception):
    pass


@pytest.mark.parametrize("name", sabotage.ALL)
def test_the_simulation_catches_a_broken_volume_and_names_the_seed(name):
    failure = search.catch(name, _TRIES)
    assert failure is not None, "find a new seed with: contrib/simulate --find-seeds"
    assert f"seed {failure.seed} failed" in str(failure)


def test_every_safeguard_is_taken_out_by_some_sabotage():
    sabotages = sabotage.ALL | sabotage.TOO_RARE
    taken_out = {mark for each in sabotages.values() for mark in each.stand_ins}
    assert taken_out == sabotage.safeguards().keys()


@pytest.mark.xfail(raises=StillThere, strict=True, reason="not mended yet")
@pytest.mark.parametrize("name", known_faults.ALL)
def test_no_story_shows_a_known_fault(name):
    """Once this passes, the fault's entry goes and a sabotage takes its place."""
    if failure := search.show(name, _TRIES):
        raise StillThere(f"{failure} --strict")
