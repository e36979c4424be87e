"""A small read that one healthy backend can supply, done wholly on that backend's thread, or on
the caller's where the backend is flash.

`StripeReader.read` needs a second thread to watch over it, and for one page the hand-overs would
take longer than the disk. Here one patrol watches over all reads.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from backends.protocol import Backend
from dispersal.base.world import Runner, World, run_into
from dispersal.fragments.coder import Coder
from dispersal.members.member import Member
from dispersal.stripes.read import StripeReader, get_payload, patience_s

T = TypeVar("T")

_PATROL_S = 0.1


@dataclass(slots=True)
class ReadRequest(Generic[T]):
    """`accept` turns the plaintext into a result, or None if it is wrong. `long_way` gets the
    result by other means, and deals with whatever was at fault."""

    accept: Callable[[memoryview], T | None]
    long_way: Callable[[], T]
    result: Future[T]


class Shortcut:
    def __init__(self, reader: StripeReader, long_ways: Runner, world: World) -> None:
        self._reader = reader
        self._long_ways = long_ways
        self._world = world
        # Whoever takes a call out of here sees its request to an end.
        self._underway: dict[Future[Any], tuple[ReadRequest[Any], Member, float]] = {}
        self._lock = threading.Lock()
        self._patrolling = False
        self._patrols = world.runner("patrol", 1)

    def read_at_once(self, coder: Coder, offset: int, length: int) -> memoryview | None:
        """The plaintext, unchecked, if it takes no longer than handing over to a thread would."""
        if (source := self._reader.sole_source(coder, offset, length)) is None:
            return None
        (member, span), stripe = source, coder.stripe
        payload = member.get_at_once(
            stripe.name(span.column), stripe.payload_offset + span.start, length
        )
        return None if payload is None else coder.crypt(offset, [payload], length)

    def start(self, coder: Coder, offset: int, length: int, request: ReadRequest[T]) -> None:
        if (source := self._reader.sole_source(coder, offset, length)) is None:
            self.go_long_way(request)
            return
        member, span = source

        def fetch(backend: Backend) -> T | None:
            payload = get_payload(coder.stripe, span.column, span.start, span.end, backend)
            return request.accept(coder.crypt(offset, [payload], length))

        call = member.call(fetch, timed=True)
        due = self._world.monotonic() + patience_s(member, span)
        self._underway[call] = (request, member, due)
        call.add_done_callback(self._answered)
        with self._lock:
            if self._underway and not self._patrolling:
                self._patrolling = True
                self._patrols.submit(self._patrol)

    def go_long_way(self, request: ReadRequest[T]) -> None:
        self._long_ways.submit(partial(run_into, request.result, request.long_way))

    def close(self) -> None:
        self._patrols.close()

    def _answered(self, call: Future[Any]) -> None:
        if (entry := self._underway.pop(call, None)) is not None:
            if call.exception() is None and (result := call.result()) is not None:
                entry[0].result.set_result(result)
            else:
                self.go_long_way(entry[0])

    def _patrol(self) -> None:
        while True:
            self._world.sleep(_PATROL_S)
            for call, (request, member, due) in self._underway.copy().items():
                if due < self._world.monotonic() and self._underway.pop(call, None) is not None:
                    member.gave_up_on(call)
                    self.go_long_way(request)
            with self._lock:
                if not self._underway:
                    self._patrolling = False
                    return
