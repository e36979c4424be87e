"""Carrying this node's votes to one peer, and that peer's back, for as long as it takes."""

import logging
import threading
from collections.abc import Callable, Sequence
from itertools import islice

from backends.node.link import Link, Request
from backends.node.wire import Unauthorised
from backends.protocol import BackendError, Traffic
from verify.node.peers import MAX_VOTES, Peers, Topic, Votes

log = logging.getLogger(__name__)

# A peer that misses a topic asks for it when it needs it.
_MAX_WAITING = 4096
_TIMEOUT_S = 10.0
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0


class VoteSender:
    def __init__(
        self,
        peers: Peers,
        peer: int,
        votes_on: Callable[[Sequence[Topic]], Votes],
        hear: Callable[[int, Votes], None],
    ) -> None:
        self._peers, self._peer, self._votes_on, self._hear = peers, peer, votes_on, hear
        self._link = Link(peers.addresses[peer], Traffic())
        self._waiting: dict[Topic, None] = {}
        self._changed = threading.Condition()  # Guards `_waiting`.
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name="sender", daemon=True).start()

    def post(self, topic: Topic) -> None:
        with self._changed:
            self._waiting[topic] = None
            if len(self._waiting) > _MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._stopped.set()
            self._changed.notify()

    def _run(self) -> None:
        pause_s = 0.0
        while not self._stopped.wait(pause_s):
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._stopped.is_set())
                # The newest first: a put may be waiting for them.
                topics = list(islice(reversed(self._waiting), MAX_VOTES))
                for topic in topics:
                    del self._waiting[topic]
            try:
                if topics:
                    self._exchange(topics)
                pause_s = 0.0
            except BackendError as error:
                if not pause_s:
                    log.warning("a peer takes no votes: %s", error)
                pause_s = min(_LONGEST_PAUSE_S, 2 * pause_s or _FIRST_PAUSE_S)
                for topic in reversed(topics):
                    self.post(topic)
        self._link.close()

    def _exchange(self, topics: Sequence[Topic]) -> None:
        message = self._peers.seal(self._peer, self._votes_on(topics))
        reply = self._link.send(Request("POST", "/v1/votes", [message], timeout_s=_TIMEOUT_S), {})
        sender, votes = self._peers.open(reply.body)
        if sender != self._peer:
            raise Unauthorised(f"{self._peers.addresses[self._peer]} answers with another's key")
        self._hear(sender, votes)
