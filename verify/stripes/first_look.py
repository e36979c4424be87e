"""What each level short of `full` asks of the backends, for a batch of stripes."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from dispersal.base.text import printable
from verify.batch_requests import BatchRequests, computes
from verify.stripes.in_store import StoreChecker
from verify.stripes.screen import screen
from verify.stripes.subject import Subject
from verify.stripes.verdict import Verdict


class FirstLook:
    def __init__(self, requests: BatchRequests, random: Callable[[int], bytes]) -> None:
        self._requests = requests
        self._random = random
        self._stores = StoreChecker(requests)
        self._has_old_node = False

    def at(self, level: str, subjects: Sequence[Subject]) -> list[Verdict]:
        if level == "challenge":
            return self.challenge(subjects)
        if level == "store":
            return self._in_store(subjects)
        has_nodes = any(computes(member) for each in subjects for member in each.holders.values())
        if level == "sample" and has_nodes and not self._has_old_node:
            return self._sample_in_place(subjects)
        return screen(self._requests, subjects)

    def challenge(self, subjects: Sequence[Subject], rows: range | None = None) -> list[Verdict]:
        # Imported here, so that the other levels need not load an HTTP client.
        from verify.stripes.challenges import challenge

        return challenge(self._requests, subjects, self._random, rows)

    def notes(self) -> Iterator[str]:
        if self._has_old_node:
            yield "sampled cells were downloaded, since a node is too old to check them in place"
        if count := len(self._stores.trusted):
            yield (
                f"{count} of the backends hashed their own fragments. That finds rot on an honest "
                "store, and proves nothing against one that lies"
            )
        for member, reason in self._stores.refusals.items():
            yield printable(
                f"{member.url} could not check fragments by itself, so they were downloaded and "
                f"checked as at level challenge: {reason}"
            )

    def _sample_in_place(self, subjects: Sequence[Subject]) -> list[Verdict]:
        """The tables are read, and the sampled rows are challenged where they lie."""
        from verify.challenge.asking import NodeTooOld

        verdicts = screen(self._requests, [replace(subject, rows=()) for subject in subjects])
        asked = _sound_parts(subjects, verdicts)
        by_run: dict[range, list[int]] = defaultdict(list)
        for at, subject in enumerate(asked):
            for run in _runs(subject.rows) if subject.holders else ():
                by_run[run].append(at)
        try:
            for run, positions in by_run.items():
                answers = self.challenge([asked[at] for at in positions], run)
                for at, more in zip(positions, answers, strict=True):
                    so_far = verdicts[at]
                    verdicts[at] = replace(
                        _both(so_far, more),
                        covered=so_far.covered & more.covered,
                        covered_bytes=so_far.covered_bytes + more.covered_bytes,
                    )
        except NodeTooOld:
            self._has_old_node = True
            return screen(self._requests, subjects)
        return verdicts

    def _in_store(self, subjects: Sequence[Subject]) -> list[Verdict]:
        """The tables show that fragments belong together, and the stores that none has changed."""
        tables = screen(self._requests, subjects)
        asked = _sound_parts(subjects, tables)
        stored = self._stores.look(asked)
        rest = [
            subject.among(subject.holders.keys() - {*found.covered, *found.faults, *found.away})
            for subject, found in zip(asked, stored, strict=True)
        ]
        return [
            replace(
                _both(_both(table, found), other),
                covered=found.covered | other.covered,
                covered_bytes=found.covered_bytes,
            )
            for table, found, other in zip(tables, stored, self.challenge(rest), strict=True)
        ]


def _sound_parts(subjects: Sequence[Subject], tables: Sequence[Verdict]) -> list[Subject]:
    return [each.among(found.covered) for each, found in zip(subjects, tables, strict=True)]


def _both(first: Verdict, second: Verdict) -> Verdict:
    """All that two looks at one stripe have against it."""
    doubting = first if first.doubt else second
    return replace(
        doubting,
        faults={**first.faults, **second.faults},
        away={**first.away, **second.away},
        declared=first.declared | second.declared,
        wrong_answers=first.wrong_answers | second.wrong_answers,
    )


def _runs(rows: Sequence[int]) -> list[range]:
    runs: list[range] = []
    for row in rows:
        if runs and runs[-1].stop == row:
            runs[-1] = range(runs[-1].start, row + 1)
        else:
            runs.append(range(row, row + 1))
    return runs
