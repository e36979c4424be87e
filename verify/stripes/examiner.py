"""Reading all of a stripe, and finding out which of its fragments are bad. Writes nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from backends.protocol import BackendError, Buffer
from dispersal.assembly.volume import Volume
from dispersal.catalog.storage import StripeRow
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.fragments.fault import Fault
from verify.stripes.claims import Claims
from verify.stripes.copies import Copy, fetch
from verify.stripes.diagnosis import Diagnosis, diagnose
from verify.stripes.subject import Subject
from verify.stripes.verdict import Verdict


@dataclass(frozen=True, slots=True)
class Examination:
    """A verdict, with all that a repair needs."""

    subject: Subject
    verdict: Verdict
    # By index, what the stripe's own backends hold.
    copies: Mapping[int, Copy]
    diagnosis: Diagnosis
    # False for a part of a checkpoint whose digests cannot be read.
    has_digests: bool


class Examiner:
    """With `decrypt`, digests are checked even where that forms data under perfect secrecy."""

    def __init__(self, volume: Volume, requests: BatchRequests, *, decrypt: bool) -> None:
        self._requests = requests
        self._claims = Claims(volume)
        self._decrypt = decrypt
        # Further sources that did not answer, and are not waited for again.
        self._silent: set[Member] = set()

    def examine(
        self,
        row: StripeRow,
        subject: Subject,
        elsewhere: Mapping[int, Member],
        answers: Mapping[int, Callable[[Buffer], bool]],
    ) -> Examination:
        """`elsewhere` has, by index, another place that may hold the fragment.

        `answers` are those of an earlier look, which the proven payloads now judge.
        """
        stripe, heard = subject.stripe, self._fetch(subject, subject.holders)
        copies = {index: got for index, got in heard.items() if isinstance(got, Copy)}
        silent = {i: Fault.of_silence(e) for i, e in heard.items() if isinstance(e, BackendError)}
        away, claims = {**subject.away, **silent}, self._claims.of(row)
        diagnosis = diagnose(
            subject.coder,
            copies | self._stand_ins(subject, elsewhere, copies),
            claims or (),
            form_data=self._decrypt or stripe.layout.secrecy != "perfect",
        )
        faults = {index: copy.fault for index, copy in copies.items() if copy.fault is not None}
        faults = dict.fromkeys(diagnosis.liars & copies.keys(), Fault.LIE) | faults
        sound = frozenset(() if diagnosis.doubt else copies.keys() - faults)
        judged = sound.intersection(answers) if diagnosis.is_settled else ()
        # What we may not read, or is in cold storage, is not lost.
        lost = () if {Fault.DENIED, Fault.ARCHIVED} & set(away.values()) else diagnosis.lost
        verdict = Verdict(
            stripe,
            faults,
            away,
            diagnosis.doubt,
            covered=sound,
            covered_bytes=stripe.payload_bytes,
            wrong_answers=frozenset(i for i in judged if not answers[i](copies[i].payload)),
            examined=True,
            lost_pages=tuple(claim.page_id for claim in lost if claim.page_id is not None),
            lost_catalog=any(claim.page_id is None for claim in lost),
        )
        return Examination(subject, verdict, copies, diagnosis, claims is not None)

    def _fetch(
        self, subject: Subject, holders: Mapping[int, Member]
    ) -> dict[int, Copy | BackendError]:
        calls = [(m, partial(fetch, subject.coder.header(i))) for i, m in holders.items()]
        return dict(zip(holders, self._requests.read(calls), strict=True))

    def _stand_ins(
        self, subject: Subject, elsewhere: Mapping[int, Member], copies: Mapping[int, Copy]
    ) -> dict[int, Copy]:
        asked = {
            index: place
            for index, place in elsewhere.items()
            if place not in self._silent and not (index in copies and copies[index].is_whole)
        }
        found = {}
        for index, got in self._fetch(subject, asked).items():
            if isinstance(got, BackendError):
                if not Fault.of_silence(got).is_excuse:
                    self._silent.add(asked[index])
            elif got.is_whole or index not in copies or not copies[index].payload:
                found[index] = got
        return found
