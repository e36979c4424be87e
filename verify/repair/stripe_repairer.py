"""Replacing the fragments that an examination has proven bad."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

from backends.protocol import (
    Backend,
    BackendError,
    Buffer,
    Denied,
    Full,
    StrewfsError,
    Unreachable,
    Unreadable,
)
from dispersal.base.text import printable
from dispersal.fragments.coder import Coder
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import Header, pack_front, parse_header
from dispersal.members.damage import Damage
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests, computes
from verify.fragments.fault import Fault
from verify.stripes.copies import Copy
from verify.stripes.diagnosis import Diagnosis
from verify.stripes.examiner import Examination
from verify.stripes.verdict import Verdict

_NO_DIGESTS = "its digests are in a manifest that cannot be read"
_UNPROVEN = "another backend holds a copy, which nothing proves to be right"
_IN_DOUBT = "nothing proves the bytes that would replace it"
_STILL_USEFUL = "it is kept, since the stripe that it belongs to may need it"


class Miscomputed(StrewfsError):
    pass


class StripeRepairer:
    def __init__(self, damage: Damage, requests: BatchRequests) -> None:
        self._damage = damage
        self._requests = requests
        # Backends that have turned a write down, which will not be tried again, and why.
        self._refusals: dict[Member, str] = {}

    def repair(self, examination: Examination, strays: Mapping[int, Member]) -> Verdict:
        """`strays` has, by index, another backend on which that fragment lies by mistake."""
        found = examination.verdict
        if found.faults and not examination.has_digests:
            return _hindered(found, dict.fromkeys(found.faults, _NO_DIGESTS))
        if found.faults:
            found = self._replace_faulty(examination, strays.keys())
        is_whole = not found.away and found.repaired == found.faults.keys()
        if strays and is_whole and examination.has_digests and examination.diagnosis.is_settled:
            names = [(member, found.stripe.name(index)) for index, member in strays.items()]
            self._requests.write([(member, partial(_delete, name)) for member, name in names])
        brought = found.repaired.intersection(strays)
        return found.remarking({i: printable(f" (it lay on {strays[i].url})") for i in brought})

    def _replace_faulty(self, examination: Examination, strayed: Collection[int]) -> Verdict:
        found, copies = examination.verdict, examination.copies
        coder, holders = examination.subject.coder, examination.subject.holders
        shares = _all_shares(coder, examination.diagnosis)
        wanted = [i for i, fault in found.faults.items() if fault != Fault.TOO_NEW and i in shares]
        obstacles = {
            i: why
            for i in wanted
            if (why := self._obstacle(coder.stripe.id, holders[i], copies[i]))
        }
        if not examination.diagnosis.is_settled:
            obstacles |= dict.fromkeys(set(wanted).intersection(strayed), _UNPROVEN)
        if examination.diagnosis.doubt is not None:
            # Some backend gives wrong bytes under right checksums, and may yet hold the right ones.
            obstacles = dict.fromkeys(wanted, _IN_DOUBT) | obstacles
        wanted = [index for index in wanted if index not in obstacles]
        proof = b""
        if len(shares) == coder.code.width and any(computes(holders[i]) for i in wanted):
            payloads = [coder.blind(index, 0, shares[index]) for index in range(len(shares))]
            proof = cross_checksum(coder.stripe, payloads)
        calls = []
        for index in wanted:
            header, payload = coder.header(index), coder.blind(index, 0, shares[index])
            is_there = copies[index].fault != Fault.MISSING
            calls.append((holders[index], partial(put_fragment, header, payload, is_there, proof)))
        for index, error in zip(wanted, self._requests.write(calls), strict=True):
            if error is not None:
                obstacles[index] = str(error)
                # One folder that belongs to another user says nothing of the others.
                if isinstance(error, Full | Unreachable) and not isinstance(error, Denied):
                    self._refusals[holders[index]] = str(error)
        repaired = frozenset(wanted).difference(obstacles)
        return _hindered(replace(found, repaired=repaired), obstacles)

    def _obstacle(self, stripe_id: int, member: Member, copy: Copy) -> str:
        if copy.fault == Fault.OTHER_STRIPE:
            stray = parse_header(copy.front).stripe
            # With this stripe's own id, it comes from a copy of the volume that went its own way.
            if stray.id != stripe_id and self._damage.is_untrustworthy(stray.id):
                return _STILL_USEFUL
        return self._refusals.get(member) or member.fault


def put_fragment(
    header: Header, payload: Buffer, is_there: bool, proof: bytes, backend: Backend
) -> None:
    """Publish it, and read its header and table back."""
    stripe, front = header.stripe, pack_front(header, payload)
    name = stripe.name(header.index)
    backend.put(name, [front, payload], replace=is_there, proof=proof)
    try:
        stored = backend.get(name, 0, len(front), fresh=True)
    except BackendError as error:
        raise Unreadable(f"it was written and cannot be read back: {error}") from None
    if bytes(stored.data) != front or stored.object_bytes != stripe.fragment_bytes:
        raise Unreadable("it was written, and the backend gives other bytes back")


def _delete(name: str, backend: Backend) -> None:
    backend.delete(name)


def _hindered(verdict: Verdict, obstacles: Mapping[int, str]) -> Verdict:
    return verdict.remarking({i: f"; not repaired: {why}" for i, why in obstacles.items()})


def _all_shares(coder: Coder, diagnosis: Diagnosis) -> Mapping[int, Buffer]:
    if not diagnosis.is_settled:
        return diagnosis.shares
    code = coder.code
    shares = dict(enumerate(code.rebuild(diagnosis.shares, range(code.width))))
    if not code.coherent(shares):
        raise Miscomputed(
            f"stripe {coder.stripe.id:x} came out wrong when it was rebuilt, and nothing was "
            "written; test this machine's memory"
        )
    return shares
