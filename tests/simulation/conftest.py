import pytest

from tests.simulation.world.volumes import small_volumes


@pytest.fixture(autouse=True)
def small():
    with small_volumes():
        yield
