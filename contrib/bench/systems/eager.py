"""The `strewfs` command with a scrubber that never rests between passes.

Its level, its rate and its way of yielding are the usual ones. A real mount's first pass comes
minutes after mounting and the next one hours later, so a short trial would meet none.
"""

import sys
from functools import partial

from strewfs._cli.main import main
from verify.scrubbing import service

if __name__ == "__main__":
    # The mounts without a scrubber start from here too, so that they differ in nothing else.
    if "noscrub" not in sys.argv[-1]:
        service.TICK_S = 0.01
    service.Plan = partial(service.Plan, first_delay_s=0, interval_s=0)
    main()
