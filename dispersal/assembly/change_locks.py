"""Who on this host is at work on which change, so that a second command waits or is refused."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.base.configuration import Kind
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.world import World
from dispersal.commits.lease import Busy
from dispersal.local.state import give_to_owner, try_lock

# The work that a mount does unasked, which makes way for any command.
UNASKED = ""
# The work of a command that has been killed ends within this.
_PATIENCE_S = 2.0
_POLL_S = 0.2


@dataclass(slots=True)
class _Holder:
    what: str
    must_stop: bool = False


class ChangeLocks:
    """Other processes see them through the state directory, where there is one."""

    def __init__(self, directory: Path | None, world: World) -> None:
        self._directory = directory
        self._world = world
        self._holders: dict[str, _Holder] = {}

    @contextlib.contextmanager
    def held(
        self, kind: Kind, slot: int, what: str, progress: Progress, *, stops_others: bool = False
    ) -> Iterator[Progress]:
        """Waits for a command that does the same. What it yields raises once it must stop."""
        holder = _Holder(what)

        def watched(task: str, done: int, total: int) -> None:
            if holder.must_stop:
                raise StrewfsError(f"{what} has been given up") if what else Cancelled
            progress(task, done, total)

        names = {"add": ["add"], "replace": [f"slot-{slot}"], "remove": [f"slot-{slot}", "moving"]}
        with contextlib.ExitStack() as locks:
            for name in names.get(kind, ["moving"]):
                self._take(name, holder, progress, stops_others, locks)
            yield watched

    def _take(
        self,
        name: str,
        ours: _Holder,
        progress: Progress,
        stops_others: bool,
        locks: contextlib.ExitStack,
    ) -> None:
        deadline = self._world.monotonic() + _PATIENCE_S
        while True:
            other = self._holders.setdefault(name, ours)
            if is_elsewhere := other is ours:
                if (what := self._lock_file(name, ours.what, locks)) is None or stops_others:
                    locks.callback(self._holders.pop, name)
                    return
                other = _Holder(what)
                del self._holders[name]
            if ours.what == UNASKED:
                raise Cancelled
            if is_elsewhere and other.what == UNASKED:
                raise Busy("a mount is at work on that change; run this command again")
            other.must_stop |= stops_others or other.what == UNASKED
            is_other_work = not other.must_stop and other.what != ours.what
            if is_other_work and self._world.monotonic() > deadline:
                raise StrewfsError(
                    f"another command is at work on {other.what}. Nothing was changed; wait for "
                    "it, or give that up with `strewfs cancel`"
                )
            progress("waiting", 0, 0)
            self._world.sleep(_POLL_S)

    def _lock_file(self, name: str, what: str, locks: contextlib.ExitStack) -> str | None:
        """What another process that holds it is doing."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            if self._directory is not None:
                fd = os.open(self._directory / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
                opened.callback(os.close, fd)
                if not try_lock(fd):
                    return os.fsdecode(os.pread(fd, 4096, 0))
                locks.enter_context(opened.pop_all())
                give_to_owner(fd, self._directory)
                os.ftruncate(fd, 0)
                os.pwrite(fd, os.fsencode(what), 0)
        return None
