"""A storage node as a backend."""

import copy
import os
from collections.abc import Sequence
from typing import Protocol, TypeVar, runtime_checkable
from urllib.parse import urlencode

import msgspec

from backends.binding import require_label
from backends.hosts import host_domain
from backends.node import wire
from backends.node.address import TOKEN_VARIABLE, absolute, parse_address, read_token
from backends.node.failures import printable
from backends.node.link import TIMEOUT_S, Link, Reply, Request
from backends.protocol import (
    LABEL_PREFIX,
    Absent,
    Buffer,
    Denied,
    Entry,
    Piece,
    Space,
    StrewfsError,
    Traffic,
    is_object_name,
)

T = TypeVar("T")

_MAX_REPLY_BYTES = 32 << 20
# Fifty million objects. A node that lists more is making them up.
_MAX_PAGES = 1000
_SEARCH_S_PER_NAME = 2.0


@runtime_checkable
class Computing(Protocol):
    """What a backend that computes offers besides objects."""

    def compute(self, route: str, question: object, kind: type[T], timeout_s: float) -> T:
        """Post `question` to a route and check that the answer is a `kind`."""


class NodeBackend:
    computes = True

    def __init__(self, url: str, token_file: str = "") -> None:
        """`token_file` stands in for the environment's; one in the URL comes before both."""
        self._address = address = parse_address(url)
        self.url = url
        self.costly = address.costly
        self.traffic = Traffic()
        self._link = Link(address, self.traffic)
        self._token_file = address.token_file or absolute(
            token_file or os.environ.get(TOKEN_VARIABLE, "")
        )
        self._token = ""
        self._label_prefix = ""

    def bound_to(self, label_prefix: str) -> "NodeBackend":
        bound = copy.copy(self)
        bound._label_prefix = label_prefix
        return bound

    def prepare(self) -> list[str]:
        warnings = self._link.decode(self._send(Request("POST", "/v1/prepare")).body, list[str])
        return [f"node {self._address}: {printable(warning)}" for warning in warnings]

    def put(
        self, name: str, parts: Sequence[Buffer], *, replace: bool = False, proof: bytes = b""
    ) -> None:
        target = self._target(name) + ("?replace=1" if replace else "")
        views = [memoryview(part).cast("B") for part in parts if len(part)]
        if sum(map(len, views)) > wire.MAX_OBJECT_BYTES:
            raise wire.TooLarge(
                f"node {self._address} takes objects of up to {wire.MAX_OBJECT_BYTES >> 20} MiB, "
                f"and {name} is larger"
            )
        self._check_label_for_old_node(putting=name)
        self._send(Request("PUT", target, views), proof)

    def get(self, name: str, offset: int, length: int, *, fresh: bool = False) -> Piece:
        if offset < 0 or length < 0:
            raise wire.Refused(f"node {self._address}: a range of {name} cannot be negative")
        target = f"{self._target(name)}?offset={offset}&length={length}&fresh={fresh:d}"
        try:
            reply = self._send(Request("GET", target, (), min(length, wire.MAX_OBJECT_BYTES)))
        except Absent:
            self._check_label_for_old_node()
            raise
        try:
            object_bytes = int(reply.headers.get(wire.SIZE_HEADER, ""))
        except ValueError:
            raise self._link.nonsense() from None
        if object_bytes < 0 or len(reply.body) != max(0, min(length, object_bytes - offset)):
            raise self._link.nonsense()
        return Piece(reply.body, object_bytes)

    def delete(self, name: str) -> None:
        target = self._target(name)
        self._check_label_for_old_node()
        self._send(Request("DELETE", target))

    def discard_unfinished(self) -> None:
        self._check_label_for_old_node()
        self._send(Request("POST", "/v1/discard-unfinished"))

    def space(self) -> Space | None:
        found = self._link.decode(self._send(Request("GET", "/v1/space")).body, list[Space])
        return found[0] if found else None

    def compute(self, route: str, question: object, kind: type[T], timeout_s: float) -> T:
        body = msgspec.msgpack.encode(question)
        reply = self._send(Request("POST", f"/v1/{route}", [body], _MAX_REPLY_BYTES, timeout_s))
        return self._link.decode(reply.body, kind)

    def search(
        self, names: Sequence[str], pattern_bytes: int, signature: bytes
    ) -> list[wire.Candidates]:
        """For each fragment, the payload offsets at which the pattern may start.

        Windows that cross cells count; those that run on into another fragment do not.
        """
        found: list[wire.Candidates] = []
        for start in range(0, len(names), wire.MAX_SEARCHED):
            batch = [*names[start : start + wire.MAX_SEARCHED]]
            question = wire.Search(batch, pattern_bytes, signature)
            timeout_s = TIMEOUT_S + _SEARCH_S_PER_NAME * len(batch)
            found += self.compute("search", question, list[wire.Candidates], timeout_s)
            if len(found) != start + len(batch):
                raise self._link.nonsense()
        return found

    def list(self, prefix: str, after: str = "", limit: int | None = None) -> Sequence[Entry]:
        entries = self._list(prefix, after, limit, bound=True)
        self._check_label_for_old_node()
        return entries

    def failure_domain(self) -> str:
        return host_domain(self._address.host)

    def caching_hazard(self) -> str:
        """Every writer goes through the node, so all of them see the same caches."""
        return ""

    def close(self) -> None:
        self._link.close()

    def _check_label_for_old_node(self, putting: str = "") -> None:
        """The best that can be done where the node cannot check and act in one step."""
        if self._label_prefix and not self._link.node_checks_labels:
            names = [entry.name for entry in self._list(LABEL_PREFIX, "", None, bound=False)]
            require_label(str(self._address), self._label_prefix, names, putting)

    def _list(self, prefix: str, after: str, limit: int | None, bound: bool) -> Sequence[Entry]:
        entries: list[Entry] = []
        for _ in range(_MAX_PAGES):
            query = {"prefix": prefix, "after": after}
            if limit is not None:
                query["limit"] = str(limit - len(entries))
            request = Request("GET", f"/v1/objects?{urlencode(query)}", (), _MAX_REPLY_BYTES)
            reply = self._send(request, bound=bound)
            page = self._link.decode(reply.body, wire.Listing)
            for name, size_bytes in page.entries:
                if name <= after or not name.startswith(prefix) or not is_object_name(name):
                    raise self._link.nonsense()
                entries.append(Entry(name, size_bytes))
                after = name
            if not page.more or (limit is not None and len(entries) >= limit):
                return entries[:limit]
        raise self._link.nonsense()

    def _target(self, name: str) -> str:
        if not is_object_name(name):
            raise wire.Refused(f"node {self._address}: {name!r} is not an object's name")
        return f"/v1/objects/{name}"

    def _send(self, request: Request, proof: bytes = b"", bound: bool = True) -> Reply:
        headers = {"Authorization": f"Bearer {self._token or self._load_token()}"}
        if proof:
            headers[wire.PROOF_HEADER] = proof.hex()
        if bound and self._label_prefix:
            headers[wire.LABEL_HEADER] = self._label_prefix
        try:
            return self._link.send(request, headers)
        except wire.Unauthorised:
            self._token = ""  # The file may hold a newer one by the next request.
            raise

    def _load_token(self) -> str:
        if not self._token_file:
            raise Denied(
                f"node {self._address} needs a token; add ?token-file=PATH to its URL, "
                f"or set ${TOKEN_VARIABLE}"
            )
        try:
            self._token = token = read_token(self._token_file)
        except StrewfsError as error:
            raise Denied(f"node {self._address}: {error}") from None
        return token
