"""Measure strewfs beside its peers. Needs root and an idle machine; only ratios in one run count.

Everything runs in namespaces of its own: nothing can reach the network, and no mount or process
outlives the run. Tables go to standard output. Ctrl-C prints what has been measured so far.
"""

import argparse
import json
import os
import platform
import sys
from pathlib import Path

from contrib.bench import chart, report, runner, sandbox
from contrib.bench.model import Bench, Results
from contrib.bench.suites import (
    checks,
    filesystems,
    nodes,
    release,
    s3,
    scale,
    secrecy,
    seeking,
    terabytes,
)

SUITES = {
    "filesystems": filesystems.SUITE,
    "seeking": seeking.SUITE,
    "checks": checks.SUITE,
    "scale": scale.SUITE,
    "terabytes": terabytes.SUITE,
    "release": release.SUITE,
    "s3": s3.SUITE,
    "nodes": nodes.SUITE,
    "secrecy": secrecy.SUITE,
}


def parse() -> argparse.Namespace:
    listing = "".join(
        f"\n  {name}\n    workloads: {','.join(each.name for each in suite.workloads)}"
        f"\n    systems:   {','.join(suite.systems)}"
        for name, suite in SUITES.items()
    )
    parser = argparse.ArgumentParser(
        prog="contrib/benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog=f"suites:{listing}\n  primitives\n    the C kernel beside zfec, ISA-L and SHA-1\n\n"
        "example:\n  contrib/benchmark --only write,read --systems strewfs,juicefs --runs 5",
    )
    add, names = parser.add_argument, lambda text: text.split(",")
    add("suites", nargs="*", metavar="SUITE", help="or `all` [filesystems]")
    add("--runs", type=int, metavar="N", help="of each workload [3; `scale` and `terabytes`: 1]")
    add("--only", type=names, default=[], metavar="WORKLOAD,...")
    add("--systems", type=names, default=[], metavar="SYSTEM,...")
    add("--scale", type=float, default=1.0, metavar="F", help="multiplies sizes and counts [1]")
    add("--json", type=Path, metavar="FILE", help="write every sample here")
    add("--chart", type=Path, metavar="FILE.svg", help="draw the rows that have peers")
    add("-o", dest="mount_options", default="", metavar="OPTION,...", help="for strewfs mount")
    add("--profile", type=Path, metavar="DIR", help="py-spy's stacks of each strewfs mount")
    add("--directory", type=Path, default=Path("/var/tmp"), help="on the disk to use [/var/tmp]")
    add("--timeout", type=int, metavar="S", help="for one trial [300; for `scale`, 7200]")
    options = parser.parse_args()

    every = [*SUITES, "primitives"]
    if options.suites == ["all"]:
        has_release = "STREWFS_BENCH_RELEASE" in os.environ
        options.suites = [name for name in every if name != "release" or has_release]
    options.suites = options.suites or ["filesystems"]
    chosen = [SUITES[name] for name in options.suites if name in SUITES]
    for what, given, known in (
        ("suite", options.suites, every),
        ("workload", options.only, [each.name for suite in chosen for each in suite.workloads]),
        ("system", options.systems, [name for suite in chosen for name in suite.systems]),
    ):
        for name in set(given) - set(known):
            parser.error(f"no {what} {name!r}; choose from {', '.join(dict.fromkeys(known))}")
    if options.scale <= 0 or (options.runs is not None and options.runs < 1):
        parser.error("--scale and --runs must be positive")
    outputs = [path.parent for path in (options.json, options.chart) if path]
    for folder in filter(None, [*outputs, options.profile, options.directory]):
        if not folder.is_dir():
            parser.error(f"{folder} is not a directory")
    return options


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores, {(models or [platform.machine()])[0]}"


def publish(done: list[Results], options: argparse.Namespace) -> None:
    print(report.markdown(done[-1]), flush=True)
    if options.json:
        suites = {results.name: report.as_json(results) for results in done}
        whole = {"machine": machine(), "arguments": sys.argv[1:], "suites": suites}
        options.json.write_text(json.dumps(whole, indent=1) + "\n")
    if options.chart:
        options.chart.write_text(chart.svg(done, machine()))


def main() -> int:
    options = parse()
    scratch = sandbox.scratch()
    if scratch is None and options.suites != ["primitives"]:
        return sandbox.run_inside(options.directory)
    print(f"{machine()}; scale {options.scale:g}\n")
    done: list[Results] = []
    for name in options.suites:
        if name == "primitives":
            from contrib.bench import primitives

            primitives.main(["--quick"] if options.scale < 0.1 else [])
            continue
        done.append(Results(name, SUITES[name].targets))
        bench = Bench(scratch / name, options.scale, options.mount_options, options.profile)
        try:
            runner.run(SUITES[name], bench, options, done[-1])
        finally:
            publish(done, options)
    return int(any(results.failures for results in done))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
