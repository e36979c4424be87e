"""A third party's check of nodes, with no volume file, no keys and a token that cannot read."""

from collections import Counter
from collections.abc import Callable, Sequence
from statistics import median_low

from backends.node import Computing
from backends.protocol import Backend, BackendError, StrewfsError
from dispersal.base.world import World
from dispersal.fragments.fragment import Stripe
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.challenge import census
from verify.challenge.allowance import allowed_answers
from verify.challenge.census import Inventory, Look
from verify.challenge.messages import Described
from verify.challenge.rounds import Inquiry, Subject, Suspicion
from verify.fragments.fault import Fault
from verify.report import AuditReport, Finding, Uncovered

_MAX_LOOKS = 4
# Each request has a time-out of its own, and a large node takes many.
_INVENTORY_S = 24 * 3600.0
# Below this, a few audits that missed some nodes explain any difference between budgets.
_TELLING_ALLOWANCE = 32

TOO_SMALL = "too small to answer for without spelling it out"
USED_UP = "the audit token has used up its answers"
UNSETTLED = "absent from a stripe that may be in flight, a crash's leftover or being cleaned"
UNVOUCHED = "too few nodes vouch for its stripe: a leftover, or lost"
UNCOMPARED = "too few fragments of its stripe answered to compare them"
NOT_ASKED = "on a backend that was not given, or did not answer"


def audit(
    nodes: Sequence[Backend], random: Callable[[int], bytes], pause: Callable[[], None]
) -> AuditReport:
    """`pause` gives writes and deletes in flight time to end; it is called only on a doubt.

    The nodes' connections are closed at the end.
    """
    members = [Member(node.url, node, World()) for node in nodes]
    try:
        return _Audit(members, pause).run(random)
    finally:
        for member in members:
            member.close()


class _Audit:
    def __init__(self, nodes: Sequence[Member], pause: Callable[[], None]) -> None:
        self._given = nodes
        self._pause = pause
        self._nodes: dict[int, Member] = {}
        self._damaged: list[Finding] = []
        self._uncovered: Counter[tuple[str, str]] = Counter()
        # Fragments that were not there, which proves nothing until a later look.
        self._gaps: list[tuple[Stripe, int]] = []

    def run(self, random: Callable[[int], bytes]) -> AuditReport:
        volume, look = self._find_slots()
        stripes = census.vouched(look, volume)
        if any(stripe.layout.secrecy == "key" for stripe in stripes):
            raise StrewfsError(
                "a volume with --secrecy key cannot be audited by a third party, as its code is "
                "secret; the key's holder can run: strewfs verify --level challenge"
            )
        if not stripes:
            raise StrewfsError(
                "the nodes that answered do not vouch for any stripe; give all the volume's nodes"
                + "".join(f"; {each.backend} {each.problem}" for each in self._damaged[:1])
            )
        self._note_strays(stripes, look)
        inquiry = Inquiry(BatchRequests(), self._nodes, random, with_shares=False)
        inquiry.run([self._subject(stripe, look) for stripe in stripes])
        by_id = {(stripe.id, stripe.is_commit): stripe for stripe in stripes}
        for suspicion in inquiry.suspicions:
            self._note(by_id[suspicion.stripe_id, suspicion.is_commit], suspicion, look)
        self._judge_gaps(look, census.settled(stripes))
        right = inquiry.confirmed.items()
        payload_bytes = sum(stripe.payload_bytes * stripe.layout.width for stripe in stripes)
        return AuditReport(
            "challenge",
            stored_bytes=sum(stripe.stored_bytes for stripe in stripes),
            bytes_read=sum(node.backend.traffic.bytes_read for node in self._given if node.backend),
            coverage=sum(stripe.payload_bytes * len(its) for stripe, its in right) / payload_bytes,
            damaged=tuple(dict.fromkeys(self._damaged)),
            stripes=len(stripes),
            uncovered=tuple(Uncovered(*key, n) for key, n in sorted(self._uncovered.items())),
        )

    def _find_slots(self) -> tuple[bytes, Look]:
        """The volume that most nodes name, and the node in each of its slots."""
        found, errors = _inventories(self._given)
        self._damaged += [Finding(n.url, "", f"cannot be asked: {e}") for n, e in errors.items()]
        volumes = Counter(each.volume for each in found.values() if each.volume)
        if not volumes:
            cause = next(iter(errors.values()), "none of them holds a volume's label")
            raise StrewfsError(f"no node can be audited: {cause}")
        volume = volumes.most_common(1)[0][0]
        look: dict[int, Inventory] = {}
        for node, each in found.items():
            if each.volume != volume:
                self._damaged.append(Finding(node.url, "", "holds no label of this volume"))
            elif each.slot in look:
                pair = (node.url, self._nodes[each.slot].url)
                self._damaged += [
                    Finding(one, "", f"claims the same slot as {other}; one of them is wrong")
                    for one, other in (pair, pair[::-1])
                ]
            else:
                look[each.slot], self._nodes[each.slot] = each, node
        return volume, look

    def _note_strays(self, stripes: Sequence[Stripe], look: Look) -> None:
        placed = {(slot, each.name(i)) for each in stripes for i, slot in enumerate(each.placement)}
        used_slots = {slot for slot, _ in placed}
        for slot, inventory in look.items():
            url = self._nodes[slot].url
            if slot not in used_slots:
                self._damaged.append(Finding(url, "", "claims a slot that no stripe uses"))
            if strays := sum((slot, name) not in placed for name in inventory.fragments):
                self._uncovered[url, UNVOUCHED] += strays

    def _subject(self, stripe: Stripe, look: Look) -> Subject:
        held, indices = census.holders(stripe, look), set()
        for index, slot in enumerate(stripe.placement):
            if slot not in look:
                self._uncovered[f"slot {slot}", NOT_ASKED] += 1
            elif index not in held:
                self._gaps.append((stripe, index))
            elif held[index].stripe is None or held[index].answers_left > 0:
                indices.add(index)
            else:
                self._withheld(stripe, index, held)
        if not stripe.layout.code().redundancy(indices):
            for index in indices:
                self._uncovered[self._url(stripe, index), UNCOMPARED] += 1
        return Subject(stripe, None, frozenset(indices))

    def _withheld(self, stripe: Stripe, index: int, held: dict[int, Described]) -> None:
        """An empty budget is the excuse that a node without the data would give."""
        allowed = allowed_answers(stripe.payload_bytes)
        others = [each.answers_left for at, each in held.items() if at != index] or [0]
        if allowed >= _TELLING_ALLOWANCE and median_low(others) > allowed // 2:
            self._blame(stripe, index, "is withheld, though the other nodes have answers to spare")
        else:
            self._uncovered[self._url(stripe, index), USED_UP if allowed else TOO_SMALL] += 1

    def _note(self, stripe: Stripe, suspicion: Suspicion, look: Look) -> None:
        if suspicion.indices is None:
            self._damaged.append(Finding("", stripe.name(0)[:-2] + "*", suspicion.problem))
        for index in sorted(suspicion.indices or ()):
            if suspicion.fault == Fault.WITHHELD:
                self._withheld(stripe, index, census.holders(stripe, look))
            elif suspicion.fault == Fault.MISSING:
                self._gaps.append((stripe, index))
            elif not suspicion.answered:
                self._damaged.append(Finding(self._url(stripe, index), "", suspicion.problem))
            else:
                self._blame(stripe, index, suspicion.problem)

    def _judge_gaps(self, first: Look, settled: set[Stripe]) -> None:
        """Blame the gaps that last."""
        last, cleaning = self._look_until_quiet(first) if self._gaps else (first, set())
        for stripe, index in self._gaps:
            before, now = census.holders(stripe, first), census.holders(stripe, last)
            slot = stripe.placement[index]
            if index in before and index in now:
                self._blame(stripe, index, "is listed, and missing when challenged")
            elif (
                stripe in settled
                and index not in now
                and before.keys() - {index} <= now.keys()
                and not cleaning - {slot}
            ):
                present = stripe.name(index) in last[slot].fragments
                self._blame(stripe, index, "is not its stripe's" if present else "is missing")
            else:
                self._uncovered[self._url(stripe, index), UNSETTLED] += 1

    def _look_until_quiet(self, look: Look) -> tuple[Look, set[int]]:
        """The last look, and the slots from which fragments were still vanishing."""
        shrunk: set[int] = set()
        for _ in range(_MAX_LOOKS):
            self._pause()
            found, _errors = _inventories(list(self._nodes.values()))
            # Falling silent does not clear a node, nor anyone else.
            new = {slot: found.get(node, look[slot]) for slot, node in self._nodes.items()}
            shrunk = {s for s in new if look[s].fragments.keys() - new[s].fragments.keys()}
            look = new
            if not shrunk:
                break
        return look, shrunk

    def _blame(self, stripe: Stripe, index: int, problem: str) -> None:
        self._damaged.append(Finding(self._url(stripe, index), stripe.name(index), problem))

    def _url(self, stripe: Stripe, index: int) -> str:
        return self._nodes[stripe.placement[index]].url


def _inventories(
    nodes: Sequence[Member],
) -> tuple[dict[Member, Inventory], dict[Member, BackendError]]:
    calls = [(node, _take_inventory) for node in nodes]
    results = BatchRequests().read(calls, dict.fromkeys(nodes, _INVENTORY_S))
    heard = dict(zip(nodes, results, strict=True))
    found = {node: each for node, each in heard.items() if isinstance(each, Inventory)}
    return found, {node: each for node, each in heard.items() if isinstance(each, BackendError)}


def _take_inventory(node: Backend) -> Inventory:
    assert isinstance(node, Computing)
    return census.take_inventory(node)
