"""Checking that what nodes with peers agreed on is the stripe that the digests prove."""

from dataclasses import replace

from dispersal.fragments.crosscheck import has_cross_checksum
from verify.batch_requests import BatchRequests, computes
from verify.stripes.examiner import Examination
from verify.stripes.verdict import Agreement, Verdict


class AgreementChecker:
    def __init__(self, requests: BatchRequests) -> None:
        self._requests = requests
        self._may_have_peers = True

    def check(self, examination: Examination) -> Verdict:
        """Costs one request to each node, since the fragments have been read."""
        subject, verdict = examination.subject, examination.verdict
        stripe, layout, holders = subject.stripe, subject.stripe.layout, subject.holders
        if not (
            self._may_have_peers
            and examination.diagnosis.is_settled
            and has_cross_checksum(layout)
            and all(map(computes, holders.values()))
        ):
            return verdict
        # Imported here, so that other volumes need not load an HTTP client.
        from verify.node.peers import Topic
        from verify.node.retrieve import NoPeers, NotRetrievable, retrieve

        indices = list(examination.copies)
        payloads = {holders[index]: copy.payload for index, copy in examination.copies.items()}
        # The nodes' own setting is not known here, so take the most that this layout allows.
        faults = min((layout.width - 1) // 3, layout.k - 1, layout.m // 2)
        nodes, topic = [holders[index] for index in indices], Topic(stripe.id, stripe.is_commit)
        try:
            found = retrieve(self._requests, nodes, topic, faults, payloads)
        except NoPeers:
            self._may_have_peers = False
            return verdict
        except NotRetrievable:
            return replace(verdict, agreement=Agreement.NONE)
        proven = subject.coder.code.decode(examination.diagnosis.shares, range(layout.k))
        if found.stripe != stripe or found.columns != list(map(bytes, proven)):
            return replace(verdict, agreement=Agreement.ON_OTHER_BYTES)
        wrong = verdict.wrong_answers.union(indices[at] for at in found.dissenters)
        return replace(verdict, agreement=Agreement.CONFIRMED, wrong_answers=wrong)
