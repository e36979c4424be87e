import pytest

from dispersal.commits import committer
from dispersal.commits.lease import Lease
from dispersal.upkeep.cleaner import Cleaner
from tests.simulation.hosts import small_volumes
from tests.simulation.story import run

SEEDS, BATCH = 2000, 250


@pytest.fixture(autouse=True)
def small():
    with small_volumes():
        yield


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_what_was_acknowledged_survives_every_fault(first):
    for seed in range(first, first + BATCH):
        run(seed)


def acknowledge_below_the_quorum(patch):
    patch.setattr(committer, "commit_quorum", lambda layout, backends: 1)


def delete_before_the_commit(patch):
    free_dead = Cleaner._free_dead

    def hasty(self, rows=None):
        with pytest.MonkeyPatch.context() as meanwhile:
            meanwhile.setattr(self._committer, "sync", lambda: None)
            free_dead(self, rows)
        self.reaper.reap(0)

    patch.setattr(Cleaner, "_free_dead", hasty)


def leave_out_the_fence(patch):
    patch.setattr(Lease, "confirm", lambda self, backend: None)


def free_a_stripe_without_looking_again(patch):
    def free_stripe(self, stripe_id):
        self._rows("DELETE FROM page WHERE stripe = ?1", (stripe_id,))
        self._rows("DELETE FROM stripe WHERE id = ?1", (stripe_id,))
        return True

    patch.setattr("dispersal.catalog.storage.Storage.free_stripe", free_stripe)


def build_on_a_partial_commit(patch):
    patch.setattr(Cleaner, "replace_head", lambda self, image: None)


@pytest.mark.parametrize(
    "sabotage",
    [
        acknowledge_below_the_quorum,
        delete_before_the_commit,
        leave_out_the_fence,
        free_a_stripe_without_looking_again,
        build_on_a_partial_commit,
    ],
)
def test_the_simulation_catches_a_broken_volume_and_names_the_seed(sabotage, monkeypatch):
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match=r"seed \d+ failed"):
        for seed in range(SEEDS):
            run(seed)


@pytest.mark.parametrize("seed", [21473, 25265])
def test_a_commit_whose_record_landed_without_its_pages_is_not_adopted(seed):
    run(seed)
