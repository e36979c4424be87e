"""What contrib/simulate does: many stories, one story again, or a seed for each sabotage."""

import argparse
import itertools
import json
import multiprocessing
import os
import time
import traceback
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from functools import partial

from tests.simulation import sabotage, search
from tests.simulation.disks import ROOT
from tests.simulation.plots import Plot
from tests.simulation.story import Failure, run
from tests.simulation.volumes import small_volumes

_REPORT_S = 60
_SEEDS_PER_SABOTAGE = 500


def main():
    parser = argparse.ArgumentParser(description="Run stories of the simulation.")
    add = parser.add_argument
    add("first", type=int, nargs="?", default=0, help="the first seed (default: 0)")
    add("count", type=int, nargs="?", help="how many seeds (default: as many as --minutes allows)")
    add("--minutes", type=float, help="start no story after this long (default: 1, without COUNT)")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)), help="default: one per core")
    add("--replay", type=int, metavar="SEED", help="tell this story step by step")
    add(
        "--shorten",
        action="store_true",
        help="with --replay: only the steps that its failure needs",
    )
    add("--sabotage", choices=sabotage.ALL, metavar="NAME", help="take this fix out first")
    add("--find-seeds", action="store_true", help="record anew a failing seed for each sabotage")
    arguments = parser.parse_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if arguments.shorten and arguments.replay is None:
        parser.error("--shorten goes with --replay SEED")
    if arguments.replay is not None:
        return _replay(arguments.replay, arguments.shorten, arguments.sabotage)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        if arguments.find_seeds:
            return _find_seeds(pool, [arguments.sabotage] if arguments.sabotage else sabotage.ALL)
        return _run_many(pool, arguments)


def _replay(seed, shorten, name):
    plot = Plot.of(seed)
    with small_volumes(), sabotage.applied(name):
        if shorten and search.failure_of(plot):
            plot = search.shorten(plot)
        try:
            run(plot, lambda text: print(text.replace(ROOT, "")))
        except Failure as failure:
            traceback.print_exception(failure.__cause__)
            return 1
    print(f"seed {seed} passed")
    return 0


def _run_many(pool, arguments):
    first, count, minutes = arguments.first, arguments.count, arguments.minutes
    seeds = itertools.count(first) if count is None else iter(range(first, first + count))
    limit_s = 60 * (minutes if minutes is not None else 1 if count is None else float("inf"))
    started = reported = time.monotonic()
    running, totals, kinds = set(), Counter(), Counter()

    def report():
        print(
            f"{totals['stories']} stories from seed {first}, {totals['steps']} steps, "
            f"{time.monotonic() - started:.0f} s: {kinds.total()} failures",
            *(f"({kind}: {number})" for kind, number in kinds.most_common()),
            flush=True,
        )

    while True:
        if time.monotonic() - started < limit_s:
            for seed in itertools.islice(seeds, 2 * arguments.jobs - len(running)):
                running.add(pool.submit(_tell, seed, arguments.sabotage))
        if not running:
            break
        done, running = wait(running, return_when=FIRST_COMPLETED)
        for steps, kind, text in (each.result() for each in done):
            totals.update(stories=1, steps=steps)
            if kind:
                kinds[kind] += 1
                print(
                    text + f" --sabotage {arguments.sabotage}" * bool(arguments.sabotage),
                    flush=True,
                )
        if time.monotonic() - reported > _REPORT_S:
            reported = time.monotonic()
            report()
    report()
    return int(bool(kinds))


def _tell(seed, name):
    with small_volumes(), sabotage.applied(name):
        failure = search.failure_of(plot := Plot.of(seed))
    return len(plot.steps), failure and failure.kind, str(failure).replace(ROOT, "")


def _find_seeds(pool, names):
    recorded, missed = sabotage.recorded_seeds(), 0
    for name, found in zip(names, pool.map(partial(_find_seed, recorded), names), strict=True):
        print(
            f"{name}: " + (f"seed {found[0]} ({found[1]})" if found else "not caught"), flush=True
        )
        missed += not found
        if found:
            recorded[name] = found[0]
            kept = {each: recorded[each] for each in sabotage.ALL if each in recorded}
            sabotage.SEEDS.write_text(json.dumps(kept, indent=2) + "\n")
    return int(bool(missed))


def _find_seed(recorded, name):
    with small_volumes():
        found = search.catch(name, recorded.get(name), _SEEDS_PER_SABOTAGE)
    return found and (found.seed, found.kind)
