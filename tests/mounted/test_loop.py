"""The mount's event loop, with a pipe in place of the kernel's device."""

import os
import threading
from concurrent.futures import Future

import pyfuse3
import pytest

from fsmount.fuse.loop import Loop, result_of

pytestmark = pytest.mark.timeout(20)


class Served:
    """Each byte sent is a request, whose answer is the outcome of the future of that number."""

    def __init__(self, monkeypatch, task_count):
        self.loop, self.answers = Loop(), {}
        self.futures = [Future() for _ in range(256)]
        self._taken, self._answered = threading.Semaphore(0), threading.Semaphore(0)
        self._device, self._kernel = os.pipe()

        async def main(*limits):
            for _ in range(task_count):
                self.loop.start(self._serve)

        monkeypatch.setattr(pyfuse3, "main", main)
        monkeypatch.setattr(pyfuse3, "trio", None)
        self.thread = threading.Thread(target=self.loop.run, daemon=True)
        self.thread.start()

    def send(self, *numbers, taken=True):
        os.write(self._kernel, bytes(numbers))
        for _ in numbers if taken else ():
            self._taken.acquire()

    def await_answers(self, count):
        for _ in range(count):
            self._answered.acquire()
        return self.answers

    def close(self):
        self.loop.stop()
        self.thread.join()
        os.close(self._device)
        os.close(self._kernel)

    async def _serve(self):
        while True:
            try:
                await pyfuse3.trio.lowlevel.wait_readable(self._device)
            except pyfuse3.trio.ClosedResourceError:
                return
            (number,) = os.read(self._device, 1)
            self._taken.release()
            try:
                self.answers[number] = await result_of(self.futures[number])
            except OSError as error:
                self.answers[number] = error
            self._answered.release()


@pytest.fixture
def served(monkeypatch):
    served = Served(monkeypatch, 3)
    yield served
    served.close()


def test_a_request_that_waits_holds_up_no_other_and_gets_its_own_error(served):
    served.futures[1].set_result("quick")
    served.send(0, 1)
    assert served.await_answers(1) == {1: "quick"}
    served.futures[0].set_exception(error := OSError())
    assert served.await_answers(1) == {0: error, 1: "quick"}


def test_more_requests_than_tasks_are_all_answered(served):
    served.send(0, 1, 2)
    served.send(*range(3, 256), taken=False)
    for number in reversed(range(256)):
        served.futures[number].set_result(-number)
    assert served.await_answers(256) == {number: -number for number in range(256)}


def test_stopping_waits_for_the_requests_under_way(served):
    served.send(0)
    served.loop.stop()
    served.thread.join(0.2)
    assert served.thread.is_alive()
    served.futures[0].set_result("late")
    served.thread.join()
    assert served.answers == {0: "late"}
