"""Where handlers run, and what becomes of their errors. No kernel takes part."""

import errno
import threading
import time

import pytest
import trio
from pyfuse3 import FUSEError

from backends.protocol import StrewfsError
from dispersal.base.world import Threads
from fsmount.fuse.bridge import Activity, Bridge
from fsmount.fuse.waiting import result_of

pytestmark = pytest.mark.timeout(20)


@pytest.fixture
def lock():
    return threading.RLock()


@pytest.fixture
def bridge(lock):
    worker = Threads("request", 1)
    yield Bridge(lock, worker, result_of, Activity())
    worker.close()


def is_on_loop():
    return threading.current_thread() is threading.main_thread()


def test_the_loop_goes_on_while_another_thread_holds_the_catalog(bridge, lock):
    held, done, answers = threading.Event(), threading.Event(), []

    def hold():
        with lock:
            held.set()
            done.wait()

    async def ask():
        answers.append(await bridge.call(is_on_loop))

    async def story():
        await ask()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, hold)
            await trio.to_thread.run_sync(held.wait)
            nursery.start_soon(ask)
            await trio.sleep(0.05)
            assert answers == [True]
            done.set()
        await ask()

    trio.run(story)
    assert answers == [True, False, True]


def test_after_one_slow_answer_handlers_leave_the_loop_for_a_while(bridge, monkeypatch):
    async def story():
        await bridge.call(time.sleep, 0.11)
        assert not await bridge.call(is_on_loop)
        monkeypatch.setattr("fsmount.fuse.bridge.monotonic", lambda: time.monotonic() + 61)
        assert await bridge.call(is_on_loop)

    trio.run(story)


@pytest.mark.parametrize(
    ("error", "code", "logged"),
    [
        (OSError(errno.ENOSPC, "full"), errno.ENOSPC, ""),
        (FUSEError(errno.ESTALE), errno.ESTALE, ""),
        (StrewfsError("lost"), errno.EIO, "failed: lost"),
        (KeyError(1), errno.EIO, "met a bug"),
    ],
)
def test_any_error_becomes_an_errno(bridge, caplog, error, code, logged):
    def handler():
        raise error

    with pytest.raises(FUSEError) as raised:
        trio.run(bridge.call, handler)
    assert raised.value.errno == code
    assert logged in caplog.text and bool(logged) == bool(caplog.text)
