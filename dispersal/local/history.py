"""What has happened to a volume, as far as this host saw it: outages, repairs, passes, layouts.

All processes that use the volume's state directory share one file. It is only a record: where
it cannot be read or written, the work goes on and the event is dropped.
"""

import contextlib
import enum
import errno
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec
from msgspec.structs import replace

from dispersal.base.text import counted, printable
from dispersal.base.world import World
from dispersal.local.state import try_lock

log = logging.getLogger(__name__)

MAX_EVENTS = 1000
_FILE = "history.json"
_MAX_TEXT = 500
# Repairs come in many small rounds; those that follow each other this closely are one event.
_MERGE_S = 3600.0
_LOCK_PATIENCE_S = 2.0


class EventKind(enum.StrEnum):
    OUTAGE = "outage"
    RETURN = "return"
    REPAIR = "repair"
    WRONG_ANSWER = "wrong-answer"
    PASS = "pass"
    LAYOUT = "layout"


class Event(msgspec.Struct, frozen=True):
    time_s: float
    kind: EventKind
    text: str
    # The backend concerned, if it is one.
    slot: int | None = None
    backend: str = ""
    # Of the objects repaired, or of the wrong answers.
    count: int = 0

    @property
    def told(self) -> str:
        """For people, with the backend named once."""
        text = self.text
        if self.kind is EventKind.RETURN:
            return f"{self.backend} {text}"
        if self.kind is EventKind.REPAIR:
            text = f"{counted(self.count, 'object')} written anew: {text}"
        elif self.kind is EventKind.WRONG_ANSWER:
            text = f"{counted(self.count, 'time')}: {text}"
        is_named = not self.backend or text.startswith(f"backend {self.backend} ")
        return text if is_named else f"{self.backend}: {text}"


class Past(msgspec.Struct):
    # Oldest first.
    events: list[Event] = []
    # Slots whose outage has been noted, and whose return has not.
    away: set[int] = set()


class History:
    """`directory` is the volume's part of the state directory. With None nothing is kept.

    It holds nothing open, so make one wherever it is needed. No method raises.
    """

    def __init__(self, directory: Path | None, world: World = World()) -> None:
        self._directory = directory
        self._world = world

    def read(self) -> Past:
        try:
            data = (self._directory / _FILE).read_bytes() if self._directory else b""
            return msgspec.json.decode(data, type=Past)
        except (OSError, ValueError, msgspec.DecodeError):
            return Past()

    def went_away(self, slot: int, url: str, cause: str) -> None:
        """One outage is one event, however many processes see it."""
        with self._editing() as past:
            if slot not in past.away:
                past.away.add(slot)
                past.events.append(self._event(EventKind.OUTAGE, cause, slot, url))

    def came_back(self, slot: int, url: str) -> None:
        with self._editing() as past:
            if slot in past.away:
                past.away.remove(slot)
                past.events.append(self._event(EventKind.RETURN, "is online again", slot, url))

    def repaired(self, slot: int, url: str, count: int, problem: str) -> None:
        """`count` objects of the backend were written anew; `problem` is what ailed one of them."""
        with self._editing() as past:
            _add_or_merge(past.events, self._event(EventKind.REPAIR, problem, slot, url, count))

    def answered_wrongly(self, slot: int, url: str, count: int, problem: str) -> None:
        with self._editing() as past:
            event = self._event(EventKind.WRONG_ANSWER, problem, slot, url, count)
            _add_or_merge(past.events, event)

    def pass_ended(self, text: str) -> None:
        """`text` gives the level and the result, and names no file."""
        with self._editing() as past:
            past.events.append(self._event(EventKind.PASS, text))

    def layout_changed(self, text: str, vacated_slot: int | None = None) -> None:
        """The backend that held `vacated_slot` has left, so its outage is over."""
        with self._editing() as past:
            if vacated_slot is not None:
                past.away.discard(vacated_slot)
            past.events.append(self._event(EventKind.LAYOUT, text))

    def _event(
        self, kind: EventKind, text: str, slot: int | None = None, url: str = "", count: int = 0
    ) -> Event:
        shown = printable(text)[:_MAX_TEXT]
        return Event(self._world.now_ns() / 1e9, kind, shown, slot, printable(url), count)

    @contextlib.contextmanager
    def _editing(self) -> Iterator[Past]:
        """Readers see all of a change or none, and need no lock."""
        with contextlib.ExitStack() as held:
            directory = self._directory
            try:
                if directory is not None:
                    lock = held.enter_context(open(directory / "history.lock", "ab"))
                    _lock(lock.fileno(), self._world)
            except OSError as error:
                log.info("an event is left out of the history: %s", error)
                directory = None
            past = self.read()
            before = msgspec.json.encode(past)
            yield past
            _trim(past.events)
            if directory is not None and (after := msgspec.json.encode(past)) != before:
                _store(directory, after)


def _add_or_merge(events: list[Event], new: Event) -> None:
    for at in reversed(range(len(events))):
        old = events[at]
        if not 0 <= new.time_s - old.time_s < _MERGE_S:
            break
        if (old.kind, old.slot, old.backend) == (new.kind, new.slot, new.backend):
            events[at] = replace(old, count=old.count + new.count)
            return
    events.append(new)


def _trim(events: list[Event]) -> None:
    """The commonest kind loses its oldest, so that routine passes never push out an outage."""
    while len(events) > MAX_EVENTS:
        kinds = [event.kind for event in events]
        del events[kinds.index(max(EventKind, key=kinds.count))]


def _lock(fd: int, world: World) -> None:
    """A process that was stopped while it held the lock must not stop a mount as well."""
    if not world.poll(lambda: try_lock(fd), _LOCK_PATIENCE_S):
        raise OSError(errno.EBUSY, "another process keeps it locked")


def _store(directory: Path, data: bytes) -> None:
    draft = directory / f"{_FILE}.new"
    try:
        with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            # A power cut must not leave an empty file in place of all earlier events.
            os.fsync(file.fileno())
        draft.replace(directory / _FILE)
    except OSError as error:
        log.info("an event is left out of the history: %s", error)
        with contextlib.suppress(OSError):
            draft.unlink()
