"""Finding a story that catches a sabotage, and cutting one down to the steps that matter."""

import itertools
from dataclasses import replace

from tests.simulation import sabotage
from tests.simulation.story import Failure, Plot, run

_SHORT = 50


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

    After the recorded seed it tries short stories that have the accidents which the fix is for.
    """
    wanted = set(sabotage.ALL[name].groups)
    plots = (Plot.of(seed) for seed in itertools.count())
    likely = (plot for plot in plots if wanted <= set(plot.groups) and len(plot.steps) <= _SHORT)
    recorded = [] if recorded_seed is None else [Plot.of(recorded_seed)]
    for plot in itertools.chain(recorded, itertools.islice(likely, tries)):
        with sabotage.applied(name):
            failure = failure_of(plot)
        if failure and failure.kind in sabotage.ALL[name].oracles and not failure_of(plot):
            return failure
    return None
