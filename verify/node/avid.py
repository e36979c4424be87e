"""AVID-FP's agreement on one stripe, with no I/O: figure 4.2 of Hendricks, Ganger and Reiter,
"Verifying Distributed Erasure-Coded Data".

A node that stores a fragment echoes the digest of the stripe's cross-checksum. Enough echoes,
or f + 1 readies, make it ready; 2f + 1 readies are agreement. A node says each thing once, so
its message is just all that it has said so far, and may be lost, repeated or overtaken.

Two things differ from the paper, because here the writer chooses the layout and the placement.
The quorum of echoes is n - f, which is the paper's k + f where n = k + 2f and does not depend
on the writer's word. And an echo names its fragment, so that n copies of one are no quorum.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import msgspec

from dispersal.base.layout import MAX_FRAGMENTS, Layout

Digest = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]


@dataclass(frozen=True, slots=True)
class Cluster:
    node_count: int
    faults: int

    def __post_init__(self) -> None:
        if not 0 <= 3 * self.faults < self.node_count:
            raise ValueError(f"{self.node_count} nodes cannot outvote {self.faults} faulty ones")

    def suits(self, layout: Layout) -> bool:
        """Every node gets a fragment, and the correct ones in any quorum can rebuild the rest."""
        most = self.node_count - 2 * self.faults
        return layout.width >= self.node_count and self.faults < layout.needed <= most


class Echo(msgspec.Struct, frozen=True, array_like=True):
    digest: Digest
    index: Annotated[int, msgspec.Meta(ge=0, lt=MAX_FRAGMENTS)]


class Vote(msgspec.Struct, frozen=True, array_like=True):
    echo: Echo | None = None
    ready: Digest | None = None


class Agreement:
    """One node's view. After each event, send `vote` to all others if it has changed."""

    def __init__(self, cluster: Cluster, me: int, agreed: bytes | None = None) -> None:
        self._cluster = cluster
        self._me = me
        self._echoes: dict[int, Echo] = {}
        self._readies: dict[int, bytes] = {} if agreed is None else {me: agreed}
        self.agreed = agreed

    @property
    def vote(self) -> Vote:
        return Vote(self._echoes.get(self._me), self._readies.get(self._me))

    def stored(self, echo: Echo) -> None:
        """This node durably holds a fragment that is consistent with the digest."""
        self.heard(self._me, Vote(echo))

    def heard(self, sender: int, vote: Vote) -> None:
        """Only a sender's first echo and first ready count."""
        if vote.echo is not None:
            self._echoes.setdefault(sender, vote.echo)
        if vote.ready is not None:
            self._readies.setdefault(sender, vote.ready)
        n, f = self._cluster.node_count, self._cluster.faults
        echoed = _reaching((echo.digest for echo in set(self._echoes.values())), n - f)
        if ready := echoed or _reaching(self._readies.values(), f + 1):
            self._readies.setdefault(self._me, ready)
        self.agreed = self.agreed or _reaching(self._readies.values(), 2 * f + 1)


def _reaching(digests: Iterable[bytes], quorum: int) -> bytes | None:
    return next((digest for digest, count in Counter(digests).items() if count >= quorum), None)
