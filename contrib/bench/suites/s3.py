"""strewfs on six buckets beside JuiceFS on one, all on one SeaweedFS, with and without delay."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from contrib.bench.machine import timed
from contrib.bench.model import Bench, Bound, Figure, Suite, Target, Workload
from contrib.bench.systems.base import System, require
from contrib.bench.systems.peers import JuiceFS
from contrib.bench.systems.relay import Relay
from contrib.bench.systems.strewfs import Strewfs
from contrib.bench.workloads import bulk, small

_GIB_MIB = 1024
_LIMIT = 32 << 20
_STORE_LEVEL = "downloaded by verify --level store"
_UPLOAD_LIMIT = "off an upload limit of 32 MiB/s"
_DOWNLOAD_LIMIT = "off a download limit of 32 MiB/s"
_WARM_CACHE = "downloaded with a warm disk cache"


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


def _traffic(system: StrewfsOnS3, key: str) -> int:
    status = json.loads(system.run("status", system.file, "--json"))
    return sum(backend[key] for backend in status["backends"])


def _remount(system: StrewfsOnS3, options: str) -> None:
    system.options = f"{system.bench.mount_options},noscrub,{options}"
    system.go_cold()


def store_level(system: StrewfsOnS3) -> Iterator[Figure]:
    _, data = bulk.large_file(system, _GIB_MIB)
    system.unmount()
    report = json.loads(system.run("verify", system.file, "--level", "store", "--json"))
    if report["coverage"] < 0.999:
        raise RuntimeError(f"the check covered only {report['coverage']:.1%}")
    yield Figure(_STORE_LEVEL, 100 * report["bytes_read"] / len(data), "%")


def limits(system: StrewfsOnS3) -> Iterator[Figure]:
    _remount(system, f"upload={_LIMIT}")
    path, data = system.path / "large", bulk.fresh(system.bench.size(_GIB_MIB))
    before = _traffic(system, "bytes_written")
    seconds = timed(bulk.save, path, data)
    rate = (_traffic(system, "bytes_written") - before) / seconds
    yield Figure(_UPLOAD_LIMIT, 100 * abs(rate / _LIMIT - 1), "%")
    _remount(system, f"download={_LIMIT}")
    before = _traffic(system, "bytes_read")
    seconds = timed(bulk.load, path)
    downloaded = _traffic(system, "bytes_read") - before
    yield Figure(_DOWNLOAD_LIMIT, 100 * abs(downloaded / seconds / _LIMIT - 1), "%")
    yield Figure("downloaded under the limit", 100 * downloaded / len(data), "%")


def disk_cache(system: StrewfsOnS3) -> Iterator[Figure]:
    path, data = bulk.large_file(system, _GIB_MIB)
    for _ in ("fills the cache", "reads from it"):
        _remount(system, "disk_cache=2G")
        bulk.confirm(system, path, data)
    yield Figure(_WARM_CACHE, 100 * _traffic(system, "bytes_read") / len(data), "%")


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
        Workload("store-level", store_level, ["strewfs"]),
        Workload("limits", limits, ["strewfs"]),
        Workload("disk-cache", disk_cache, ["strewfs"]),
    ],
    targets={
        _STORE_LEVEL: [Bound(0.5)],
        _UPLOAD_LIMIT: [Bound(10)],
        _DOWNLOAD_LIMIT: [Bound(10)],
        _WARM_CACHE: [Bound(1)],
        "write": _at_both_delays(0.5),
        "read": _at_both_delays(0.9),
        "create": [Target(5, "juicefs-30ms", system="strewfs-30ms")],
        "copying 10,000 small files": [Bound(500), Bound(500, system="strewfs-30ms")],
        "peak resident": [Bound(512), Bound(512, system="strewfs-30ms")],
    },
)
