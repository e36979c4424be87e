"""Writes that the kernel took from a program, and that the volume then refused.

The kernel reports such a loss once, calls its pages clean and keeps the size that they gave the
file. Left at that, the next fsync would succeed and a later read would find zeros.
"""

from dataclasses import dataclass

_MAX_SPANS = 256


@dataclass(slots=True)
class Refusal:
    """The byte ranges that one file lacks, until they are written again or cut off."""

    errno: int
    spans: list[range]

    def add(self, start: int, stop: int) -> None:
        apart = []
        for span in self.spans:
            if span.stop < start or stop < span.start:
                apart.append(span)
            else:
                start, stop = min(start, span.start), max(stop, span.stop)
        self.spans = [*apart, range(start, stop)]
        if len(self.spans) > _MAX_SPANS:
            first, end = min(s.start for s in self.spans), max(s.stop for s in self.spans)
            self.spans = [range(first, end)]

    def remove(self, start: int, stop: int) -> None:
        self.spans = [
            part
            for span in self.spans
            for part in (
                range(span.start, min(span.stop, start)),
                range(max(span.start, stop), span.stop),
            )
            if part
        ]
        if len(self.spans) > _MAX_SPANS:
            self.add(self.spans[0].start, self.spans[0].stop)

    def touches(self, start: int, stop: int) -> bool:
        return any(span.start < stop and start < span.stop for span in self.spans)


class RefusedWrites(dict[int, Refusal]):
    """By inode, for as long as the kernel holds that. Almost always empty."""

    def note(self, ino: int, start: int, stop: int, code: int) -> None:
        self.setdefault(ino, Refusal(code, [])).add(start, stop)

    def clear_range(self, ino: int, start: int, stop: int = 1 << 63) -> None:
        if (refusal := self.get(ino)) is not None:
            refusal.remove(start, stop)
            if not refusal.spans:
                del self[ino]
