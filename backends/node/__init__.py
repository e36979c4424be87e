"""The client of a storage node. See docs/nodes.md for the routes."""

from backends.node.backend import Computing, NodeBackend
from backends.node.wire import Candidates, Refused

__all__ = ["Candidates", "Computing", "NodeBackend", "Refused"]
