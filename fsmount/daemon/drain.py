"""Taking in what the kernel still holds of files that are open.

Asked to sync a FUSE filesystem, the kernel may send only some of its dirty pages, and does not wait
for the answers. So it is asked until a round begins with no write under way and brings no new one.
"""

import logging

import trio

from dispersal.base.worker import in_worker
from dispersal.base.world import Runner
from fsmount.daemon.mount_shell import MountShell
from fsmount.fuse.handles import Handles

log = logging.getLogger(__name__)

_ROUND_S = 0.1


async def drain(runner: Runner, handles: Handles, shell: MountShell, patience_s: float) -> None:
    """Needs requests to be served. A program that never stops writing uses up the patience."""
    with trio.move_on_after(patience_s):
        while handles.writers:
            ended = handles.writes_ended
            # Older kernels do wait, for as long as a backend hangs.
            await in_worker(runner, shell.write_back, patience_s=0)
            await trio.sleep(_ROUND_S)
            if handles.writes_begun == ended:
                break
        return
    log.warning(
        "open files were still being written after %.0f s; going on without the rest", patience_s
    )
