"""Volumes that earlier versions wrote. If these fail, fix the code and never the volumes."""

import os
import shutil
import stat
import tarfile

import pytest

import strewfs
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.local import volume_file
from tests.format.contents import PASSPHRASE, STATES, File
from tests.format.make_golden import GOLDEN, KINDS
from tests.format.reader import Reader
from tests.support.volumes import write_file

VERSIONS = pytest.mark.parametrize("version", [1, 2])


def unpack(version, name, root):
    with tarfile.open(GOLDEN / f"v{version}-{name}.tar.xz") as archive:
        # Debian's Python 3.11 has no filters.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(root)
    return root / "volume.toml"


def contents(volume, snapshot, path="/", seen=None):
    found, seen = volume.stat(path, snapshot=snapshot), {} if seen is None else seen
    data = volume.read_bytes(path, snapshot=snapshot) if found.is_file else b""
    first = seen.setdefault(found.ino, path)
    files = {
        path: File(
            *(found.mode, data or os.fsencode(found.target or "")),
            *(volume.xattrs(path, snapshot=snapshot), found.uid, found.gid, found.mtime_ns),
            *(found.rdev, "" if first == path else first),
        )
    }
    for name in volume.listdir(path, snapshot=snapshot) if found.is_dir else ():
        files |= contents(volume, snapshot, os.path.join(path, name), seen)
    return files


@VERSIONS
@pytest.mark.parametrize("name", KINDS)
def test_golden_volume_opens_whole_and_takes_writes(version, name, tmp_path):
    toml, (layout, count) = unpack(version, name, tmp_path), KINDS[name]
    with strewfs.Volume(toml, passphrase=PASSPHRASE) as volume:
        report = volume.verify("full")
        assert (report.damaged, report.coverage, volume.doubt) == ((), 1, "")
        assert [each.name for each in volume.snapshots()] == ["first", "second"]
    options = Options(write=True, passphrase=PASSPHRASE.encode, state_directory=lambda _: None)
    with open_volume(volume_file.load(toml), options) as writer:
        write_file(writer, "noise", b"today", 0)
    for slot in range(layout.spare if count > 1 else 0):
        shutil.rmtree(tmp_path / f"backend-{slot}")
    with strewfs.Volume(toml, passphrase=PASSPHRASE) as volume:
        for snapshot, state in STATES.items():
            found, wanted = contents(volume, snapshot), dict(state)
            if snapshot is None:
                assert found.pop("/noise").data == b"today" + wanted.pop("/noise").data[5:]
            assert found == wanted


@VERSIONS
@pytest.mark.parametrize("name", KINDS)
def test_separate_reader_agrees_on_the_golden_volume(version, name, tmp_path):
    unpack(version, name, tmp_path)
    reader = Reader(tmp_path.glob("backend-*"), PASSPHRASE.encode())
    assert reader.checkpoint
    assert len(reader.commits) >= 3
    for snapshot, state in STATES.items():
        for path, file in state.items():
            if stat.S_ISREG(file.mode):
                assert reader.read(os.fsencode(path), snapshot and snapshot.encode()) == file.data
