"""The cheap looks: signature tables, sampled rows and fresh challenges.

The signatures of a stripe's fragments form a codeword of its code, and decoding it points at a
liar: section 3 of "Store, Forget, and Check".
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from backends.protocol import BackendError, Buffer
from dispersal.algebra.signature import signatures
from dispersal.fragments.coder import Coder
from dispersal.fragments.fragment import CELL_BYTES
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member
from verify.stripes.batch_requests import BackendCall, BatchRequests
from verify.stripes.copies import FragmentSample, sample_fragment
from verify.stripes.verdict import MISSING, Verdict

BY_SIGNATURES = "its signatures"
BY_SAMPLE = "its sampled cells"
BY_CHALLENGE = "the answers to a challenge"


@dataclass(frozen=True, slots=True)
class Subject:
    coder: Coder
    # By index, the backends to ask.
    holders: Mapping[int, Member]
    # The rows to read.
    rows: Sequence[int] = ()


def screen(requests: BatchRequests, subjects: Sequence[Subject]) -> list[Verdict]:
    calls: list[BackendCall[FragmentSample]] = [
        (member, partial(sample_fragment, subject.coder.header(index), subject.rows))
        for subject in subjects
        for index, member in subject.holders.items()
    ]
    answers = iter(requests.read(calls))
    verdicts = []
    for subject in subjects:
        heard = {
            i: got for i in subject.holders if isinstance(got := next(answers), FragmentSample)
        }
        verdicts.append(_judge(subject, heard))
    return verdicts


def interrogate(
    backend_set: BackendSet, subjects: Sequence[Subject], random: Callable[[int], bytes]
) -> list[Verdict]:
    # Imported here, so that the other levels need not load an HTTP client.
    from verify.challenge import Suspicion, challenge

    asked = {member.slot: member for subject in subjects for member in subject.holders.values()}
    backends = {slot: member.backend for slot, member in asked.items() if member.backend}
    raised: dict[int, list[Suspicion]] = defaultdict(list)
    for suspicion in challenge([subject.coder for subject in subjects], backends, random):
        raised[suspicion.stripe_id].append(suspicion)
    verdicts = []
    for subject in subjects:
        stripe, heard = subject.coder.stripe, set(subject.holders)
        faults, accused, doubt = dict[int, str](), set[int](), ""
        for suspicion in raised.get(stripe.id, ()):
            indices = suspicion.indices or frozenset()
            if not suspicion.answered:
                heard -= indices
                for member in (subject.holders[index] for index in indices):
                    backend_set.failed(member, BackendError(f"a challenge {suspicion.problem}"))
            elif suspicion.problem == MISSING:
                faults.update(dict.fromkeys(indices, MISSING))
            else:
                doubt = BY_CHALLENGE
                accused |= indices
        away = frozenset(range(stripe.layout.width)) - heard
        checked_bytes = len(heard) * stripe.payload_bytes
        verdicts.append(Verdict(stripe, faults, away, doubt, frozenset(accused), checked_bytes))
    return verdicts


def _judge(subject: Subject, heard: Mapping[int, FragmentSample]) -> Verdict:
    coder, stripe = subject.coder, subject.coder.stripe
    sound = {index: got for index, got in heard.items() if not got.fault}
    words: list[tuple[str, dict[int, Buffer]]] = [
        (BY_SIGNATURES, {i: _unblinded(coder, i, got.signatures) for i, got in sound.items()})
    ]
    sampled_bytes = 0
    for at, row in enumerate(subject.rows):
        where = stripe.cell(row)
        cells = {i: coder.blind(i, where.start, got.cells[at]) for i, got in sound.items()}
        words.append((BY_SAMPLE, cells))
        sampled_bytes += where.stop - where.start
    doubt, accused = "", frozenset[int]()
    for witness, shares in words:
        if not coder.code.coherent(shares):
            doubt, accused = witness, coder.code.locate(shares) or frozenset()
            break
    faults = {index: got.fault for index, got in heard.items() if got.fault}
    away = frozenset(range(stripe.layout.width)).difference(heard)
    return Verdict(stripe, faults, away, doubt, accused, sampled_bytes * len(sound))


def _unblinded(coder: Coder, index: int, stored: bytes) -> bytes:
    """Blinding adds a keystream to the payload, and so its signatures to the payload's."""
    if not coder.is_blinded(index):
        return stored
    mask = signatures(coder.blind(index, 0, bytes(coder.stripe.payload_bytes)), CELL_BYTES)
    return (int.from_bytes(stored) ^ int.from_bytes(mask)).to_bytes(len(stored))
