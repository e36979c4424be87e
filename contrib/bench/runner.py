"""Runs a suite. Each trial gets a new, empty system, and is the only one mounted."""

import argparse
import shutil
import signal
import sys
import traceback
from collections.abc import Iterator

from contrib.bench import machine
from contrib.bench.model import MIB, Bench, Figure, Results, Suite, Workload
from contrib.bench.report import number
from contrib.bench.systems.base import Missing


def run(suite: Suite, bench: Bench, options: argparse.Namespace, results: Results) -> None:
    results.systems += [name for name in suite.systems if name in (options.systems or [name])]
    workloads = [each for each in suite.workloads if each.name in (options.only or [each.name])]
    usable, timeout_s = list(results.systems), options.timeout or suite.timeout_s
    bench.folder.mkdir(exist_ok=True)
    with bench.stack:
        for turn in range(options.runs or suite.runs):
            peaks: dict[str, int] = {}
            for workload in workloads:
                names = [name for name in usable if name in (workload.systems or [name])]
                # Whoever goes first meets a rested disk, so they take turns.
                first = turn % max(1, len(names))
                for name in names[first:] + names[:first]:
                    trial = f"{workload.name}-{name}-{turn + 1}"
                    try:
                        for figure in _trial(suite, bench, workload, name, trial, timeout_s, peaks):
                            results.add(name, figure)
                            value = f"{number(figure.value)} {figure.unit}"
                            print(f"{trial}: {figure.row}: {value}", file=sys.stderr)
                    except Missing as error:
                        usable.remove(name)
                        results.failures.append(f"{name} was left out: {error}")
                    except Exception as error:
                        traceback.print_exc()
                        results.failures.append(f"{trial} failed: {error}".splitlines()[0])
            for name, peak in peaks.items():
                results.add(name, Figure("peak resident", peak / MIB, "MiB"))


def _trial(
    suite: Suite,
    bench: Bench,
    workload: Workload,
    name: str,
    trial: str,
    timeout_s: int,
    peaks: dict[str, int],
) -> Iterator[Figure]:
    system = suite.systems[name](bench, bench.folder / trial)

    def give_up(*_: object) -> None:
        raise TimeoutError(f"it took over {timeout_s} s; see --timeout")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(timeout_s)
    try:
        # A call into a hung mount ignores signals, and returns only once its server is dead.
        with machine.deadline(timeout_s + 5, system.kill):
            system.create()
            system.mount()
            machine.flush_disk(system.folder)
            yield from workload.run(system)
            system.finish()
    except Exception:
        print(system.log_tail(), file=sys.stderr)
        raise
    finally:
        signal.alarm(0)
        system.close()
        shutil.rmtree(system.folder, ignore_errors=True)
    if system.peak_bytes:
        peaks[name] = max(peaks.get(name, 0), system.peak_bytes)
        print(f"{trial}: peak resident: {system.peak_bytes // MIB} MiB", file=sys.stderr)
