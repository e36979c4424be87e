"""Running the scrubber's tasks under trio's mock clock, which a cluster then shares."""

from dataclasses import replace

import trio
import trio.testing

from verify.scrubbing.service import Plan, keep_scrubbing, scrub_once


class Clock:
    """Waiting takes no time. Make it before the volume is opened."""

    def __init__(self, cluster):
        self.now_s, self._mock, start_ns = 0.0, None, cluster.world.now_ns()
        # By time, what to do then.
        self.events = {}
        cluster.world = replace(
            cluster.world,
            monotonic=self.time,
            now_ns=lambda: start_ns + int(self.time() * 1e9),
        )

    def time(self):
        return self.now_s + (self._mock.current_time() if self._mock else 0)

    def run(self, work, *arguments, until_s=float("inf")):
        """What `work` returns, or None if it is cancelled at `until_s`."""

        async def act(at):
            await trio.sleep(at - self.time())
            self.events.pop(at)()

        async def main():
            result = None
            with trio.move_on_after(until_s - self.now_s):
                async with trio.open_nursery() as nursery:
                    for at in self.events:
                        nursery.start_soon(act, at)
                    result = await work(*arguments)
                    nursery.cancel_scope.cancel()
            return result

        self._mock = trio.testing.MockClock(autojump_threshold=0)
        try:
            return trio.run(main, clock=self._mock)
        finally:
            self.now_s, self._mock = self.time(), None

    def serve(self, volume, plan, until_s, is_busy=lambda: False):
        self.run(keep_scrubbing, volume, plan, is_busy, until_s=until_s)


def scrub(volume, level=None, rate=0, **plan):
    """One pass, on the real clock."""
    return trio.run(scrub_once, volume, Plan(level, rate, **plan))
