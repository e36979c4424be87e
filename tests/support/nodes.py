"""Storage nodes on loopback: real processes, or servers inside the test's own process."""

import secrets
import selectors
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from backends.node import NodeBackend
from verify.node.access import Tokens
from verify.node.peers import make_key
from verify.node.routes import Node
from verify.node.server import Listener, Server

_REPOSITORY = Path(__file__).parents[2]
_START_S = 90
NODE_COMMAND = [sys.executable, "-c", "from strewfs._cli.node import node; node()"]


@dataclass
class Nodes:
    """Each list has one entry for each node. URLs name their token file."""

    addresses: list[str]
    token_file: Path
    audit_token_file: Path
    roots: list[Path]
    processes: list[subprocess.Popen]

    @property
    def urls(self):
        return [f"{address}?token-file={self.token_file}" for address in self.addresses]

    @property
    def audit_urls(self):
        return [f"{address}?token-file={self.audit_token_file}" for address in self.addresses]

    def backends(self):
        return [NodeBackend(url) for url in self.urls]

    def auditors(self):
        return [NodeBackend(url) for url in self.audit_urls]

    def kill(self, number):
        self.processes[number].kill()
        self.processes[number].wait()

    def restart(self, number):
        """On the same port and directory."""
        self.kill(number)
        old = self.processes[number]
        old.stdout.close()
        listen = self.addresses[number].partition("://")[2]
        self.processes[number] = _spawn([*old.args, "--listen", listen])
        _await_address(self.processes[number])


@contextmanager
def node_processes(base, count=6, *, peers=False, options=(), roots=None):
    """`count` nodes over `roots`, by default new directories under `base`; none has a label."""
    base = Path(base)
    roots = [Path(root) for root in roots or (base / f"node{n}" for n in range(count))]
    nodes = Nodes([], *_token_files(base), roots, [])
    common = ["--token-file", nodes.token_file, "--audit-token-file", nodes.audit_token_file]
    ports = free_ports(len(roots)) if peers else [0] * len(roots)
    keys = [base / f"peer{number}.key" for number in range(len(roots))]
    if peers:
        pairs = zip(ports, keys, strict=True)
        common += ["--peers", ",".join(f"node://127.0.0.1:{p}?key={make_key(k)}" for p, k in pairs)]
    try:
        for root, port, key in zip(roots, ports, keys, strict=True):
            root.mkdir(exist_ok=True)
            own = ["--listen", f"127.0.0.1:{port}", *(["--peer-key-file", key] if peers else [])]
            nodes.processes.append(_spawn([*NODE_COMMAND, root, *common, *own, *options]))
        nodes.addresses += map(_await_address, nodes.processes)
        yield nodes
    finally:
        for process in nodes.processes:
            process.terminate()
        for process in nodes.processes:
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            process.stdout.close()


@pytest.fixture
def six_nodes(tmp_path):
    with node_processes(tmp_path / "nodes") as nodes:
        yield nodes


@contextmanager
def node_threads(base, stores, make_node=Node, **listener):
    """A node in this process for each of `stores`, which a test can go on changing."""
    nodes = Nodes([], *_token_files(Path(base)), [], [])
    tokens = Tokens(nodes.token_file.read_text(), nodes.audit_token_file.read_text())
    servers = []
    try:
        for store in stores:
            servers.append(Server(make_node(store), tokens, Listener("127.0.0.1", 0, **listener)))
        nodes.addresses += [str(server.address) for server in servers]
        yield nodes
    finally:
        with ThreadPoolExecutor(len(stores)) as pool:
            list(pool.map(Server.stop, servers))


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _token_files(base):
    base.mkdir(parents=True, exist_ok=True)
    files = base / "token", base / "audit-token"
    for file in files:
        if not file.exists():
            file.write_text(secrets.token_hex(16))
    return files


def _spawn(command):
    return subprocess.Popen(command, cwd=_REPOSITORY, stdout=subprocess.PIPE, text=True)


def _await_address(process):
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        line = process.stdout.readline() if selector.select(_START_S) else ""
    assert line.startswith("serving "), f"the node did not start (exit code {process.poll()})"
    return line.split()[-1]
