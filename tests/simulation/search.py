"""Finding a story that catches a sabotage, and cutting one down to the steps that matter."""

from dataclasses import replace

from tests.simulation import sabotage
from tests.simulation.plots import CYCLE, THEMES, Plot
from tests.simulation.story import Failure, run

_AT_THE_ENDING = {"cache", "crash", "unfinished", "way forward"}


def failure_of(plot):
    try:
        run(plot)
    except Failure as failure:
        return failure
    return None


def shorten(plot):
    """The same kind of failure, with no step that it can do without."""
    kind, size = failure_of(plot).kind, len(plot.steps)
    while size := size // 2 if size > 1 else 0:
        for start in reversed(range(0, len(plot.steps), size)):
            shorter = replace(plot, steps=plot.steps[:start] + plot.steps[start + size :])
            if (failure := failure_of(shorter)) and failure.kind == kind:
                plot = shorter
    return plot


def catch(name, recorded_seed, tries):
    """The failure of a story that passes unless the sabotage `name` is applied, or None.

    After the recorded seed it tries the stories of the sabotage's theme.
    """
    wanted = sabotage.ALL[name]
    first = list(THEMES).index(wanted.theme)
    recorded = [] if recorded_seed is None else [recorded_seed]
    for plot in map(Plot.of, [*recorded, *range(first, tries * CYCLE, CYCLE)]):
        needs_ending = not _AT_THE_ENDING.isdisjoint(wanted.oracles)
        with sabotage.applied(name):
            failure = failure_of(replace(plot, has_ending=needs_ending))
        if failure and failure.kind in wanted.oracles and not failure_of(plot):
            return failure
    return None
