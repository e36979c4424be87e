import pytest

from dispersal.base.layout import Layout
from dispersal.catalog.view import ROOT
from tests.simulation import sabotage, search
from tests.simulation.plots import Plot
from tests.simulation.story import run
from tests.simulation.volumes import small_volumes
from tests.support.volumes import Cluster, random_bytes, write_file

BATCHES, BATCH, LONG_BATCH = 8, 8, 400
# A longer story costs as much as a whole batch of the others, and waits for --long.
_MAX_STEPS = 50
# Where a change to the code has spoilt a recorded seed, this many others are tried.
_TRIES = 60


@pytest.fixture(autouse=True)
def small():
    with small_volumes():
        yield


@pytest.mark.parametrize("batch", range(BATCHES))
def test_what_was_acknowledged_survives_every_fault(batch, long):
    size = LONG_BATCH if long else BATCH
    for plot in map(Plot.of, range(batch * size, (batch + 1) * size)):
        if long or len(plot.steps) <= _MAX_STEPS:
            run(plot)


@pytest.mark.parametrize(
    "seed", [300, 368, 420, 490, 559, 669, 694, 889, 987, 1166, 1182, 2256, 3375, 3552]
)
def test_stories_that_reach_rare_faults_of_inodes_margins_and_membership(seed):
    run(Plot.of(seed))


@pytest.mark.parametrize("name", sabotage.ALL)
def test_the_simulation_catches_a_broken_volume_and_names_the_seed(name):
    failure = search.catch(name, sabotage.recorded_seeds()[name], _TRIES)
    assert failure is not None, "find a new seed with: contrib/simulate --find-seeds"
    assert f"seed {failure.seed} failed" in str(failure)


def test_a_commit_whose_record_landed_without_its_pages_is_not_adopted():
    """Stories meet this too seldom. The record lies wholly in the last data fragment."""
    cluster = Cluster(Layout("key", 3, 2))
    volume = cluster.open(write=True)
    write_file(volume, "f", random_bytes(4000))
    volume.sync()
    stripe = volume.catalog.storage.stripe(volume.catalog.position.commit_id).keyed.stripe
    volume.abandon()
    assert stripe.record_offset >= 2 * stripe.payload_bytes
    for index in (0, 1, 4):
        del cluster.backends[stripe.placement[index]].objects[stripe.name(index)]
    with cluster.open(write=True, take_over=True) as volume:
        assert volume.catalog.live.lookup(ROOT, b"f") is None


@pytest.mark.parametrize("seed", range(6))
def test_a_seed_tells_the_same_story_each_time(seed):
    def told():
        notes = []
        run(Plot.of(seed), notes.append)
        return notes

    assert told() == told()
