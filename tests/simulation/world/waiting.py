"""What `World` and `threading` offer to wait for, over the scheduler's threads."""

import concurrent.futures
import itertools
import math
from collections import deque
from functools import partial

from dispersal.base.world import run_into

# The longest that a thread is held up before a lock, as if it had lost its processor.
_PREEMPTED_S = 0.01
_serials = itertools.count()


class Signal:
    """Threads wait here until something is true, and are told when to look again."""

    def __init__(self, scheduler):
        self._scheduler = scheduler
        self.waiting = {}

    def wait_for(self, is_true, timeout_s=None):
        return wait_for(self._scheduler, [self], is_true, timeout_s)

    def notify_all(self):
        for thread in self.waiting:
            self._scheduler.wake(thread)


def wait_for(scheduler, signals, is_true, timeout_s=None):
    """False if the time runs out first."""
    thread, end_s = scheduler.current, scheduler.now_s + _or_for_ever(timeout_s)
    while not is_true():
        if scheduler.now_s >= end_s:
            return False
        for signal in signals:
            signal.waiting[thread] = None
        try:
            scheduler.pause(end_s - scheduler.now_s)
        finally:
            for signal in signals:
                signal.waiting.pop(thread, None)
    return True


def _or_for_ever(timeout_s):
    return math.inf if timeout_s is None else timeout_s


class Lock:
    """Re-entrant and not fair. Before taking it, a thread is preempted with this `chance`."""

    def __init__(self, scheduler, chance=0):
        self._scheduler = scheduler
        self._chance = chance
        self._released = Signal(scheduler)
        self._holder, self._depth = None, 0

    @property
    def is_free(self):
        return not self._depth

    def acquire(self, blocking=True, timeout=-1):
        scheduler, thread = self._scheduler, self._scheduler.current
        is_alive = thread is not None and not thread.owner.is_dead
        if is_alive and not (self._depth and self._holder is thread):
            if scheduler.random.random() < self._chance:
                scheduler.sleep(_PREEMPTED_S * scheduler.random.random() ** 3)
            timeout_s = 0 if not blocking else None if timeout < 0 else timeout
            if self._depth and not self._released.wait_for(lambda: not self._depth, timeout_s):
                return False
        self._holder, self._depth = thread, self._depth + 1
        return True

    def release(self):
        self._depth -= 1
        if not self._depth:
            self._released.notify_all()

    def __enter__(self):
        return self.acquire()

    def __exit__(self, *error):
        self.release()


class Event(Signal):
    def __init__(self, scheduler):
        super().__init__(scheduler)
        self._is_set = False

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set = True
        self.notify_all()

    def wait(self, timeout=None):
        return self.wait_for(self.is_set, timeout)


class Condition(Signal):
    """It needs no lock, since no other thread runs until this one waits."""

    def __enter__(self):
        pass

    def __exit__(self, *error):
        pass


class Future(concurrent.futures.Future):
    def __init__(self, scheduler):
        super().__init__()
        self.ended = Signal(scheduler)
        self._scheduler = scheduler
        self._serial = next(_serials)
        self.add_done_callback(_tell_waiting)

    def __hash__(self):
        # Not its address, or the order in a set would differ from one run to the next.
        return self._serial

    def result(self, timeout=None):
        # Outside any thread, only what a dead process has left is waited for, and never comes.
        if self._scheduler.current is None and not self.done():
            return None
        self.ended.wait_for(self.done, timeout)
        return super().result(0)

    def exception(self, timeout=None):
        self.ended.wait_for(self.done, timeout)
        return super().exception(0)


def _tell_waiting(future):
    future.ended.notify_all()


def count_futures_anew():
    global _serials
    _serials = itertools.count()


def wait_for_futures(scheduler, futures, timeout_s, for_all):
    futures, enough = list(futures), all if for_all else any
    signals = [future.ended for future in futures]
    wait_for(scheduler, signals, lambda: enough(each.done() for each in futures), timeout_s)


class Runner:
    """A pool of up to `limit` of the owner's threads. `on_submit` hears of each future."""

    def __init__(self, scheduler, owner, on_submit, name, limit):
        self._scheduler = scheduler
        self._owner = owner
        self._on_submit = on_submit
        self._idle = limit
        self._queue = deque()

    def submit(self, work):
        future = Future(self._scheduler)
        self._on_submit(future)
        self._queue.append(partial(run_into, future, work))
        if self._idle:
            self._idle -= 1
            self._scheduler.start(self._owner, self._serve)
        return future

    def close(self):
        """As with real threads, what has been submitted still runs."""

    def _serve(self):
        while self._queue:
            self._queue.popleft()()
        self._idle += 1
