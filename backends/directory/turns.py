"""Large puts to one disk write one after another, and then sync together.

On a disk that seeks, a round of syncs takes longer than writing a fragment does, and covers any
number of files. Every put still makes all its own syncs. Waiting here is only for speed, so each
wait has a limit, and a put that hangs keeps no other from its turn.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

MIN_BYTES = 1 << 20
# A disk that seeks makes a new name durable this soon only where another's sync has covered it.
_FLASH_SYNC_S = 0.002
_REMEMBERED_SYNCS = 15
_PATIENCE_S = 1.0


class _Step:
    """Those who are in it at the same time leave it together."""

    def __init__(self) -> None:
        self._emptied = threading.Condition()  # Guards the two counts. Takes no other lock.
        self._inside = 0
        self._round = 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        with self._emptied:
            self._inside += 1
            joined = self._round
        try:
            yield
        finally:
            with self._emptied:
                if self._round == joined:
                    self._inside -= 1
                    if self._inside:
                        self._emptied.wait_for(lambda: self._round != joined, _PATIENCE_S)
                if self._round == joined:
                    self._inside, self._round = 0, joined + 1
                    self._emptied.notify_all()


class Turns:
    def __init__(self) -> None:
        self._head = threading.Lock()  # Guards nothing: it keeps writes from interleaving.
        self._writing, self._naming = _Step(), _Step()
        self._were_quick: tuple[bool, ...] = ()

    def note_folder_sync(self, took_s: float) -> None:
        """Of a put that took no turn."""
        self._were_quick = (took_s < _FLASH_SYNC_S, *self._were_quick)[:_REMEMBERED_SYNCS]

    def suit(self, size_bytes: int) -> bool:
        """On flash, waiting for the others only leaves the disk idle."""
        is_flash = 2 * sum(self._were_quick) > len(self._were_quick)
        return size_bytes >= MIN_BYTES and not is_flash

    @contextlib.contextmanager
    def take(self) -> Iterator[Callable[[], None]]:
        """Lasts until the file has its name. Call the result between its write and its sync."""
        with contextlib.ExitStack() as held:

            def before_sync() -> None:
                held.close()
                held.enter_context(self._naming.together())

            held.enter_context(self._writing.together())
            if self._head.acquire(timeout=_PATIENCE_S):
                held.callback(self._head.release)
            yield before_sync
