"""From a challenge over some stripes to a verdict on each."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from backends.protocol import Buffer
from verify.batch_requests import BatchRequests, computes
from verify.challenge import rounds
from verify.challenge.asking import NodeTooOld
from verify.challenge.messages import Stride
from verify.challenge.rounds import Inquiry, Suspicion
from verify.fragments.fault import Fault
from verify.stripes.subject import Subject
from verify.stripes.verdict import Doubt, Verdict


def challenge(
    requests: BatchRequests,
    subjects: Sequence[Subject],
    random: Callable[[int], bytes],
    rows: range | None = None,
) -> list[Verdict]:
    """Over every byte, or over `rows`, which raises NodeTooOld if a node cannot answer for them."""
    members = {member.slot: member for each in subjects for member in each.holders.values()}
    stride = None if rows is None else Stride.over(rows)
    inquiry = Inquiry(requests, members, random, with_shares=True, stride=stride)
    inquiry.run(
        rounds.Subject(each.stripe, each.coder, frozenset(each.holders)) for each in subjects
    )
    raised: dict[int, list[Suspicion]] = defaultdict(list)
    for suspicion in inquiry.suspicions:
        if isinstance(suspicion.error, NodeTooOld):
            raise suspicion.error
        raised[suspicion.stripe_id].append(suspicion)
    return [
        _verdict(each, raised[each.stripe.id], inquiry.confirmed.get(each.stripe), rows)
        for each in subjects
    ]


def _verdict(
    subject: Subject,
    suspicions: Sequence[Suspicion],
    confirmed: frozenset[int] | None,
    rows: range | None,
) -> Verdict:
    stripe, doubt = subject.stripe, None
    faults, away = dict[int, Fault](), dict(subject.away)
    accused, wrong = set[int](), set[int | None]()
    answers: dict[int, Callable[[Buffer], bool]] = {}
    for suspicion in suspicions:
        indices, fault = suspicion.indices or frozenset(), suspicion.fault
        if suspicion.is_past:
            wrong.update(indices or [None])
        elif fault == Fault.UNANSWERED or fault.is_excuse:
            away.update(dict.fromkeys(indices, fault))
        elif fault.may_be_declared:
            faults.update(dict.fromkeys(indices, fault))
        else:
            doubt = Doubt.BY_CHALLENGE
            accused |= indices
            answers.update(suspicion.answers)
            if fault == Fault.WRONG_HEADER:
                answers.update(dict.fromkeys(indices, lambda payload: False))
    nodes = frozenset(index for index, member in subject.holders.items() if computes(member))
    if confirmed is None:
        # With nothing to compare, what we read ourselves has still passed its checksums.
        confirmed = frozenset(() if doubt else subject.holders.keys() - nodes - {*faults, *away})
    cells = [stripe.cell(row) for row in rows or range(stripe.cell_count)]
    return Verdict(
        stripe,
        faults,
        away,
        doubt,
        frozenset(accused),
        covered=confirmed,
        covered_bytes=cells[-1].stop - cells[0].start,
        declared=nodes.intersection(faults),
        answers=answers,
        wrong_answers=frozenset(wrong),
    )
