"""The table of modes in docs/security.md, for the tests that hold the code to it."""

import re
from pathlib import Path

from tests.support.volumes import LAYOUTS

MODES = ["keyless", "key", "perfect", "none"]
MANUAL = (Path(__file__).parents[2] / "docs/security.md").read_text()


def rows():
    return re.findall(r"^\| \*\*(.*?)\*\*", MANUAL, re.M)


def cell(row, mode):
    [line] = [line for line in MANUAL.splitlines() if line.startswith(f"| **{row}")]
    return [each.strip() for each in line.strip("|").split("|")][1 + MODES.index(mode)]


def threshold(row, mode):
    """The number of backends that a cell opens with; None if it says that no number will do."""
    text = cell(row, mode)
    if text.startswith(("Nobody", "Only the holder")):
        return None
    return count_of(re.match(r"(More than m|k\+t|k|1) (backend|node)", text)[1], mode)


def count_of(term, mode):
    layout = LAYOUTS[mode][0]
    counts = {"More than m": layout.m + 1, "k+t": layout.k + layout.t, "k": layout.k, "t": layout.t}
    return 1 if term == "1" else counts[term]
