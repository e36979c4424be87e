"""Finding a story that shows a fault, and cutting one down to the steps that matter."""

import json
from dataclasses import replace
from pathlib import Path

from tests.simulation import sabotage
from tests.simulation.oracles import known_faults
from tests.simulation.plots import Plot, seeds_of
from tests.simulation.story import Failure, run

# For each sabotage and each known fault, a story that shows it.
SEEDS = Path(__file__).with_name("seeds.json")
_AT_THE_ENDING = {"cache", "crash", "healing", "lockout", "unfinished", "way forward"}


def recorded_seeds():
    return json.loads(SEEDS.read_text())


def failure_of(plot, *, is_strict=False):
    try:
        run(plot, is_strict=is_strict)
    except Failure as failure:
        return failure
    return None


def shorten(plot, *, is_strict=False):
    """The same kind of failure, with no step that it can do without."""
    kind, size = failure_of(plot, is_strict=is_strict).kind, len(plot.steps)
    while size := size // 2 if size > 1 else 0:
        for start in reversed(range(0, len(plot.steps), size)):
            shorter = replace(plot, steps=plot.steps[:start] + plot.steps[start + size :])
            if (failure := failure_of(shorter, is_strict=is_strict)) and failure.kind == kind:
                plot = shorter
    return plot


def catch(name, tries):
    """The failure of a story that passes unless the sabotage `name` is applied, or None."""
    wanted = sabotage.ALL[name]
    for plot in _plots(name, wanted.theme, tries):
        needs_ending = not _AT_THE_ENDING.isdisjoint(wanted.oracles)
        with sabotage.applied(name):
            failure = failure_of(replace(plot, has_ending=needs_ending))
        if failure and failure.kind in wanted.oracles and not failure_of(plot):
            return failure
    return None


def show(name, tries):
    """The failure that a story would be but for the known fault `name`, or None."""
    for plot in _plots(name, known_faults.ALL[name].theme, tries):
        if (failure := failure_of(plot, is_strict=True)) and failure.known_fault == name:
            return failure
    return None


def _plots(name, theme, tries):
    """The recorded one, which a change to the code may have spoilt, and then others."""
    recorded = recorded_seeds().get(name)
    return map(Plot.of, [recorded] * (recorded is not None) + list(seeds_of(theme, tries)))
