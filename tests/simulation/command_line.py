"""What contrib/simulate does: many stories, one story again, or a seed for each sabotage."""

import argparse
import itertools
import json
import multiprocessing
import os
import signal
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from functools import partial

from tests.simulation import reach, sabotage, search
from tests.simulation.oracles import known_faults
from tests.simulation.plots import Plot
from tests.simulation.story import Failure, Outcome, run
from tests.simulation.world.volumes import small_volumes

_REPORT_S = 60
_SEEDS_TRIED = 200


def main():
    arguments = _parse()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    _end_on_interrupt()
    if arguments.replay is not None:
        return _replay(arguments)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.jobs, context, _end_on_interrupt) as pool:
        if arguments.find_seeds:
            everything = [*sabotage.ALL, *known_faults.ALL]
            return _find_seeds(pool, [arguments.sabotage] if arguments.sabotage else everything)
        with tempfile.TemporaryDirectory(prefix="strewfs-reach-") as directory:
            directory = directory if arguments.reach else None
            code = _run_many(pool, arguments, directory)
            for line in reach.report(directory) if directory else ():
                print(line)
            return code


def _end_on_interrupt():
    """An exception would land in some simulated thread, and pass for a failure of its story."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _parse():
    parser = argparse.ArgumentParser(
        "contrib/simulate", description="Run stories of the simulation."
    )
    add = parser.add_argument
    flag = partial(add, action="store_true")
    add("first", type=int, nargs="?", default=0, help="the first seed (default: 0)")
    add("count", type=int, nargs="?", help="how many seeds (default: as many as --minutes allows)")
    add("--minutes", type=float, help="start no story after this long (default: 1, without COUNT)")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)), help="default: one per core")
    add("--replay", type=int, metavar="SEED", help="tell this story step by step")
    flag("--shorten", help="with --replay: only the steps that its failure needs")
    flag("--requests", help="with --replay: also each put and delete")
    flag("--strict", help="count a known fault as a failure")
    add("--sabotage", choices=sabotage.ALL, metavar="NAME", help="one of: %(choices)s")
    flag("--reach", help="then list the branches that no story has reached")
    flag("--find-seeds", help="record anew a seed for each sabotage and each known fault")
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if (arguments.count is not None and arguments.count < 1) or not (arguments.minutes or 1) > 0:
        parser.error("COUNT and --minutes must be above 0")
    if (arguments.shorten or arguments.requests) and arguments.replay is None:
        parser.error("--shorten and --requests go with --replay SEED")
    is_many = arguments.first or arguments.count or arguments.minutes or arguments.reach
    if is_many and (arguments.replay is not None or arguments.find_seeds):
        parser.error(
            "FIRST, COUNT, --minutes and --reach go with neither --replay nor --find-seeds"
        )
    return arguments


def _replay(arguments):
    plot, is_strict = Plot.of(arguments.replay), arguments.strict
    with small_volumes(), sabotage.applied(arguments.sabotage):
        if arguments.shorten:
            if not search.failure_of(plot, is_strict=is_strict):
                print(f"seed {plot.seed} passed, so there is nothing to shorten")
                return 0
            plot = search.shorten(plot, is_strict=is_strict)
        try:
            outcome = run(plot, print, is_strict=is_strict, tells_requests=arguments.requests)
        except Failure as failure:
            if not hasattr(failure.__cause__, "oracle"):
                traceback.print_exception(failure.__cause__)
            print(f"seed {plot.seed} failed: {failure.__cause__}")
            return 1
    known = ", but for the known fault " + ", ".join(outcome.known_faults)
    print(f"seed {plot.seed} passed" + known * bool(outcome.known_faults))
    return 0


def _run_many(pool, arguments, reach_directory):
    first, count, minutes = arguments.first, arguments.count, arguments.minutes
    seeds = itertools.count(first) if count is None else iter(range(first, first + count))
    limit_s = 60 * (minutes if minutes is not None else 1 if count is None else float("inf"))
    started = reported = time.monotonic()
    running, totals, kinds, known, excuses = set(), Counter(), Counter(), Counter(), Counter()
    tell = partial(_tell, arguments.sabotage, arguments.strict, reach_directory)
    flags = " --strict" * arguments.strict + f" --sabotage {arguments.sabotage}" * bool(
        arguments.sabotage
    )

    def report():
        print(
            f"from seed {first}, in {time.monotonic() - started:.0f} s: "
            f"stories {totals['stories']}, steps {totals['steps']}, failures {kinds.total()}",
            *(f"({kind}: {number})" for kind, number in kinds.most_common()),
            flush=True,
        )

    while True:
        if time.monotonic() - started < limit_s or not (running or totals):
            for seed in itertools.islice(seeds, 2 * arguments.jobs - len(running)):
                running.add(pool.submit(tell, seed))
        if not running:
            break
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for outcome, kind, text in (each.result() for each in done):
            totals.update(stories=1, steps=outcome.steps)
            known.update(outcome.known_faults)
            excuses.update(outcome.excuses)
            if kind:
                kinds[kind] += 1
                print(text + flags, flush=True)
        if time.monotonic() - reported > _REPORT_S:
            reported = time.monotonic()
            report()
    for title, counts in (("excuses", excuses), ("stories with known faults", known)):
        print(f"{title}:", ", ".join(f"{name} {n}" for name, n in counts.most_common()) or "none")
    report()
    return int(bool(kinds))


def _tell(name, is_strict, reach_directory, seed):
    """The outcome, and the kind and the text of the failure if there is one."""
    with small_volumes(), sabotage.applied(name), reach.measuring(reach_directory):
        try:
            return run(Plot.of(seed), is_strict=is_strict), None, ""
        except Failure as failure:
            return Outcome(0, (), Counter()), failure.kind, str(failure)


def _find_seeds(pool, names):
    recorded, missed = search.recorded_seeds(), 0
    for name, found in zip(names, pool.map(_find_seed, names), strict=True):
        print(f"{name}: " + ("seed {} ({})".format(*found) if found else "not found"), flush=True)
        missed += not found
        recorded |= {name: found[0]} if found else {}
    kept = {name: recorded[name] for name in (*sabotage.ALL, *known_faults.ALL) if name in recorded}
    search.SEEDS.write_text(json.dumps(kept, indent=2) + "\n")
    return int(bool(missed))


def _find_seed(name):
    with small_volumes():
        found = (search.catch if name in sabotage.ALL else search.show)(name, _SEEDS_TRIED)
    return found and (found.seed, found.kind)
