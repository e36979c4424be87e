"""`VOLUME LEVEL` or `VOLUME replace OLD NEW`: one check or rebuild, timed without start-up.

It has a process of its own, so that the peak of memory is its alone.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

from contrib.bench import machine


class Outcome(NamedTuple):
    seconds: float
    peak_bytes: int
    # Includes opening the volume, which `seconds` does not.
    bytes_read: int
    stored_bytes: int


def main(name: str, task: str, *places: str) -> None:
    from dispersal.assembly.opening import open_volume
    from dispersal.base.progress import no_progress
    from dispersal.local import volume_file
    from fsmount.daemon.tuning import tune_process
    from fsmount.perform import perform
    from fsmount.requests import ReplaceBackend
    from verify.check import verify

    tune_process()  # As the commands do.
    path = Path(name)
    with open_volume(volume_file.load(path)) as volume:
        machine.drop_caches(path)
        start = time.perf_counter()
        if task == "replace":
            perform(ReplaceBackend(*places), volume, path, no_progress)
            counts = 0, 0
        else:
            report = verify(volume, task)
            if report.damaged:
                sys.exit(f"the check found damage: {report.damaged[0]}")
            counts = report.bytes_read, report.stored_bytes
        seconds = time.perf_counter() - start
    peak_bytes = machine.memory_bytes(os.getpid(), "VmHWM")
    print(json.dumps(Outcome(seconds, peak_bytes, *counts)._asdict()))


if __name__ == "__main__":
    main(*sys.argv[1:])
