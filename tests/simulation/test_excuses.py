"""The simulation asks no less of the volume than the manual tells its users."""

import re
from pathlib import Path

import pytest

from tests.simulation.oracles import known_faults
from tests.simulation.oracles.excuses import Excuse

_DOCS = Path(__file__).parents[2] / "docs"


def text_of(page):
    return " ".join((_DOCS / page).read_text().split())


@pytest.mark.parametrize("excuse", Excuse, ids=lambda excuse: excuse.name)
def test_the_manual_gives_users_each_excuse(excuse):
    page, words = excuse.value
    assert words in text_of(page)


def test_the_manual_lists_exactly_the_known_faults():
    section = text_of("simulation.md").partition("## Known faults")[2].partition("## ")[0]
    assert re.findall(r"\| `([a-z-]+)` \|", section) == list(known_faults.ALL)
