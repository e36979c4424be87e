"""A long command that has the lease takes other commands' requests, as a mount would."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from pathlib import Path

import trio

from backends.protocol import StrewfsError
from dispersal.assembly.volume import Volume
from dispersal.base.progress import Progress
from dispersal.base.worker import in_worker
from fsmount.daemon import control_wire
from fsmount.daemon.control_server import ControlServer
from fsmount.perform import perform
from fsmount.requests import Outcome, Request

_MOST_WORKERS = 64
_POLL_S = 0.1


def keeping_lease(volume: Volume, progress: Progress) -> Progress:
    """With no mount to do it."""

    def advance(task: str, done: int, total: int) -> None:
        if volume.writer is not None:
            volume.writer.renew_lease_if_due()
        progress(task, done, total)

    return advance


@contextlib.contextmanager
def taking_requests(volume: Volume, path: Path, has_company: threading.Event) -> Iterator[None]:
    """Ends once they are answered. Only an interruption cuts them short."""
    runner, is_interrupted = volume.world.runner("joined", _MOST_WORKERS), Future[bool]()

    async def answer(request: Request, progress: Progress) -> Outcome:
        has_company.set()
        work = partial(perform, request, volume, path, keeping_lease(volume, progress))
        return await in_worker(runner, work)

    async def serve() -> None:
        greeting = control_wire.Greeting(os.getpid(), b"", os.fsencode(path), "", True, 0)
        folder = control_wire.command_directory()
        server = ControlServer(volume.configuration.volume, greeting, answer, folder)
        async with trio.open_nursery() as tasks:
            await tasks.start(server.run)
            while not is_interrupted.done() or (server.is_busy and not is_interrupted.result()):
                await trio.sleep(_POLL_S)
            await server.stop_work()
            await server.say_farewell("")
            tasks.cancel_scope.cancel()

    serving = runner.submit(partial(trio.run, serve))
    try:
        yield
    except BaseException as error:
        is_interrupted.set_result(not isinstance(error, StrewfsError))
        raise
    else:
        is_interrupted.set_result(False)
    finally:
        serving.result()
        runner.close()
