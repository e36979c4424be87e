import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulation.plots import CYCLE, Plot
from tests.simulation.story import run

BATCHES = 10
LONG_CYCLES = 30
# A longer story costs as much as a whole batch of the others, and waits for --long.
_MAX_STEPS = 25
_SIMULATE = Path(__file__).parents[2] / "contrib/simulate"


@pytest.mark.parametrize("batch", range(BATCHES))
def test_the_volume_keeps_its_promises_through_every_fault(batch, long):
    for plot in map(Plot.of, range(batch, CYCLE * (LONG_CYCLES if long else 1), BATCHES)):
        if long or len(plot.steps) <= _MAX_STEPS:
            run(plot)


@pytest.mark.parametrize("seed", [2, 3, 5, 29, 37, 60])
def test_a_seed_tells_the_same_story_in_another_process(seed, tmp_path):
    """There, objects have other addresses and strings other hashes."""
    environment = os.environ | {"STREWFS_PYTHON": sys.executable, "PYTHONHASHSEED": str(seed)}
    command = [_SIMULATE, "--replay", str(seed)]
    there = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert there.returncode == 0, there.stderr
    here = []
    run(Plot.of(seed), here.append)
    *told, verdict = there.stdout.splitlines()
    assert told == "\n".join(here).splitlines() and verdict.startswith(f"seed {seed} passed")
