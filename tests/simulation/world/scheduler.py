"""Simulated time, and threads of which one runs at a time.

A thread runs until it waits, and no time passes while it runs. Every wait ends at a time that is
drawn from the seed, so the seed alone decides who goes on.
"""

import heapq
import itertools
import math
from functools import partial
from random import Random

from greenlet import getcurrent, greenlet

# Every wait takes some time, or a loop that waits for the clock would never end.
_INSTANT_S = 1e-6
_WAKING_S = 5e-5


class Killed(BaseException):
    """Unwinds the threads of a dead process. No handler in the volume sees it."""


class Owner:
    """Threads that are stopped and killed together."""

    def __init__(self):
        self.threads = {}
        self.is_dead = False
        self.stopped_until_s = -math.inf


class Thread(greenlet):
    def __init__(self, run, parent, owner, random):
        super().__init__(run, parent)
        self.owner = owner
        # For the choices of the step that this thread works for.
        self.random = random
        # Rises whenever it goes on, which voids all else that would have ended that wait.
        self.turn = 0


class Scheduler:
    """`on_switch` hears whose thread runs next, and None when none does."""

    def __init__(self, on_switch=lambda owner: None):
        self.now_s = 0.0
        # For waits and for the fate of requests.
        self.random = Random(0)
        self.current = None
        self._on_switch = on_switch
        self._main = getcurrent()
        self._due = []
        self._serials = itertools.count()
        self._failure = None

    def run(self, limit_s, until=lambda: False):
        """Lets time pass, from outside any thread. False if `until` has not come true by then."""
        end_s = self.now_s + limit_s
        while not until():
            if not self._due or self._due[0][0] > end_s:
                self.now_s = end_s
                return False
            self.now_s, _, event = heapq.heappop(self._due)
            event()
            if self._failure is not None:
                raise self._failure
        return True

    def fail(self, error):
        """`run` raises it, whatever handlers lie between."""
        self._failure = self._failure or error

    def forget_failure(self):
        self._failure = None

    def after(self, delay_s, event):
        """`event` is called outside any thread, and may not wait."""
        at_s = self.now_s + max(delay_s, _INSTANT_S)
        heapq.heappush(self._due, (at_s, next(self._serials), event))

    def start(self, owner, work, random=None):
        def run():
            try:
                work()
            except Killed:
                pass
            except Exception as error:
                if not owner.is_dead:
                    self.fail(error)
            finally:
                del owner.threads[thread]

        thread = Thread(run, self._main, owner, random or getattr(self.current, "random", None))
        if not owner.is_dead:
            owner.threads[thread] = None
            self.wake(thread)
        return thread

    def pause(self, timeout_s=math.inf):
        """Until this thread is woken, or for so long."""
        thread = self.current
        if thread is None or thread.owner.is_dead:
            raise Killed
        if timeout_s != math.inf:
            self.after(timeout_s, partial(self._resume, thread, thread.turn))
        self._main.switch()

    def wake(self, thread):
        self.after(_WAKING_S * self.random.random(), partial(self._resume, thread, thread.turn))

    def sleep(self, seconds):
        self.pause(seconds)

    def unwind(self, owner):
        """Ends the threads of a dead owner. From outside any thread."""
        for thread in list(owner.threads):
            self.current = thread
            if thread:
                thread.throw(Killed)
        owner.threads.clear()
        self.current = None

    def _resume(self, thread, turn):
        owner = thread.owner
        if turn != thread.turn or owner.is_dead or thread.dead:
            return
        if (left_s := owner.stopped_until_s - self.now_s) > 0:
            left_s += _WAKING_S * self.random.random()
            self.after(left_s, partial(self._resume, thread, turn))
            return
        thread.turn += 1
        self.current = thread
        self._on_switch(owner)
        thread.switch()
        self._on_switch(None)
        self.current = None
