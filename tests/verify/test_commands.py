"""`verify` and `scrub` as real processes, on directories and beside a real mount."""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import threading
import time
import urllib.request

import pytest

from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.local import volume_file
from tests.support.mounts import COMMAND, Site, environment, eventually
from tests.support.volumes import random_bytes, write_file
from verify.check import verify
from verify.passes.structure import catch_up
from verify.report import LEVELS

NASTY = b"/$(touch pwned)`touch pwned`\n\x1b[2J\xff"
NASTY_TEXT = r"/$(touch pwned)`touch pwned`\x0a\x1b[2J\xff"


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site.create()


def opened(site, write=False):
    options = Options(write=write, state_directory=lambda volume: None)
    return open_volume(volume_file.load(site.file), options)


def store(site, files):
    with opened(site, write=True) as volume:
        for path, data in files.items():
            write_file(volume, path, data)
            volume.sync()


def fragments(backend):
    return sorted(path for path in (backend / "stripes").rglob("*") if path.is_file())


@contextlib.contextmanager
def started(site, *arguments):
    with subprocess.Popen(
        [*COMMAND, *map(os.fspath, arguments)],
        env=environment(**site.env),
        cwd=site.root,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_exit_codes_and_reports_follow_the_damage(site):
    store(site, {NASTY: random_bytes(1100_000)})
    report = site.verify()
    assert (report["level"], report["damaged"], report["files_lost"]) == ("sample", [], [])
    assert 0 < report["bytes_read"] <= 2 * report["stored_bytes"]
    fragments(site.backends[0])[0].write_bytes(b"")
    text = site.run("verify", site.file, expect=4).stdout
    assert "is empty" in text and NASTY_TEXT in text and "--repair" in text
    assert "cannot see" in text and "\x1b" not in text
    (finding,) = site.verify("--repair", expect=1)["damaged"]
    assert (finding["backend"], finding["repaired"]) == (str(site.backends[0]), True)
    for backend in site.backends[:3]:
        fragments(backend)[0].unlink()
    assert site.verify("--repair", expect=4)["files_lost"] == [NASTY_TEXT]
    site.run("verify", site.root / "none.toml", expect=8)
    site.run("scrub", site.file, "--shard", "4/3", expect=16)


def test_the_service_heals_serves_metrics_and_tells_a_command(site):
    store(site, {NASTY: random_bytes(1200_000), "/other": random_bytes(1100_000, 3)})
    for backend in site.backends[:3]:
        fragments(backend)[0].unlink()
    (healable := fragments(site.backends[3])[1]).unlink()
    options = ["--metrics", "127.0.0.1:0", "--on-damage", "cat >> told; env > env", "--json"]
    with started(site, "scrub", site.file, *options) as process:
        address = process.stderr.readline().split()[-1]
        printed = json.loads(process.stdout.readline())
        eventually((site.root / "env").exists)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{address}/metrics") as answer:
            metrics = answer.read().decode()
        process.send_signal(signal.SIGTERM)
        log = process.communicate()[1]
    assert process.returncode == 0 and healable.exists()
    assert json.loads((site.root / "told").read_text()) == printed
    assert printed["files_lost"] == [NASTY_TEXT]
    for line in ("passes_total 1.0", "repaired_total 1.0", "files_lost 1.0", "lost_stripes 1.0"):
        assert f"\nstrewfs_scrub_{line}\n" in metrics
    assert NASTY_TEXT in log and "\x1b" not in log and "Traceback" not in log
    assert "pwned" not in metrics + (site.root / "env").read_text()
    assert not (site.root / "pwned").exists()
    assert site.status()["checks"]["lost_stripes"] == 1
    site.run("scrub", site.file, "--once", expect=4)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_repair_leaves_only_whole_fragments_and_is_finished_later(site, number):
    store(site, {f"/{n}": random_bytes(1100_000, n) for n in range(40)})
    sound = {path: path.read_bytes() for path in fragments(site.backends[0])}
    shutil.rmtree(site.backends[0] / "stripes")
    with started(site, "verify", site.file, "--repair") as process:
        while not any(path.exists() for path in sound) and process.poll() is None:
            time.sleep(0.001)
        process.send_signal(number)
        errors = process.communicate()[1]
    # On a loaded machine the repair can be over before the signal comes.
    assert process.returncode in (1, -number if number == signal.SIGKILL else 32), errors
    assert all(path.read_bytes() == data for path, data in sound.items() if path.exists())
    with opened(site) as volume:
        assert verify(volume, "signatures", repair=True).exit_code in (0, 1)
    assert {path: path.read_bytes() for path in sound} == sound


def test_no_false_alarm_beside_a_busy_mount(site, long):
    site.mount()
    # With no state directory in common, `gc` does not see this reader and grants it no grace.
    volume, stop, failures = opened(site), threading.Event(), []

    def churn():
        draw = random.Random(1)
        try:
            while not stop.is_set():
                with open(site.path / f"f{draw.randrange(6)}", "wb") as file:
                    file.write(draw.randbytes(draw.choice([100, 70_000, 1200_000])))
                    file.flush()
                    os.fsync(file.fileno())
        except OSError as error:
            failures.append(error)

    def collect():
        while not stop.wait(1):
            if site.run("gc", site.file, expect=None).returncode:
                failures.append("gc")

    threads = [threading.Thread(target=work) for work in (churn, collect)]
    for thread in threads:
        thread.start()
    try:
        deadline, rounds = time.monotonic() + (120 if long else 6), 0
        while rounds < 8 or time.monotonic() < deadline:
            catch_up(volume)
            report = verify(volume, LEVELS[rounds % 4], repair=rounds % 8 > 3)
            assert (report.damaged, report.files_at_risk, report.files_lost) == ((), (), ())
            rounds += 1
    finally:
        stop.set()
        volume.close()
        for thread in threads:
            thread.join()
    site.run("scrub", site.file, "--once")
    site.unmount()
    assert not failures
    assert "repaired" not in site.log()
    site.verify("--level", "full")
