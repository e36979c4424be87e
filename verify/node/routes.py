"""What a node does for each request, and who may ask for it. HTTP itself is in `server`."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import msgspec

from backends.node import wire
from backends.protocol import Backend, Buffer, Unreachable, Unreadable, is_object_name
from dispersal.fragments.fragment import parse_name
from verify.challenge.answering import answer
from verify.challenge.messages import Question
from verify.node.access import Role
from verify.node.agreements import Agreements
from verify.node.arrival import check_arrival
from verify.node.budget import LEDGER_PREFIX, Budget
from verify.node.describe import describe
from verify.node.peers import Topic
from verify.node.receipts import RECEIPT_PREFIX, Holding
from verify.node.scan import scan_fragment

T = TypeVar("T")

OBJECT_PATH = "/v1/objects/"


@dataclass(frozen=True, slots=True)
class Call:
    role: Role
    # The object's, on the routes that have one.
    name: str
    query: Mapping[str, str]
    body: memoryview
    proof: bytes
    # Of the label that the call is bound to; empty if it is not.
    label_prefix: str = ""
    # How long the body took to come in.
    arrival_s: float = 0.0

    def decode(self, kind: type[T]) -> T:
        try:
            return msgspec.msgpack.decode(self.body, type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise wire.Refused(f"the request is malformed or past a limit: {error}") from None

    def number(self, key: str) -> int:
        text = self.query.get(key, "0")
        if not (text.isascii() and text.isdigit() and len(text) <= 20):
            raise wire.Refused(f"{key} must be a number that is not negative")
        return int(text)


@dataclass(frozen=True, slots=True)
class Result:
    body: Buffer = b""
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, value: object) -> "Result":
        return cls(msgspec.msgpack.encode(value))


class Node:
    def __init__(self, backend: Backend, agreements: Agreements | None = None) -> None:
        self._backend = backend
        self._agreements = agreements
        self._budget = Budget(backend)
        self._stopping = threading.Event()

    def stop(self) -> None:
        """Call off long requests, so that only puts and gets are left to finish."""
        self._stopping.set()
        if self._agreements is not None:
            self._agreements.close()

    def get(self, call: Call) -> Result:
        offset, length = (
            call.number("offset"),
            min(call.number("length"), wire.MAX_OBJECT_BYTES + 1),
        )
        piece = self._store(call).get(_name(call), offset, length, fresh=bool(call.number("fresh")))
        if len(piece.data) > wire.MAX_OBJECT_BYTES:
            raise Unreadable(f"{call.name} is too large to be read in one request")
        return Result(piece.data, {wire.SIZE_HEADER: str(piece.object_bytes)})

    def put(self, call: Call) -> Result:
        name, replace = _name(call), bool(call.number("replace"))
        store = partial(self._store(call).put, name, [call.body], replace=replace, proof=call.proof)
        header = check_arrival(name, call.body, call.proof) if parse_name(name) else None
        if header is not None and self._agreements is not None:
            holding = Holding(header.stripe, header.index, call.proof)
            self._agreements.disperse(holding, store, replace, wire.PEER_LAG * call.arrival_s)
        else:
            store()
        return Result()

    def delete(self, call: Call) -> Result:
        # The receipt goes first: a fragment left by a crash is deleted again, a receipt never.
        if self._agreements is not None and (parsed := parse_name(_name(call))):
            self._agreements.forget(Topic(parsed.stripe_id, parsed.is_commit), self._store(call))
        self._store(call).delete(_name(call))
        return Result()

    def listing(self, call: Call) -> Result:
        prefix = call.query.get("prefix", "")
        if prefix and not (prefix.endswith("/") and is_object_name(prefix + "0")):
            raise wire.Refused(f"{prefix!r} is not a folder of objects")
        limit = wire.MAX_LISTED
        if "limit" in call.query:
            limit = min(limit, call.number("limit"))
        entries: list[tuple[str, int]] = []
        after = call.query.get("after", "")
        # One past the limit shows whether there are more.
        while len(entries) <= limit:
            found = self._store(call).list(prefix, after, limit + 1)
            entries += [(each.name, each.size_bytes) for each in found if not _is_own(each.name)]
            if len(found) <= limit:
                break
            after = found[-1].name
        return Result.of(wire.Listing(entries[:limit], len(entries) > limit))

    def space(self, call: Call) -> Result:
        found = self._backend.space()
        return Result.of([found] if found else [])

    def prepare(self, call: Call) -> Result:
        return Result.of(self._backend.prepare())

    def discard_unfinished(self, call: Call) -> Result:
        self._store(call).discard_unfinished()
        return Result()

    def challenge(self, call: Call) -> Result:
        question = call.decode(Question)
        if call.role is Role.OWNER:
            return Result.of(answer(self._store(call), question, self._stopping))
        if question.with_shares:
            raise wire.Forbidden("the audit token is told nothing of key shares")
        withhold = partial(self._budget.withhold, question.stride)
        return Result.of(answer(self._store(call), question, self._stopping, withhold))

    def describe(self, call: Call) -> Result:
        return Result.of(describe(self._backend, self._budget, call.decode(str)))

    def search(self, call: Call) -> Result:
        asked, found = call.decode(wire.Search), []
        if not all(map(parse_name, asked.names)):
            raise wire.Refused("only fragments can be searched")
        for name in asked.names:
            if self._stopping.is_set():
                raise Unreachable("the node is stopping")
            found.append(scan_fragment(self._backend, name, asked.pattern_bytes, asked.signature))
        return Result.of(found)

    def receipt(self, call: Call) -> Result:
        if self._agreements is None:
            raise wire.Refused("agrees on nothing, as it was started without --peers")
        return Result.of(self._agreements.receipt(call.decode(Topic)))

    def votes(self, call: Call) -> Result:
        if self._agreements is None:
            raise wire.Unauthorised("has no peers; start it with --peers")
        return Result(self._agreements.exchange(call.body))

    def _store(self, call: Call) -> Backend:
        return self._backend.bound_to(call.label_prefix) if call.label_prefix else self._backend


@dataclass(frozen=True, slots=True)
class Route:
    handle: Callable[[Node, Call], Result]
    roles: tuple[Role, ...] = (Role.OWNER,)
    # Reads many fragments, so few may run at once.
    is_sweep: bool = False
    max_body_bytes: int = wire.MAX_REQUEST_BYTES


ROUTES = {
    ("GET", OBJECT_PATH): Route(Node.get),
    ("PUT", OBJECT_PATH): Route(Node.put, max_body_bytes=wire.MAX_OBJECT_BYTES),
    ("DELETE", OBJECT_PATH): Route(Node.delete),
    ("GET", "/v1/objects"): Route(Node.listing),
    ("GET", "/v1/space"): Route(Node.space),
    ("POST", "/v1/prepare"): Route(Node.prepare),
    ("POST", "/v1/discard-unfinished"): Route(Node.discard_unfinished),
    ("POST", "/v1/challenge"): Route(Node.challenge, (Role.OWNER, Role.AUDITOR), is_sweep=True),
    ("POST", "/v1/describe"): Route(Node.describe, (Role.OWNER, Role.AUDITOR), is_sweep=True),
    ("POST", "/v1/search"): Route(Node.search, is_sweep=True),
    ("POST", "/v1/receipt"): Route(Node.receipt),
    ("POST", "/v1/votes"): Route(Node.votes, (Role.PEER,)),
}


def _is_own(name: str) -> bool:
    return name.startswith((LEDGER_PREFIX, RECEIPT_PREFIX))


def _name(call: Call) -> str:
    if not is_object_name(call.name) or _is_own(call.name):
        raise wire.Refused(f"{call.name[:100]!r} is not the name of a volume's object")
    return call.name
