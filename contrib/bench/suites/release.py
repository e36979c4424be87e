"""This checkout beside another one, which $STREWFS_BENCH_RELEASE names, on small files."""

import os
import sys
from pathlib import Path

from contrib.bench import machine
from contrib.bench.model import Bench, Suite, Target, Workload
from contrib.bench.systems.base import Missing
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import small

VARIABLE = "STREWFS_BENCH_RELEASE"


class Release(Strewfs):
    """The other checkout must have its C kernel built, or the comparison flatters this one."""

    def __init__(self, bench: Bench, folder: Path) -> None:
        checkout = Path(os.environ.get(VARIABLE) or os.devnull).absolute()
        if not any(checkout.glob("dispersal/algebra/_kernel*.so")):
            raise Missing(f"set {VARIABLE} to another checkout, in which contrib/setup has run")
        super().__init__(bench, folder)
        # Without a safe path, `python -m` would take the packages in the working directory.
        self.environment |= {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
        # The spelling that every release has. For a missing module, Python would take ours.
        self.launcher = [sys.executable, "-m", "fsmount"]

    def run(self, *arguments: object) -> str:
        return machine.run(*self.launcher, *arguments, env=self.environment)


class PlainTrio(Strewfs):
    def __init__(self, bench: Bench, folder: Path) -> None:
        super().__init__(bench, folder)
        self.environment["STREWFS_PLAIN_TRIO"] = "1"


SUITE = Suite(
    systems={"strewfs": Strewfs, "release": Release, "plain-trio": PlainTrio},
    workloads=[
        Workload("create", small.create),
        Workload("small-read", small.small_read),
        Workload("tree", small.tree),
    ],
    targets={
        row: [Target(0.9, "release")] for row in ("create", "small read", "source tree, in total")
    },
    runs=7,
)
