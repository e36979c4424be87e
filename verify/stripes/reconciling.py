"""One verdict from two looks at a stripe. A right second answer does not undo a wrong first."""

from dataclasses import replace

from verify.fragments.fault import Fault
from verify.stripes.verdict import Doubt, Verdict


def recanted(first: Verdict, second: Verdict) -> frozenset[int]:
    """The fragments that a node would not answer for, for a reason that reading them belies."""
    return frozenset(
        index
        for index in first.declared.difference(second.away)
        if index not in second.faults
        or (first.faults[index] == Fault.MISSING and second.faults[index] != Fault.MISSING)
    )


def reconciled(
    first: Verdict, second: Verdict, challenged_again: Verdict | None, has_company: bool
) -> Verdict:
    """With `has_company`, another process may have written a fragment between the two looks.

    A node's excuse then counts against it only if it gives one in `challenged_again` too.
    """
    wrong, recovered = set(first.wrong_answers | second.wrong_answers), set[int]()
    for index in recanted(first, second):
        is_repeated = challenged_again is not None and index in challenged_again.faults
        if not has_company or is_repeated:
            wrong.add(index)
        elif first.faults[index] != Fault.MISSING:
            recovered.add(index)
    for index in first.faults.keys() - first.declared - second.faults.keys() - second.away.keys():
        fault = first.faults[index]
        if fault == Fault.MISSING:
            continue
        if fault == Fault.LIE or not (has_company or fault == Fault.UNREADABLE):
            wrong.add(index)
        else:
            recovered.add(index)
    is_explained = wrong or second.is_suspect or second.away.keys() - first.away.keys()
    if first.doubt not in (None, Doubt.NOTED) and not is_explained:
        wrong.add(None)
    is_wider = first.covered_bytes > second.covered_bytes
    covered = (first if is_wider else second).covered - second.faults.keys() - wrong
    lies = (index for index, fault in second.faults.items() if fault == Fault.LIE)
    return replace(
        second,
        covered=frozenset(covered),
        covered_bytes=max(first.covered_bytes, second.covered_bytes),
        wrong_answers=frozenset(wrong),
        recovered=frozenset(recovered),
        agreement=first.agreement,
        remarks={
            **second.remarks,
            **{i: f" ({_how_found(first, i)}){second.remarks.get(i, '')}" for i in lies},
        },
    )


def _how_found(first: Verdict, index: int) -> str:
    if first.examined or first.doubt in (None, Doubt.NOTED):
        return "found by digests"
    if index in first.accused:
        return f"located by {first.doubt}, and confirmed by digests"
    return f"{first.doubt} could not say who was wrong, and digests settled it"
