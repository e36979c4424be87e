"""The fuzz targets without the fuzzer: their seeds, and everything that it has found."""

from pathlib import Path

import pytest

from backends.protocol import StrewfsError
from tests.fuzz.targets import TARGETS, feed, seeds

FINDINGS = sorted(Path(__file__).with_name("findings").iterdir())


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_accepts_a_seed_so_that_fuzzing_starts_past_the_first_check(name):
    def is_accepted(seed):
        try:
            TARGETS[name](seed)
        except StrewfsError:
            return False
        return True

    assert any(map(is_accepted, seeds(name)))


@pytest.mark.parametrize("path", FINDINGS, ids=lambda path: path.name)
def test_a_finding_gives_at_worst_a_clear_error(path):
    feed(path.name.partition("-")[0], path.read_bytes())
