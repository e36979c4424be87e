"""quickstart, s3-demo and benchmark, in the environment that runs these tests."""

import json
import sys
from xml.etree import ElementTree

import pytest

from tests.shipping.conftest import require, run
from tests.support.mounts import REPOSITORY, Site, require_fuse

CONTRIB = REPOSITORY / "contrib"


@pytest.fixture
def home(tmp_path, monkeypatch):
    require_fuse()
    monkeypatch.setenv("STREWFS_PYTHON", sys.executable)
    monkeypatch.setenv("STREWFS_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "my data"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with Site(tmp_path):
        yield tmp_path


def test_what_quickstart_suggests_works_and_it_mounts_the_same_volume_again(home):
    place = home / "it's here"
    advice = run(CONTRIB / "quickstart", place).stdout
    assert run(CONTRIB / "quickstart", place).stdout == advice
    commands = [line for line in advice.splitlines() if line.startswith("   ")]
    assert len(commands) == 5
    run("sh", "-ec", "\n".join([*commands, advice.partition("To finish: ")[2]]))
    assert not place.is_mount()
    run(CONTRIB / "quickstart", place)
    assert (place / "docs/system.md").read_bytes() == (REPOSITORY / "docs/system.md").read_bytes()


def test_the_s3_demo_mounts_a_volume_and_leaves_nothing_when_stopped(home):
    try:
        advice = run(CONTRIB / "s3-demo", home / "mnt").stdout
        (home / "mnt/file").write_text("in six buckets")
        run("sh", "-ec", advice.splitlines()[1].removeprefix("Check it: "))
        assert "already" in run(CONTRIB / "s3-demo", home / "mnt", expect=1).stderr
    finally:
        run(CONTRIB / "s3-demo", "--stop")
    assert not (home / "mnt").is_mount()
    assert not (home / "cache/strewfs-s3-demo").exists()
    assert str(home / "cache") not in run("ps", "-e", "-ww", "-o", "args").stdout


def test_the_benchmark_reports_and_cleans_up(home, long):
    require(root=True)
    (scratch := home / "scratch").mkdir()
    few = ["--only", "write,create", "--systems", "ext4,strewfs,nothing"]
    every = ["all", "--systems", "ext4,strewfs,nothing,strewfs-30ms,nodes,key"]
    files = ["--json", home / "out.json", "--chart", home / "out.svg", "--directory", scratch]
    table = run(
        CONTRIB / "benchmark", *(every if long else few), "--runs=1", "--scale=.002", *files
    )
    assert "x ext4, of 0.6" in table.stdout
    rows = json.loads((home / "out.json").read_text())["suites"]["filesystems"]["rows"]
    assert set(rows["create"]["samples"]) == {"ext4", "strewfs", "nothing"}
    assert "write (MB/s)" in "".join(ElementTree.parse(home / "out.svg").getroot().itertext())
    assert not list(scratch.iterdir())
