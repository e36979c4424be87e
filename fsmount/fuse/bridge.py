"""Between the loop and the volume: waiting without blocking, and errors as errno values."""

import errno
import functools
import logging
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pyfuse3 import FUSEError

from backends.protocol import StrewfsError
from dispersal.commits.admission import Refused
from dispersal.files.pending import Loaded, Pending
from fsmount.fuse.loop import result_of

T = TypeVar("T")
Handler = Callable[..., Awaitable[Any]]

log = logging.getLogger(__name__)


async def patiently(operation: Callable[..., T], *arguments: object) -> T:
    """The asynchronous twin of `dispersal.files.pending.blocking`."""
    loaded: Loaded = {}
    while True:
        try:
            return operation(*arguments, loaded)
        except Pending as pending:
            futures = pending.futures
        for future in futures:
            loaded.update(await result_of(future))


class Activity:
    """Counts requests, so that background work can tell when it is in the way."""

    requests = 0


def guarded(handler: Handler, activity: Activity) -> Handler:
    """Any exception but FUSEError would end the mount."""

    @functools.wraps(handler)
    async def guard(*arguments: object) -> Any:
        activity.requests += 1
        try:
            return await handler(*arguments)
        except FUSEError:
            raise
        except (Refused, OSError) as error:
            raise FUSEError(error.errno or errno.EIO) from None
        except StrewfsError as error:
            log.error("%s failed: %s", handler.__name__, error)
        except Exception:
            log.exception("%s met a bug; the request fails and the mount goes on", handler.__name__)
        raise FUSEError(errno.EIO)

    return guard
