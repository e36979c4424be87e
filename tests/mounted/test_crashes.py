"""The mount's process is killed, or its mount is taken away, at a bad moment."""

import contextlib
import mmap
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.mounted.posix.calls import get, opened, outcome, put
from tests.mounted.posix.loads import LOADS
from tests.support.mounts import eventually


def kill_under_load(site, rounds):
    """`site` holds a volume on backends of any kind, and is not mounted. It is left so."""
    rng, dying = random.Random(rounds), threading.Event()

    def work(load):
        try:
            while True:
                load.step()
                load.steps += 1
        except (OSError, sqlite3.Error):
            if not dying.is_set():
                raise

    site.mount()
    loads = [kind(site.path) for kind in LOADS]
    for number in range(rounds):
        dying.clear()
        # The open directory keeps the dead mount busy, as a shell would.
        with opened(site.path, os.O_RDONLY):
            with ThreadPoolExecutor(len(loads)) as pool:
                workers = [pool.submit(work, load) for load in loads]
                try:
                    if number == 0:
                        eventually(lambda: all(load.steps for load in loads))
                    # Some rounds last until cleaning has begun.
                    time.sleep(rng.uniform(3, 5) if number % 8 == 5 else rng.uniform(0.05, 1))
                finally:
                    dying.set()
                    site.kill()
            for worker in workers:
                worker.result()
            assert outcome(os.statvfs, site.path) == "ENOTCONN"
            if number % 8 == 3:
                shutil.rmtree(site.state)
            if number % 8 == 7:
                assert site.verify("--level", "full")["damaged"] == []
            # A kill in the middle of a commit leaves that commit out, which is said once.
            said = site.mount().stderr.splitlines()
            assert said == [] or (len(said) == 1 and "too few backends to count" in said[0])
        for load in loads:
            load.check()
    site.unmount()
    assert site.verify("--level", "full")["damaged"] == []


@pytest.mark.timeout(3600)
def test_every_fsynced_byte_survives_kill_under_load(site, long):
    kill_under_load(site, 200 if long else 8)


def test_closed_file_survives_a_kill_five_seconds_later_and_orphans_are_freed(mounted):
    data = os.urandom(300_000)
    with contextlib.suppress(OSError), opened(mounted.path / "orphan") as orphan:
        os.write(orphan, data[::-1])
        os.unlink(mounted.path / "orphan")
        os.fsync(orphan)
        put(mounted.path / "f", data)
        time.sleep(5)
        mounted.kill()
    mounted.mount()
    assert get(mounted.path / "f") == data
    assert mounted.status()["logical_bytes"] == len(data)


def test_sigterm_keeps_what_open_files_hold(mounted):
    data = os.urandom(30 << 20)
    written = os.open(mounted.path / "written", os.O_WRONLY | os.O_CREAT)
    mapped = os.open(mounted.path / "mapped", os.O_RDWR | os.O_CREAT)
    os.truncate(mapped, 100_000)
    with mmap.mmap(mapped, 0) as view:
        view[:] = data[:100_000]
        os.write(written, data)
        # Not through `subprocess`, whose child would write the pages back as it closes them.
        mounted.kill(signal.SIGTERM)
    for fd in (written, mapped):
        outcome(os.close, fd)
    assert os.listdir(mounted.path) == []
    mounted.mount()
    assert get(mounted.path / "written") == data
    assert get(mounted.path / "mapped") == data[:100_000]


def test_plain_unmounts_lose_nothing_and_the_next_mount_waits(mounted):
    commands = [["fusermount3", "-u"], *([["umount"]] if os.geteuid() == 0 else [])]
    for command in commands:
        data = os.urandom(20 << 20)
        put(mounted.path / command[0], data)
        subprocess.run([*command, mounted.path], check=True)
        mounted.mount()
        assert get(mounted.path / command[0]) == data


def test_clearing_a_dead_mount_says_that_changes_may_be_lost(mounted):
    mounted.kill()
    assert "has died" in mounted.run("unmount", mounted.path).stderr
