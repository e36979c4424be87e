"""Taking in what the kernel still holds of files that are open.

Asked to sync a FUSE filesystem, the kernel may send only some of its dirty pages, and does not wait
for the answers. So it is asked until a round begins with no write under way and brings no new one.
"""

import logging
import threading
import time

from fsmount.daemon.mount_table import MountShell
from fsmount.fuse.handles import Handles

log = logging.getLogger(__name__)

_ROUND_S = 0.1


def drain(handles: Handles, shell: MountShell, patience_s: float) -> None:
    """Needs the loop to be running. A program that never stops writing uses up the patience."""
    deadline = time.monotonic() + patience_s

    def ask_until_quiet() -> None:
        while handles.writers and time.monotonic() < deadline:
            ended = handles.writes_ended
            shell.write_back()
            time.sleep(_ROUND_S)
            if handles.writes_begun == ended:
                break

    # Older kernels do wait, for as long as a backend hangs.
    asking = threading.Thread(target=ask_until_quiet, name="drain", daemon=True)
    asking.start()
    asking.join(patience_s)
    if time.monotonic() >= deadline:
        log.warning(
            "open files were still being written after %.0f s; going on without the rest",
            patience_s,
        )
