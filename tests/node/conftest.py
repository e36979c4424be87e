import pytest

from tests.node.stripes import label
from tests.support.memory import MemoryBackend
from tests.support.nodes import node_threads
from verify.node.routes import Node


class Rig:
    """Six nodes over memory. `inside[slot]` is what answers there, and a test may swap it."""

    def __init__(self, nodes, inside):
        self.nodes, self.inside = nodes, inside
        self.stores = label([MemoryBackend(f"memory{slot}") for slot in range(6)])
        self.backends = dict(enumerate(nodes.backends()))
        self.auditors = nodes.auditors()
        for slot in range(6):
            self.restart(slot)

    def restart(self, slot):
        self.inside[slot].__init__(self.stores[slot])

    def close(self):
        for backend in [*self.backends.values(), *self.auditors]:
            backend.close()


@pytest.fixture(scope="package")
def servers(tmp_path_factory):
    inside = [Node(MemoryBackend()) for _ in range(6)]
    with node_threads(tmp_path_factory.mktemp("nodes"), inside, lambda node: node) as nodes:
        yield nodes, inside


@pytest.fixture
def rig(servers):
    rig = Rig(*servers)
    yield rig
    rig.close()
