"""The public API. A change that makes this file fail breaks somebody's program."""

import dataclasses
import inspect
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import strewfs
from dispersal.admin import snapshots
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.layout import Layout
from dispersal.local import volume_file
from tests.support.mounts import environment
from tests.support.volumes import random_bytes, write_file

MANUAL = (Path(__file__).parents[1] / "docs/api.md").read_text()
CAT = random_bytes(1_200_000)
ERRORS = {"Error", "LostError", "NotFoundError", "PassphraseError"}
RECORDS = {
    "Stat": "ino mode uid gid nlink size rdev atime_ns mtime_ns ctime_ns target is_dir is_file",
    "Snapshot": "name created_s",
    "Damage": "backend object problem repaired",
    "Report": "level ok stored_bytes bytes_read coverage not_checked damaged files_at_risk "
    "files_lost",
}
CALLS = {
    "Volume(volume, *, passphrase=None)",
    "listdir(path='/', *, snapshot=None)",
    "stat(path, *, snapshot=None)",
    "xattrs(path, *, snapshot=None)",
    "open(path, *, snapshot=None)",
    "read_bytes(path, *, snapshot=None)",
    "snapshots()",
    "verify(level='sample', *, repair=False, progress=None)",
    "doubt",
    "close()",
}


def create(root, secrecy="keyless"):
    urls = [str(root / f"disk{slot}") for slot in range(3)]
    file, _ = create_volume(urls, Blueprint(Layout(secrecy, 2, 1), passphrase="süß".encode()))
    volume_file.save(volume_file.path_of("photos"), file, replace=False)
    return file


@pytest.fixture
def photos(tmp_path):
    file = create(tmp_path)
    with open_volume(file, Options(write=True)) as volume:
        write_file(volume, "2019/cat.jpg", CAT)
        snapshots.create(volume, b"monday")
        write_file(volume, "2019/cat.jpg", b"new", 0)
        write_file(volume, b"2019/\xff", b"")
    return file


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def spelling(name, member):
    if isinstance(member, property):
        return name
    parameters = inspect.signature(member).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def test_public_names_are_those_of_the_manual():
    assert public(strewfs) == ERRORS | set(RECORDS) | {"Volume"}
    assert set(strewfs.__all__) == public(strewfs) | {"__version__"}
    members = {name: getattr(strewfs.Volume, name) for name in public(strewfs.Volume)}
    assert {spelling(*each) for each in (members | {"Volume": strewfs.Volume}).items()} == CALLS
    for name, fields in RECORDS.items():
        assert public(getattr(strewfs, name)) == set(fields.split())
    for text in (*CALLS, *ERRORS, *RECORDS, *" ".join(RECORDS.values()).split()):
        assert f"`{text}`" in MANUAL
    assert re.match(r"\d", strewfs.__version__)


def test_no_private_class_is_a_base_of_a_public_one():
    for name in public(strewfs):
        assert {c.__module__ for c in getattr(strewfs, name).__mro__} == {"strewfs", "builtins"}
    assert all(issubclass(getattr(strewfs, name), strewfs.Error) for name in ERRORS)


def test_example_of_the_manual_runs_without_fuse(photos):
    example = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]
    program = "import sys; sys.modules['pyfuse3'] = None\n" + example
    environment = os.environ | {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8:replace"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.splitlines() == [f"cat.jpg {len(CAT)}", "? 0", str(CAT[:4]), "sound"]


def test_files_and_snapshots_are_read(photos):
    with strewfs.Volume(volume_file.path_of("photos")) as volume:
        assert [each.name for each in volume.snapshots()] == ["monday"]
        assert volume.listdir(b"2019") == ["cat.jpg", os.fsdecode(b"\xff")]
        assert volume.listdir(Path("/2019"), snapshot="monday") == ["cat.jpg"]
        assert volume.read_bytes("2019/cat.jpg") == b"new" + CAT[3:]
        with volume.open("2019/cat.jpg", snapshot="monday") as file:
            assert file.read(1_100_000) == CAT[:1_100_000]
            assert file.seek(-5, os.SEEK_END) == len(CAT) - 5
            assert (file.read(9), file.tell(), file.read()) == (CAT[-5:], len(CAT), b"")
        found = volume.stat("2019")
        assert (found.is_dir, found.is_file, volume.doubt) == (True, False, "")
        assert pickle.loads(pickle.dumps(found)) == found
        with pytest.raises(dataclasses.FrozenInstanceError):
            found.size = 1


def test_mistakes_raise_public_errors(photos):
    with pytest.raises(strewfs.Error, match="no volume file"):
        strewfs.Volume("other")
    with strewfs.Volume("photos") as volume:
        for call, kind in [
            (lambda: volume.stat("2019/cat.jpg/x"), strewfs.NotFoundError),
            (lambda: volume.listdir(snapshot="sunday"), strewfs.NotFoundError),
            (lambda: volume.listdir("2019/cat.jpg"), strewfs.Error),
            (lambda: volume.open("2019"), strewfs.Error),
            (lambda: volume.verify("thorough"), strewfs.Error),
        ]:
            with pytest.raises(kind):
                call()
        file = volume.open("2019/cat.jpg")
    volume.close()
    for call in (volume.listdir, volume.snapshots, volume.verify, file.read):
        with pytest.raises(strewfs.Error, match="closed"):
            call()


def test_key_volume_needs_its_passphrase(tmp_path):
    create(tmp_path, "key")
    for passphrase in (None, b"wrong"):
        with pytest.raises(strewfs.PassphraseError):
            strewfs.Volume("photos", passphrase=passphrase)
    with strewfs.Volume("photos", passphrase="süß") as volume:
        assert volume.listdir() == []


def test_damage_is_reported_and_repaired(photos, tmp_path):
    shutil.rmtree(tmp_path / "disk1/stripes")
    with strewfs.Volume("photos") as volume:
        heard = []
        report = volume.verify("full", progress=lambda *told: heard.append(told))
        assert (report.ok, report.files_lost, bool(heard)) == (False, (), True)
        assert {each.backend for each in report.damaged} == {str(tmp_path / "disk1")}
        assert "/2019/cat.jpg" in report.files_at_risk
        assert volume.verify("full", repair=True).ok
        assert volume.verify("full").damaged == ()


def test_lost_bytes_raise_and_are_never_made_up(photos, tmp_path):
    for slot in (0, 1):
        shutil.rmtree(tmp_path / f"disk{slot}/stripes")
    with strewfs.Volume("photos") as volume:
        with pytest.raises(strewfs.LostError):
            volume.read_bytes("2019/cat.jpg")
        assert "/2019/cat.jpg" in volume.verify("full").files_lost


def test_stream_raises_where_it_would_mix_two_versions(photos):
    with strewfs.Volume("photos") as volume, volume.open("2019/cat.jpg") as file:
        assert file.read(3) == b"new"
        with open_volume(photos, Options(write=True)) as writer:
            snapshots.delete(writer, b"monday")
            write_file(writer, "2019/cat.jpg", random_bytes(len(CAT), seed=1))
            writer.writer.cleaner.collect()
        with pytest.raises(strewfs.Error, match="changed"):
            file.read()


@pytest.mark.parametrize("theirs", ["verify.py", "backends/__init__.py"])
def test_a_module_of_the_users_with_one_of_our_names_is_named_and_not_run(tmp_path, theirs):
    (module := tmp_path / theirs).parent.mkdir(exist_ok=True)
    module.write_text("print('theirs was run')")
    (tmp_path / "script.py").write_text("import strewfs; strewfs.Volume")
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert not done.stdout
    assert re.match(
        f"ImportError: .*{re.escape(str(module))}.*rename", done.stderr.splitlines()[-1]
    )


def test_a_folder_of_the_users_that_is_no_package_is_in_nobodys_way(tmp_path):
    (tmp_path / "backends").mkdir()
    (tmp_path / "script.py").write_text("import strewfs; strewfs.Volume")
    subprocess.run([sys.executable, tmp_path / "script.py"], env=environment(), check=True)
