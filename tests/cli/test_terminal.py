"""What people see: folded lines, progress, suggestions, Ctrl-C, and locales other than UTF-8."""

import os
import pty
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
from msgspec.structs import replace as changed

from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.local import volume_file
from dispersal.local.jobs import Job
from strewfs._cli import status_screen
from strewfs._cli.output import fold
from tests.support.mounts import COMMAND, Site, environment, eventually, strewfs
from tests.support.volumes import Cluster, random_bytes, write_file
from verify.check import verify
from verify.report import Finding
from verify.status.record import Action, Advice
from verify.status.unopened import status_of


@pytest.mark.parametrize(
    "whole",
    [
        "strewfs backend replace photos '/media/ann/My Passport' NEW  # unless it comes back",
        "`strewfs verify --level full`",
        "/media/ann/My Passport 4TB/strewfs photos",
        "s3://bucket/a-long-prefix?endpoint=https://s3.example.org:9000&profile=home",
    ],
)
def test_folding_never_breaks_a_command_or_a_path(whole):
    for words in range(20):
        line = f"{'word ' * words}see: {whole}"
        folded = fold(line, 40, "  ")
        assert whole in folded and folded.split() == line.split()
        assert all(len(each) <= 40 for each in folded.split("\n") if whole not in each)


def test_folding_goes_on_after_a_path_and_keeps_a_title_with_its_text():
    folded = fold("State      lost: /mnt/d1, which isn't there, and the disk's twin", 30, " " * 11)
    assert folded.split("\n") == [
        "State      lost: /mnt/d1,",
        "           which isn't there,",
        "           and the disk's twin",
    ]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("stauts photos", "'status'"),
        ("umount photos", "'unmount'"),
        ("backend replce photos", "'replace'"),
        ("status fotos", "did you mean photos?"),
        ("history Photos", "did you mean photos?"),
    ],
)
def test_a_mistyped_command_or_volume_gets_a_suggestion(arguments, hint):
    volume_file.save(
        volume_file.path_of("photos"),
        volume_file.VolumeFile(bytes(16), "none", ("/a", "/b")),
        replace=False,
    )
    assert hint in strewfs(*arguments.split(), expect=None).stderr


def test_a_limited_rebuild_shows_in_any_terminal_and_ctrl_c_says_how_to_go_on(site):
    with open_volume(volume_file.load(site.file), Options(write=True)) as volume:
        write_file(volume, "file", random_bytes(3 << 20))
    shutil.rmtree(site.backends[1])
    replace = ["backend", "replace", str(site.file), str(site.backends[1]), str(site.root / "new")]
    with subprocess.Popen(
        [*COMMAND, *replace, "--rate", "50K"],
        env=environment(**site.env),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as rebuild:
        try:
            (job,) = eventually(lambda: site.status()["jobs"])
            assert job["task"] == "rebuild" and job.keys() >= {"done", "total"}
            os.killpg(rebuild.pid, signal.SIGINT)
            said = rebuild.communicate(timeout=60)[1]
        finally:
            rebuild.kill()
    assert rebuild.returncode == 1 and "Traceback" not in said
    assert said.endswith(f"to go on, run:\n  strewfs {' '.join(replace)} --rate 50K\n")
    assert site.status()["jobs"] == []
    site.run(*replace)
    assert site.status()["state"] == "healthy"


def test_a_long_command_with_no_mount_lets_others_join_in_or_names_itself(site):
    with open_volume(volume_file.load(site.file), Options(write=True)) as volume:
        write_file(volume, "file", random_bytes(300_000))
    before = site.status()
    shape = ["-k", str(before["k"] - 1), "-m", str(before["m"] + 1)]
    with subprocess.Popen(
        [*COMMAND, "reshape", str(site.file), *shape, "--rate", "2K"],
        env=environment(**site.env),
        stderr=subprocess.PIPE,
        text=True,
    ) as reshape:
        try:
            eventually(lambda: site.status()["changes"])
            site.run("backend", "add", site.file, site.root / "more")
            refusal = site.run("rebalance", site.file, expect=1).stderr
            assert "at work on the reshape" in " ".join(refusal.split())
            assert "Gave up the reshape" in site.run("cancel", site.file).stdout
            assert "has been given up" in reshape.communicate(timeout=60)[1]
        finally:
            reshape.kill()
    after = site.status()
    assert (after["k"], after["state"], after["changes"]) == (before["k"], "healthy", [])
    assert len(after["backends"]) == len(before["backends"]) + 1


def test_a_progress_bar_shows_a_rate_within_80_columns():
    script = (
        "import time; from strewfs._cli.output import progress_bar\n"
        "with progress_bar() as progress:\n"
        "    for step in range(4): progress('rebuilding', step << 30, 9 << 40); time.sleep(0.1)"
    )
    screen, terminal = pty.openpty()
    env = environment(COLUMNS=80, TERM="xterm")
    subprocess.run([sys.executable, "-c", script], stderr=terminal, env=env, check=True)
    shown = re.sub(r"\x1b\[[0-9;?]*\w", "", os.read(screen, 1 << 16).decode())
    os.close(screen), os.close(terminal)
    assert re.search(r"rebuilding .* 3\.0 GiB of 9\.0 TiB [\d.]+ .iB/s", shown), shown
    assert max(map(len, re.split("[\r\n]", shown))) <= 80


def test_names_outside_the_locale_are_escaped_and_backends_are_still_found(tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    with Site(tmp_path, [tmp_path / f"Données{n}" for n in range(3)]) as site:
        site.create().run("snapshot", "create", site.file, "写真")
        site.env |= ascii_only | {"PYTHONIOENCODING": "latin-1"}
        assert "\\u5199" in site.run("snapshot", "list", site.file, errors="replace").stdout
        site.run("backend", "add", site.file, tmp_path / "Données3", errors="replace")
        assert [each["state"] for each in site.status()["backends"]] == ["online"] * 4
        assert str(tmp_path / "Données3") in site.file.read_text()


@pytest.mark.parametrize(
    "start",
    [["-m", "fsmount"], ["-c", "from fsmount.cli.main import main; main()"]],
    ids=["module", "script of an editable install"],
)
def test_the_first_releases_ways_to_start_the_command_still_work(start):
    command = [sys.executable, *start, "verify"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert done.returncode == 16 and done.stderr.startswith("Usage: strewfs verify")


def test_the_list_of_commands_cuts_no_summary_short():
    listed = strewfs("--help").stdout.partition("Commands:")[2].splitlines()
    assert len(listed) > 20 and [line for line in listed if line.endswith("...")] == []


def test_a_change_that_is_running_is_not_offered_for_resuming(capsys):
    cluster = Cluster()
    status = status_of(cluster.file, cluster.options, cluster.world)
    status = changed(status, unfinished=Advice(Action.RESUME_REPLACE, 1, "old", "new"))
    running = (Job("rebuild", "checking", 1, 2, None, None, 0, 1),)
    for jobs in ((), running):
        status_screen.show(changed(status, jobs=jobs), "photos", "")
        assert ("to resume it" in capsys.readouterr().out) == (not jobs)


@pytest.mark.parametrize(
    ("repaired", "told"),
    [
        ([], "no damage"),
        ([True], "1 fault, now repaired"),
        ([False, False], "2 faults, not repaired"),
        ([True, False, False], "3 faults, 1 of them repaired"),
    ],
)
def test_the_history_tells_what_a_pass_found_in_words(repaired, told):
    with Cluster().open() as volume:
        report = verify(volume, "signatures")
    damaged = tuple(Finding("d1", "label", "is bad", each) for each in repaired)
    assert replace(report, damaged=damaged).summary.endswith(f", and found {told}")
