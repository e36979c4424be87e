"""What each kind of secrecy costs, beside none."""

from functools import partial

from contrib.bench.model import Suite, Target, Workload
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk

_TARGETS = [Target(0.8, "none", system=mode) for mode in ("keyless", "key")]

SUITE = Suite(
    systems={
        mode: partial(Strewfs, create_options=["--secrecy", mode])
        for mode in ("none", "keyless", "key", "perfect")
    },
    workloads=[Workload("write", bulk.write), Workload("read", bulk.read)],
    targets={"write": _TARGETS, "read": _TARGETS},
)
