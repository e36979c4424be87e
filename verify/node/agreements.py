"""AVID-FP on a running node: an agreement for each recent stripe, fed by puts and by peers."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from backends.node.wire import Refused
from backends.protocol import Backend, BackendError, Buffer, Exists
from dispersal.fragments.crosscheck import has_cross_checksum
from verify.node import receipts
from verify.node.avid import Agreement, Cluster
from verify.node.peers import Peers, Topic, Votes
from verify.node.receipts import Holding, Receipt
from verify.node.vote_sender import VoteSender

# Long enough for a peer's disk to spin up.
AGREEMENT_WAIT_S = 30.0
# For each node that can raise one, so that a liar's flood pushes out only its own.
MAX_TOPICS = 2048
_INQUIRY_WAIT_S = 2.0
_REMINDER_S = 1.0
_DISK_LOCKS = 64


@dataclass(slots=True)
class _Case:
    agreement: Agreement
    # As on the backend.
    receipt: Receipt
    raised_by: int


class Agreements:
    """Memory is a cache: what is pushed out comes back from receipts and from the peers."""

    def __init__(self, backend: Backend, peers: Peers, cluster: Cluster) -> None:
        self._backend, self._peers, self._cluster = backend, peers, cluster
        self._cases: dict[Topic, _Case] = {}
        self._raised: list[dict[Topic, None]] = [{} for _ in range(cluster.node_count)]
        self._changed = threading.Condition()  # Guards the two above, and `_closed`.
        self._closed = False
        # Taken before `_changed`, around all that writes a stripe's fragment or receipt.
        self._disk_locks = [threading.Lock() for _ in range(_DISK_LOCKS)]
        self._senders = [
            VoteSender(peers, peer, self._votes_on, self._hear) for peer in peers.addresses
        ]

    def disperse(
        self, holding: Holding, store: Callable[[], None], replace: bool, lag_s: float = 0.0
    ) -> None:
        """Store a checked fragment and echo it. Unless it is a repair, wait for agreement.

        `lag_s` is how much later than ours the peers' fragments may arrive.
        """
        stripe, digest = holding.stripe, holding.echo.digest
        topic, name = Topic(stripe.id, stripe.is_commit), stripe.name(holding.index)
        self._require_suitable(holding)
        if replace and self._bound_to(topic) not in (None, digest):
            # We may have been told a lie at first, and have missed what the others agreed.
            self._await(topic, _INQUIRY_WAIT_S)
        with self._disk_lock(topic):
            if self._bound_to(topic) not in (None, digest):
                raise Exists(f"already stands for another stripe than that of {name}")
            store()
            self._save(topic, holding)
        self._announce(topic)
        if replace:
            return
        agreed = self._await(topic, AGREEMENT_WAIT_S + lag_s)
        if agreed is None:
            raise BackendError(
                f"stored {name}, but too few peers have echoed its stripe; bring more of them up"
            )
        self._save_outcome(topic)
        if agreed != digest:
            raise Exists(f"its peers agreed on another stripe than that of {name}")

    def receipt(self, topic: Topic) -> Receipt:
        """What a reader needs, after asking the peers if the outcome is not known here."""
        agreed = self._await(topic, _INQUIRY_WAIT_S)
        with self._changed:
            return Receipt(self._case(topic).receipt.holding, agreed)

    def forget(self, topic: Topic, store: Backend) -> None:
        """`store` is the node's backend, bound as the request to delete was."""
        with self._disk_lock(topic):
            receipts.discard(store, topic)
            with self._changed:
                if case := self._cases.pop(topic, None):
                    del self._raised[case.raised_by][topic]

    def exchange(self, message: Buffer) -> bytes:
        """Take a peer's votes, and answer with ours on the same stripes."""
        sender, votes = self._peers.open(message)
        self._hear(sender, votes)
        return self._peers.seal(sender, self._votes_on([topic for topic, _ in votes], sender))

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for sender in self._senders:
            sender.close()

    def _require_suitable(self, holding: Holding) -> None:
        layout, n, f = holding.stripe.layout, self._cluster.node_count, self._cluster.faults
        if not has_cross_checksum(layout):
            raise Refused(
                f"nodes cannot agree on stripes with secrecy {layout.secrecy}, which have no "
                "cross-checksum; start them without --peers"
            )
        if not self._cluster.suits(layout):
            raise Refused(
                f"{n} peers with {f} faulty need a fragment each and k from {f + 1} to "
                f"{n - 2 * f}, which {layout} does not give; change the layout or --faults"
            )

    def _hear(self, sender: int, votes: Votes) -> None:
        for topic, vote in votes:
            with self._changed:
                agreement = self._case(topic, sender).agreement
                before, was_agreed = agreement.vote, agreement.agreed
                agreement.heard(sender, vote)
                has_news, has_ended = agreement.vote != before, agreement.agreed != was_agreed
                if has_ended:
                    self._changed.notify_all()
            if has_news:
                self._announce(topic)
            if has_ended:
                self._save_outcome(topic)

    def _votes_on(self, topics: Sequence[Topic], raised_by: int = Peers.ME) -> Votes:
        with self._changed:
            return [(topic, self._case(topic, raised_by).agreement.vote) for topic in topics]

    def _announce(self, topic: Topic) -> None:
        for sender in self._senders:
            sender.post(topic)

    def _await(self, topic: Topic, wait_s: float) -> bytes | None:
        deadline = time.monotonic() + wait_s
        with self._changed:
            while not (agreed := self._case(topic).agreement.agreed):
                left_s = deadline - time.monotonic()
                if left_s <= 0 or self._closed:
                    break
                self._announce(topic)
                self._changed.wait_for(
                    lambda: self._case(topic).agreement.agreed or self._closed,
                    min(left_s, _REMINDER_S),
                )
        return agreed

    def _bound_to(self, topic: Topic) -> bytes | None:
        with self._changed:
            agreement = self._case(topic).agreement
            echo = agreement.vote.echo
            return agreement.agreed or (echo.digest if echo else None)

    def _save_outcome(self, topic: Topic) -> None:
        with self._disk_lock(topic):
            self._save(topic, None)

    def _save(self, topic: Topic, holding: Holding | None) -> None:
        """The echo is durable before anyone hears it, so no restart can bring a second one."""
        with self._changed:
            case = self._case(topic)
            receipt = Receipt(holding or case.receipt.holding, case.agreement.agreed)
            if receipt.holding is None or receipt == case.receipt:
                return
        receipts.save(self._backend, topic, receipt)
        with self._changed:
            case = self._case(topic)
            case.receipt = receipt
            case.agreement.stored(receipt.holding.echo)
            self._changed.notify_all()

    def _case(self, topic: Topic, raised_by: int = Peers.ME) -> _Case:
        case = self._cases.get(topic)
        if case is None:
            receipt = receipts.load(self._backend, topic)
            agreement = Agreement(self._cluster, Peers.ME, receipt.agreed)
            if receipt.holding is not None:
                agreement.stored(receipt.holding.echo)
            case = self._cases[topic] = _Case(agreement, receipt, raised_by)
        elif raised_by == Peers.ME:
            del self._raised[case.raised_by][topic]
            case.raised_by = raised_by
        raised = self._raised[case.raised_by]
        raised[topic] = None
        if len(raised) > MAX_TOPICS:
            oldest = next(iter(raised))
            del raised[oldest], self._cases[oldest]
        return case

    def _disk_lock(self, topic: Topic) -> threading.Lock:
        return self._disk_locks[topic.stripe_id % _DISK_LOCKS]
