"""diff, export, ls, search and snapshot as people run them, on directories."""

import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.catalog.storage import Kind
from dispersal.local import volume_file
from strewfs._cli.main import strewfs
from tests.browse.trees import PAGE, stripe_of
from tests.support.volumes import DEFAULT, random_bytes, read_file, write_file
from verify.ledger import NewFindings

DATA = random_bytes(3 * PAGE)
WITHOUT_FUSE = "import sys; sys.modules['pyfuse3'] = None; import strewfs._cli.main as m; m.main()"


@pytest.fixture
def toml(tmp_path):
    urls = [str(tmp_path / f"disk{slot}") for slot in range(6)]
    file, _ = create_volume(urls, Blueprint(DEFAULT, page_bytes=PAGE))
    volume_file.save(tmp_path / "v.toml", file, replace=False)
    with open_volume(file, Options(write=True, state_directory=lambda _: None)) as volume:
        write_file(volume, "d/file", DATA)
        snapshots.create(volume, b"monday")
        volume.writer.cleaner.collect()
        write_file(volume, "d/file", b"needle", PAGE + 1)
        write_file(volume, b"d/new\x1b\xff", b"a needle")
    return str(tmp_path / "v.toml")


def lose_the_old_pages(toml):
    file = volume_file.load(volume_file.path_of(toml))
    with open_volume(file) as volume:
        stripe, _ = stripe_of(volume, "d/file", 0)
    for index, slot in enumerate(stripe.placement):
        (volume_file.path_of(file.backends[slot]) / stripe.name(index)).unlink()


def run(*arguments):
    return CliRunner().invoke(strewfs, list(map(str, arguments)), catch_exceptions=False)


def test_diff_prints_paths_and_ranges(toml):
    assert run("diff", toml, "monday").stdout.splitlines() == [
        "changed /d/  (mtime)",
        "changed /d/file  (bytes 4096-8191)",
        r"added   /d/new\x1b\xff",
    ]
    changes = json.loads(run("diff", toml, "monday", "--json").stdout)["changes"]
    assert (changes[1]["path"], changes[1]["ranges"]) == ("/d/file", [[4096, 8192]])
    assert run("diff", toml, "monday", "monday").stdout == ""


def test_search_prints_offsets_and_says_who_scanned(toml):
    result = run("search", toml, "needle")
    assert result.stdout.splitlines() == ["/d/file:4097", r"/d/new\x1b\xff:2"]
    assert "scanning on the client" in result.stderr
    found = json.loads(run("search", toml, "--hex", b"needle".hex(), "--limit=1", "--json").stdout)
    assert found["matches"] == [{"path": "/d/file", "offset": 4097}]
    assert run("search", toml, "needle", "--snapshot", "monday").stdout == ""
    assert run("search", toml, "--hex", "xyz").exit_code == run("search", toml, "").exit_code == 2


def test_export_needs_neither_fuse_nor_more_than_k_backends(toml, tmp_path):
    for slot in (0, 3):
        shutil.rmtree(tmp_path / f"disk{slot}")
    arguments = ["export", toml, tmp_path / "out", "d", "--snapshot", "monday"]
    subprocess.run([sys.executable, "-c", WITHOUT_FUSE, *arguments], check=True)
    assert (tmp_path / "out/d/file").read_bytes() == DATA


def test_loss_is_listed_and_the_exit_code_is_1(toml, tmp_path):
    lose_the_old_pages(toml)
    exported, searched = run("export", toml, tmp_path / "out"), run("search", toml, "needle")
    assert (exported.exit_code, searched.exit_code) == (1, 1)
    assert exported.stdout.splitlines()[0] == (
        "/d/file: partly lost, bytes 0-4095, 8192-12287; the rest is in file.strewfs-partial"
    )
    assert "bytes 0-4095, 8192-12287" in searched.stderr


def test_export_warns_if_the_newest_commit_is_in_doubt(toml, tmp_path):
    for slot in range(3):
        max((tmp_path / f"disk{slot}/commits").iterdir()).write_bytes(b"rotten")
    result = run("export", toml, tmp_path / "out")
    assert "may have been acknowledged" in result.stderr
    assert (result.exit_code, "earlier state" in result.stdout) == (1, True)
    assert (tmp_path / "out/d/file").read_bytes() == DATA


@pytest.mark.parametrize("is_mounted", [False, True])
def test_restore_after_an_export_found_rot_is_not_skipped(toml, tmp_path, is_mounted):
    file = volume_file.load(volume_file.path_of(toml))
    with open_volume(file) as volume:
        stripe, _ = stripe_of(volume, "d/file", 0)
    for index, slot in enumerate(stripe.placement):
        path = volume_file.path_of(file.backends[slot]) / stripe.name(index)
        path.write_bytes(random_bytes(stripe.fragment_bytes, index))
    options = Options(write=True, new_findings=NewFindings())
    mount = open_volume(file, options) if is_mounted else None
    assert run("export", toml, tmp_path / "out").exit_code == 1
    with mount or open_volume(file, options) as volume:
        write_file(volume, "d/file", DATA)
    with open_volume(file) as volume:
        assert read_file(volume, "d/file") == read_file(volume, "d/file", b"monday") == DATA


def test_ls_lists_a_directory_a_file_or_a_snapshot(toml):
    assert run("ls", toml).stdout == "d\n"
    assert run("ls", toml, "d").stdout == "file\nnew\\x1b\\xff\n"
    assert run("ls", toml, "/d/", "--snapshot", "monday").stdout == "file\n"
    fields = run("ls", toml, "d/file", "-l").stdout.split()
    assert fields[:5] + fields[-1:] == ["-rw-r--r--", "1", "0", "0", str(len(DATA)), "file"]
    [entry] = json.loads(run("ls", toml, "--json").stdout)["entries"]
    assert (entry["name"], entry["type"], entry["mode"]) == ("d", "directory", 0o755)
    with pytest.raises(StrewfsError, match="has no d/other"):
        run("ls", toml, "d/other")


def test_snapshot_is_listed_with_its_space_and_gone_back_to(toml):
    [listed] = json.loads(run("snapshot", "list", toml, "--json").stdout)["snapshots"]
    assert (listed["name"], listed["frees_bytes"], listed["scheduled"]) == ("monday", PAGE, False)
    assert "Snapshots hold 4.0 KiB" in run("gc", toml).stdout
    saved = run("snapshot", "rollback", toml, "monday").stdout.split()[-1].rstrip(".")
    assert run("diff", toml, "monday").stdout == ""
    assert len(run("ls", toml, "d", "--snapshot", saved).stdout.split()) == 2


def test_rules_are_set_shown_and_removed(toml):
    for every, keep in (("1d", 30), ("60m", 5), ("1h", 24), ("1w", 1), ("7d", 0)):
        assert run("snapshot", "schedule", toml, "--every", every, "--keep", keep).exit_code == 0
    shown = run("snapshot", "schedule", toml).stdout
    assert shown == "every 1h, keep 24 (has 0)\nevery 1d, keep 30 (has 0)\n"
    for wrong in (["--every", "1h"], ["--keep", 1], ["--every", 0, "--keep", 1]):
        assert run("snapshot", "schedule", toml, *wrong).exit_code == 2


def test_export_falls_back_on_the_earlier_checkpoint(toml, tmp_path):
    file = volume_file.load(volume_file.path_of(toml))
    with open_volume(file, Options(write=True, state_directory=lambda _: None)) as volume:
        volume.writer.collect()
        older = {row.keyed.stripe.id for row in volume.catalog.storage.of_kind(Kind.CHECKPOINT)}
        write_file(volume, "newest", DATA[::-1])
        volume.writer.committer.checkpoint(lambda stripe: True)
        rows = volume.catalog.storage.of_kind(Kind.CHECKPOINT)
        newer = [row.keyed.stripe for row in rows if row.keyed.stripe.id not in older]
    assert newer
    for stripe in newer:
        for index, slot in enumerate(stripe.placement):
            (volume_file.path_of(file.backends[slot]) / stripe.name(index)).unlink()
    assert run("export", toml, tmp_path / "out").exit_code == 0
    assert (tmp_path / "out/newest").read_bytes() == DATA[::-1]
