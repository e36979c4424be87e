"""trio, on one of the scheduler's threads and by its clock. All processes share this one loop."""

import math

import trio

from tests.simulation.world.scheduler import Owner

# While nothing happens in a story, timers fire ever later, or an idle hour would cost 20,000 turns
# of each mount. They are on time for the first few seconds.
_LATENESS = 1 / 8
_MOST_LATE_S = 15.0


class Tasks(trio.abc.Clock):
    def __init__(self, scheduler):
        self._scheduler = scheduler
        self._nursery = self._token = None
        self._has_news = self._is_ending = False
        self._quiet_since_s = self._ticked_s = 0.0
        self._thread = scheduler.start(Owner(), lambda: trio.run(self._main, clock=self))
        scheduler.run(1, until=lambda: self._nursery)

    def start(self, work):
        """Runs the async function `work`, and returns what cancels it."""
        scope = trio.CancelScope()

        async def task():
            with scope:
                try:
                    await work()
                except Exception as error:
                    self._scheduler.fail(error)

        self._on_loop(self._nursery.start_soon, task)
        return lambda: self._on_loop(scope.cancel)

    def close(self):
        self._on_loop(self._nursery.cancel_scope.cancel)
        self._scheduler.run(3600, until=lambda: self._thread.dead)
        assert self._thread.dead

    def be_punctual(self):
        self._quiet_since_s = self._scheduler.now_s
        self._wake()

    def watch(self, future):
        """One that a task has submitted ends the loop's wait, as its socket would."""
        if self._scheduler.current is self._thread:
            future.add_done_callback(self._wake)

    def start_clock(self):
        pass

    def current_time(self):
        return self._scheduler.now_s

    def deadline_to_sleep_time(self, deadline):
        """Waits here, so that trio itself never does."""
        now_s = self._scheduler.now_s
        late_s = min(_MOST_LATE_S, _LATENESS * (now_s - self._quiet_since_s))
        due_s = max(deadline, self._ticked_s + late_s)
        if not (self._has_news or self._is_ending) and due_s > now_s:
            self._scheduler.pause(due_s - now_s if due_s < math.inf else math.inf)
        if self._scheduler.now_s >= deadline:
            self._ticked_s = self._scheduler.now_s
        self._has_news = False
        return 0

    async def _main(self):
        self._token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as self._nursery:
            await trio.sleep_forever()
        self._is_ending = True

    def _on_loop(self, call, *arguments):
        self._token.run_sync_soon(call, *arguments)
        self._wake()

    def _wake(self, future=None):
        self._has_news = True
        self._scheduler.wake(self._thread)
