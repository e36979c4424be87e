"""strewfs on six buckets beside JuiceFS on one, all on one SeaweedFS, with and without delay."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from contrib.bench.model import Bench, Bound, Figure, Suite, Target, Workload
from contrib.bench.systems.base import System, require
from contrib.bench.systems.peers import JuiceFS
from contrib.bench.systems.relay import Relay
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk, small


def _server(bench: Bench) -> AbstractContextManager[Any]:
    from tests.support.s3 import S3Server

    require("weed")
    return S3Server(bench.folder, volume_mib=4096)


class Store:
    """One trial's buckets, behind its relay."""

    def __init__(self, system: System, delay_s: float, bucket_count: int) -> None:
        server = system.bench.shared(_server)
        self.relay = system.stack.enter_context(Relay(server.port, delay_s))
        system.environment |= server.environment()
        self.urls = [server.new_bucket(endpoint=self.relay.endpoint) for _ in range(bucket_count)]
        self.buckets = [urlsplit(url).netloc for url in self.urls]
        for bucket in self.buckets:
            # A bucket's first large object makes the server allocate a volume.
            server.client.put_object(Bucket=bucket, Key="warm", Body=bytes(1 << 20))
            system.stack.callback(server.client.delete_bucket, Bucket=bucket)


class StrewfsOnS3(Strewfs):
    def __init__(self, bench: Bench, folder: Path, delay_s: float) -> None:
        super().__init__(bench, folder)
        self._delay_s = delay_s

    def backends(self) -> list[str]:
        self.store = Store(self, self._delay_s, 6)
        return self.store.urls


class JuiceFSOnS3(JuiceFS):
    def __init__(self, bench: Bench, folder: Path, delay_s: float) -> None:
        super().__init__(bench, folder)
        self._delay_s = delay_s

    def storage(self) -> list[str]:
        self.store = Store(self, self._delay_s, 1)
        self.environment["ACCESS_KEY"] = self.environment["AWS_ACCESS_KEY_ID"]
        self.environment["SECRET_KEY"] = self.environment["AWS_SECRET_ACCESS_KEY"]
        bucket = f"{self.store.relay.endpoint}/{self.store.buckets[0]}"
        return ["--storage", "minio", "--bucket", bucket]


def puts(system: StrewfsOnS3) -> Iterator[Figure]:
    files = small.plan_files(system.path / "small", system.bench.count(10_000))
    before = system.store.relay.puts.value
    small.put_files(files)
    system.make_durable()
    yield Figure("copying 10,000 small files", system.store.relay.puts.value - before, "PUTs")


def _at_both_delays(factor: float) -> list[Target]:
    return [Target(factor, "juicefs"), Target(factor, "juicefs-30ms", system="strewfs-30ms")]


SUITE = Suite(
    systems={
        "strewfs": partial(StrewfsOnS3, delay_s=0),
        "juicefs": partial(JuiceFSOnS3, delay_s=0),
        "strewfs-30ms": partial(StrewfsOnS3, delay_s=0.03),
        "juicefs-30ms": partial(JuiceFSOnS3, delay_s=0.03),
    },
    workloads=[
        Workload("write", bulk.write),
        Workload("read", bulk.read),
        Workload("mixed", bulk.mixed, ["strewfs", "strewfs-30ms"]),
        Workload("create", small.create),
        Workload("puts", puts, ["strewfs", "strewfs-30ms"]),
    ],
    targets={
        "write": _at_both_delays(0.5),
        "read": _at_both_delays(0.7),
        "create": [Target(5, "juicefs-30ms", system="strewfs-30ms")],
        "copying 10,000 small files": [Bound(500), Bound(500, system="strewfs-30ms")],
        "peak resident": [Bound(512), Bound(512, system="strewfs-30ms")],
    },
)
