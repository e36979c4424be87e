"""strewfs with its defaults beside the disk, GlusterFS, JuiceFS and pyfuse3's ceiling."""

from contrib.bench.model import Bound, Suite, Target, Workload
from contrib.bench.systems.base import System
from contrib.bench.systems.peers import Gluster, JuiceFS, Nothing
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk, manners, small

_OURS = ["strewfs"]
_REAL = ["ext4", "strewfs", "gluster", "juicefs"]

SUITE = Suite(
    systems={
        "ext4": System,
        "strewfs": Strewfs,
        "gluster": Gluster,
        "juicefs": JuiceFS,
        "nothing": Nothing,
    },
    workloads=[
        Workload("write", bulk.write),
        Workload("read", bulk.read),
        Workload("degraded", bulk.degraded, _OURS),
        Workload("random-read", bulk.random_read),
        Workload("create", small.create),
        Workload("small-read", small.small_read),
        Workload("fsync", small.fsync),
        Workload("rewrite", bulk.rewrite),
        Workload("tree", small.tree, _REAL),
        Workload("overwrite", bulk.overwrite),
        Workload("parallel", bulk.parallel),
        Workload("mixed", bulk.mixed, _OURS),
        Workload("latency", manners.latency, ["ext4", "strewfs", "juicefs"]),
        Workload("scrubber", manners.scrubber, _OURS),
        Workload("idle", manners.idle, _OURS),
        Workload("startup", manners.startup, _OURS),
    ],
    targets={
        "write": [
            Target(1.1, "juicefs", "goal"),
            Target(0.6, "ext4", "stretch"),  # 90% of what a 4+2 code leaves of one disk
        ],
        "read": [Target(1, "juicefs", "goal"), Target(1.5, "juicefs", "stretch")],
        "read, two backends gone, of healthy": [Bound(80, least=True)],
        "random read": [Target(1, "juicefs", "goal"), Target(2, "juicefs", "stretch")],
        "create": [Target(4, "juicefs", "goal"), Target(0.5, "nothing", "stretch")],
        "small read": [Target(6, "juicefs", "goal"), Target(0.8, "nothing", "stretch")],
        "fsync": [Target(1.3, "gluster", "goal"), Target(1, "juicefs", "stretch")],
        "rewrite, 1% changed": [Target(2, "juicefs", "goal"), Target(0.6, "nothing", "stretch")],
        "four writers": [Target(1, "juicefs", "goal"), Target(1.3, "juicefs", "stretch")],
        "four readers": [Target(1, "juicefs", "goal"), Target(1.3, "juicefs", "stretch")],
        "rewrite, bytes to backends": [Bound(2.5)],
        "source tree, in total": [Target(1.5, "juicefs", "goal"), Target(3, "juicefs", "stretch")],
        "stat during a copy, p99": [Bound(50)],
        "ls during a copy, p99": [Bound(50)],
        "scrubber's cost to reads": [Bound(5)],
        "scrubber's cost to writes": [Bound(5)],
        "idle, of one core": [Bound(1)],
        "strewfs --help": [Bound(0.3)],
        "strewfs status, mounted": [Bound(0.3)],
        "strewfs status, not mounted": [Bound(0.3)],
        "peak resident": [Bound(512)],
    },
)
