"""Who on this host is at work on which change, so that a second command waits or is refused."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from backends.protocol import StrewfsError
from dispersal.base.configuration import Kind
from dispersal.base.progress import Cancelled, Progress
from dispersal.base.world import World
from dispersal.commits.lease import Busy
from dispersal.local.state import give_to_owner, try_lock

# The work that a mount does unasked, which makes way for any command.
UNASKED = "what was left unfinished"
# The work of a command that has been killed ends within this.
_PATIENCE_S = 2.0
_POLL_S = 0.2


@dataclass(slots=True)
class _Holder:
    what: str
    is_told_to_stop: bool = False
    # The lock files that it holds. Another process tells it to stop by emptying one.
    fds: list[int] = field(default_factory=list)

    @property
    def must_stop(self) -> bool:
        return self.is_told_to_stop or any(not os.fstat(fd).st_size for fd in self.fds)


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
                raise Cancelled if what == UNASKED else StrewfsError(f"{what} has been given up")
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
                if (what := self._lock_file(name, ours, stops_others, locks)) is None:
                    locks.callback(self._holders.pop, name)
                    return
                other = _Holder(what)
                del self._holders[name]
            if ours.what == UNASKED:
                raise Cancelled
            if is_elsewhere and other.what == UNASKED:
                raise Busy("a mount is at work on that change; run this command again")
            other.is_told_to_stop |= stops_others or other.what == UNASKED
            is_other_work = not other.is_told_to_stop and other.what not in (ours.what, "")
            if is_other_work and self._world.monotonic() > deadline:
                raise StrewfsError(
                    f"another command is at work on {other.what}. Nothing was changed; wait for "
                    "it, or end it and see `strewfs status`"
                )
            progress("waiting", 0, 0)
            self._world.sleep(_POLL_S)

    def _lock_file(
        self, name: str, ours: _Holder, stops_others: bool, locks: contextlib.ExitStack
    ) -> str | None:
        """What another process that holds it is doing."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            if self._directory is not None:
                fd = os.open(self._directory / f"{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
                opened.callback(os.close, fd)
                if not try_lock(fd):
                    what = os.fsdecode(os.pread(fd, 4096, 0))
                    if stops_others:
                        os.ftruncate(fd, 0)
                    return what
                locks.enter_context(opened.pop_all())
                give_to_owner(fd, self._directory)
                os.ftruncate(fd, os.pwrite(fd, os.fsencode(ours.what), 0))
                ours.fds.append(fd)
        return None
