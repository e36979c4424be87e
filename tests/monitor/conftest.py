import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from dispersal.assembly.volume import Volume
from tests.support.volumes import Cluster
from tests.verify.harm import filled
from verify.monitor import monitor
from verify.monitor.server import serving


@dataclass
class Served:
    cluster: Cluster
    volume: Volume
    monitor: monitor.Monitor
    port: int

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def get(self, path="", method="GET", **headers):
        request = urllib.request.Request(self.url + path, None, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=30) as answer:
            return answer.read().decode()

    def unplug(self, *slots):
        for slot in slots:
            self.cluster.backends[slot].offline = True
        self.volume.backend_set.probe(self.volume.backend_set.members)


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Gives a small volume on memory backends, and its server."""
    monkeypatch.setattr(monitor, "_KEEP_S", 0)
    with ExitStack() as stack:

        def start(name="photos", files=None, **options):
            cluster = filled(files=files, state=tmp_path)
            volume = stack.enter_context(cluster.open())
            watching = monitor.Monitor(volume, name, **options)
            port = stack.enter_context(serving(watching, "127.0.0.1", 0))
            return Served(cluster, volume, watching, port)

        yield start
