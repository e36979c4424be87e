"""Examining a whole stripe, and replacing the fragments that are proven bad."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from backends.protocol import (
    Backend,
    BackendError,
    Buffer,
    Full,
    StrewfsError,
    Unreachable,
    Unreadable,
)
from dispersal.assembly.volume import Volume
from dispersal.catalog.storage import StripeRow
from dispersal.fragments.coder import Coder
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import Header, pack_front, parse_header
from dispersal.members.member import Member
from verify.stripes import verdict
from verify.stripes.batch_requests import BatchRequests
from verify.stripes.claims import Claims
from verify.stripes.copies import Copy, fetch
from verify.stripes.diagnosis import Diagnosis, diagnose
from verify.stripes.verdict import Verdict

_NO_DIGESTS = "its digests are in a manifest that cannot be read"
_STILL_USEFUL = "it is kept, since the stripe that it belongs to may need it"


class Miscomputed(StrewfsError):
    pass


class StripeRepairer:
    """`standbys` are further sources by slot: places that are being replaced and still answer."""

    def __init__(
        self, volume: Volume, requests: BatchRequests, standbys: Mapping[int, Member] | None = None
    ) -> None:
        self._volume = volume
        self._requests = requests
        self._claims = Claims(volume)
        self._standbys = dict(standbys or {})
        # Backends that have turned a write down, which will not be tried again, and why.
        self._refusals: dict[Member, str] = {}

    def examine(
        self, row: StripeRow, holders: Mapping[int, Member], *, repair: bool, decrypt: bool
    ) -> Verdict:
        """With `decrypt`, digests are checked even where that forms data under perfect secrecy."""
        coder = Coder(row.keyed, self._volume.backend_set.master)
        stripe = coder.stripe
        copies, claims = self._fetch(coder, holders), self._claims.of(row)
        diagnosis = diagnose(
            coder,
            copies | self._from_standbys(coder, copies),
            claims or (),
            form_data=decrypt or stripe.layout.secrecy != "perfect",
        )
        faults = {
            index: copy.fault or verdict.LIE
            for index, copy in copies.items()
            if copy.fault or index in diagnosis.liars
        }
        found = Verdict(
            stripe,
            faults,
            away=frozenset(range(stripe.layout.width)).difference(copies),
            doubt=diagnosis.doubt,
            checked_bytes=len(copies) * stripe.payload_bytes,
            examined=True,
            lost_pages=tuple(c.page_id for c in diagnosis.lost if c.page_id is not None),
            lost_catalog=any(claim.page_id is None for claim in diagnosis.lost),
        )
        if not (repair and faults):
            return found
        if claims is None:
            return replace(found, obstacles=dict.fromkeys(faults, _NO_DIGESTS))
        return self._mend(coder, found, holders, copies, diagnosis)

    def _fetch(self, coder: Coder, holders: Mapping[int, Member]) -> dict[int, Copy]:
        got = self._requests.read(
            [(m, partial(fetch, coder.header(i))) for i, m in holders.items()]
        )
        return {i: copy for i, copy in zip(holders, got, strict=True) if isinstance(copy, Copy)}

    def _from_standbys(self, coder: Coder, copies: Mapping[int, Copy]) -> dict[int, Copy]:
        asked = {
            index: standby
            for index, slot in enumerate(coder.stripe.placement)
            if (standby := self._standbys.get(slot))
            and (index not in copies or copies[index].fault)
        }
        found = self._fetch(coder, asked)
        for index in asked.keys() - found.keys():
            self._standbys.pop(coder.stripe.placement[index], None)
        return {
            index: copy
            for index, copy in found.items()
            if not (copy.fault and index in copies and copies[index].payload)
        }

    def _mend(
        self,
        coder: Coder,
        found: Verdict,
        holders: Mapping[int, Member],
        copies: Mapping[int, Copy],
        diagnosis: Diagnosis,
    ) -> Verdict:
        shares = _all_shares(coder, diagnosis)
        wanted = [
            i for i, fault in found.faults.items() if fault != verdict.TOO_NEW and i in shares
        ]
        obstacles = {i: why for i in wanted if (why := self._obstacle(holders[i], copies[i]))}
        wanted = [index for index in wanted if index not in obstacles]
        proof = b""
        backends = (holders[index].backend for index in wanted)
        if len(shares) == coder.code.width and any(b and b.computes for b in backends):
            payloads = [coder.blind(index, 0, shares[index]) for index in range(len(shares))]
            proof = cross_checksum(coder.stripe, payloads)
        calls = []
        for index in wanted:
            header, payload = coder.header(index), coder.blind(index, 0, shares[index])
            is_there = copies[index].fault != verdict.MISSING
            calls.append((holders[index], partial(_put, header, payload, is_there, proof)))
        for index, error in zip(wanted, self._requests.write(calls), strict=True):
            if error is not None:
                obstacles[index] = str(error)
                if isinstance(error, Full | Unreachable):
                    self._refusals[holders[index]] = str(error)
        return replace(found, repaired=frozenset(wanted).difference(obstacles), obstacles=obstacles)

    def _obstacle(self, member: Member, copy: Copy) -> str:
        if copy.fault == verdict.OTHER_STRIPE:
            stray = parse_header(copy.front).stripe
            if self._volume.damage.is_untrustworthy(stray.id):
                return _STILL_USEFUL
        return self._refusals.get(member) or member.fault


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


def _put(header: Header, payload: Buffer, is_there: bool, proof: bytes, backend: Backend) -> None:
    stripe, front = header.stripe, pack_front(header, payload)
    name = stripe.name(header.index)
    backend.put(name, [front, payload], replace=is_there, proof=proof)
    try:
        stored = backend.get(name, 0, len(front), fresh=True)
    except BackendError as error:
        raise Unreadable(f"it was written and cannot be read back: {error}") from None
    if bytes(stored.data) != front or stored.object_bytes != stripe.fragment_bytes:
        raise Unreadable("it was written, and the backend gives other bytes back")
