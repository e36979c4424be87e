"""A command's caller gets its exit code and its output at once, whatever holds the process."""

import signal
import subprocess
import sys

import pytest

from dispersal.base.process import start_time
from tests.support.mounts import environment, eventually

PRELUDE = "import os, signal, sys, time\nfrom strewfs._cli.supervise import run_supervised\n"


def supervised(body):
    script = f"{PRELUDE}def command():\n    {body}\nrun_supervised(command)"
    return subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment(), text=True
    )


def test_a_child_that_cannot_end_holds_up_neither_the_exit_code_nor_the_pipe():
    with supervised("print('done'); os._exit = lambda code: time.sleep(600); return 4") as caller:
        assert (caller.communicate(timeout=30)[0], caller.returncode) == ("done\n", 4)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_ending_the_command_ends_its_work(number):
    with supervised("print(os.getpid(), flush=True); time.sleep(600)") as caller:
        worker = int(caller.stdout.readline())
        caller.send_signal(number)
        assert caller.wait(30) == -number
    eventually(lambda: not start_time(worker))


def test_a_child_that_is_killed_is_no_success():
    with supervised("os.kill(os.getpid(), signal.SIGKILL)") as caller:
        assert caller.wait(30) == -signal.SIGKILL
