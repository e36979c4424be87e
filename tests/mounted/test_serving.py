"""A real mount on trio, with and without the short cut."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mounts import environment, eventually, require_fuse

MOUNT = """
import faulthandler, signal, pyfuse3
faulthandler.register(signal.SIGUSR1)
{prelude}
from strewfs._cli.main import main
main()
"""


@pytest.mark.parametrize(
    ("prelude", "is_plain"),
    [
        ("", False),
        ("import os; os.environ['STREWFS_PLAIN_TRIO'] = '1'", True),
        ("pyfuse3.__version__ = '99.0'", True),
    ],
    ids=["short cut", "plain by choice", "unknown pyfuse3"],
)
def test_the_mount_runs_on_trio_and_ends_durably_on_a_signal(site, prelude, is_plain):
    require_fuse()
    log, files = site.root / "log", {site.path / str(n): os.urandom(n * 9000) for n in range(24)}
    command = [sys.executable, "-c", MOUNT.format(prelude=prelude)]
    with log.open("wb") as stderr:
        process = subprocess.Popen(
            [*command, "mount", "-f", site.file, site.path],
            env=environment(**site.env),
            stderr=stderr,
        )
    eventually(lambda: "mounted" in log.read_text(), 30)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda path: path.write_bytes(files[path]), files))
    process.send_signal(signal.SIGUSR1)
    eventually(lambda: "in serve" in log.read_text())
    process.terminate()
    assert process.wait() == 0
    assert "trio/_core/_run.py" in log.read_text()
    assert ("plain trio" in log.read_text()) == is_plain
    site.mount("-o", "ro")
    assert {path: path.read_bytes() for path in site.path.iterdir()} == files
