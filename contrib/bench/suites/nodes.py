"""Six storage nodes on loopback, beside the directories that they serve."""

from collections.abc import Iterator

from contrib.bench import machine
from contrib.bench.model import Bound, Figure, Suite, Target, Workload
from contrib.bench.suites import checks
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk


class OverNodes(Strewfs):
    def backends(self) -> list[str]:
        from tests.support.nodes import node_processes

        nodes = node_processes(self.folder / "nodes", roots=self.directories)
        return self.stack.enter_context(nodes).urls


def answers(system: OverNodes) -> Iterator[Figure]:
    """The nodes share one disk, so they are set beside six `cat`s at once."""
    checks.fill(system, 2048)
    checks.probe(system, "signatures")  # The nodes load their code on first use.
    check = checks.probe(system, "challenge")
    rate = check.stored_bytes / 1e6 / check.seconds
    disk = machine.cat_rate([[directory] for directory in system.directories])
    yield Figure("answering a challenge", rate, "MB/s")
    yield Figure("cat of the same files", disk, "MB/s")
    yield Figure("answering, of cat", 100 * rate / disk, "%")
    yield Figure("traffic of the whole check", check.bytes_read / 1024, "KiB")


_HALF = [Target(0.5, "directories", system="nodes")]

SUITE = Suite(
    systems={"directories": Strewfs, "nodes": OverNodes},
    workloads=[
        Workload("write", bulk.write),
        Workload("read", bulk.read),
        Workload("answers", answers, ["nodes"]),
    ],
    targets={"write": _HALF, "read": _HALF, "answering, of cat": [Bound(80, True, system="nodes")]},
)
