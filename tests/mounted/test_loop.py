"""Serving requests on trio, with a pipe in place of the kernel's device."""

import ctypes
import errno
import os
import signal
import time
from concurrent.futures import Future

import pyfuse3
import pytest
import trio
import trio.testing

from fsmount.fuse.serving import RequestLoop, interrupting_reads

# SIGALRM is the loop's own.
pytestmark = pytest.mark.timeout(20, method="thread")


class Served:
    """Each byte sent is a request, whose answer is the outcome of the future of that number.

    `main` uses trio as pyfuse3's does.
    """

    def __init__(self):
        self.loop, self.answers, self.taken = RequestLoop(), {}, 0
        self.futures = [Future() for _ in range(256)]
        self.device, self.kernel = os.pipe()
        self.used_trio = None

    async def main(self, *limits):
        self.used_trio = pyfuse3.trio
        lock = pyfuse3.trio.Lock()
        async with pyfuse3.trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(self._serve, lock)

    def send(self, *numbers):
        os.write(self.kernel, bytes(numbers))

    async def await_answers(self, count):
        while len(self.answers) < count:
            await trio.sleep(0.001)
        return self.answers

    async def _serve(self, lock):
        while True:
            async with lock:
                await pyfuse3.trio.lowlevel.wait_readable(self.device)
            (number,) = os.read(self.device, 1)
            self.taken += 1
            try:
                self.answers[number] = await self.loop.result_of(self.futures[number])
            except OSError as error:
                self.answers[number] = error


@pytest.fixture(params=["short cut", "plain"])
def serving(request, monkeypatch):
    """Runs `story(served)` beside the loop."""
    monkeypatch.setenv("STREWFS_PLAIN_TRIO", "1" * (request.param == "plain"))
    served = Served()
    monkeypatch.setattr(pyfuse3, "main", served.main)

    async def both(story):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(served.loop.run)
            await story(served)
            nursery.cancel_scope.cancel()

    yield lambda story: trio.run(both, story)
    os.close(served.device)
    os.close(served.kernel)
    assert (served.used_trio is trio) == (request.param == "plain")
    assert pyfuse3.trio is trio


def test_a_request_that_waits_holds_up_no_other_and_gets_its_own_error(serving):
    async def story(served):
        served.futures[1].set_result("quick")
        served.send(0, 1)
        assert await served.await_answers(1) == {1: "quick"}
        served.futures[0].set_exception(error := OSError())
        assert await served.await_answers(2) == {0: error, 1: "quick"}

    serving(story)


def test_more_requests_than_tasks_are_all_answered(serving):
    async def story(served):
        served.send(*range(256))
        await trio.testing.wait_all_tasks_blocked(0.01)
        assert served.taken == 3
        for number in reversed(range(256)):
            await trio.to_thread.run_sync(served.futures[number].set_result, -number)
        assert await served.await_answers(256) == {number: -number for number in range(256)}

    serving(story)


def test_stopping_waits_for_the_requests_under_way(serving):
    seen = []

    async def story(served):
        served.send(0)
        await trio.testing.wait_all_tasks_blocked(0.01)
        seen.append(served)

        def answer_late():
            time.sleep(0.1)
            served.futures[0].set_result("late")

        trio.lowlevel.start_thread_soon(answer_late, lambda outcome: None)

    serving(story)
    assert seen[0].answers == {0: "late"}


def test_requests_that_never_stop_coming_leave_other_tasks_their_turns(serving):
    async def story(served):
        served.futures[0].set_result("at once")
        served.send(*[0] * 60_000)
        while not served.taken:
            await trio.lowlevel.checkpoint()
        assert served.taken < 60_000

    serving(story)


def test_a_read_whose_request_was_withdrawn_ends_and_a_loop_at_rest_is_left_alone():
    device, kernel = os.pipe()
    # As in pyfuse3, the call keeps the interpreter's lock, so that no thread could help.
    libc = ctypes.PyDLL(None, use_errno=True)

    async def story():
        with interrupting_reads():
            await trio.sleep(0.01)
            assert libc.read(device, ctypes.create_string_buffer(1), 1) == -1
            assert ctypes.get_errno() == errno.EINTR

            def timer_at_rest():
                deadline = time.monotonic() + 10
                while signal.getitimer(signal.ITIMER_REAL)[1] and time.monotonic() < deadline:
                    time.sleep(0.01)
                return signal.getitimer(signal.ITIMER_REAL)

            assert await trio.to_thread.run_sync(timer_at_rest) == (0, 0)

    trio.run(story)
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
    os.close(device)
    os.close(kernel)
