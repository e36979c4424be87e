import errno
import itertools
import os
import resource
import stat
import subprocess

import pytest

from backends.protocol import StrewfsError
from dispersal.admin import snapshots
from dispersal.base.progress import Cancelled, no_progress
from dispersal.browse.export import export
from dispersal.browse.pieces import Range
from dispersal.catalog.view import ROOT
from dispersal.files import acl
from dispersal.files.attributes import Change
from dispersal.files.tree import NewFile
from tests.browse.trees import (
    PAGE,
    acl_for,
    inode_at,
    make,
    ruin_page,
    stripe_of,
    symlink,
    truncate,
)
from tests.support.volumes import LAYOUTS, Cluster, random_bytes, write_file

NOBODY = 65534
WHEN = 1_234_567_890_123_456_789
BEFORE_1970 = -1_000_000_000_000_000_001
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="takes root")


@pytest.fixture
def cluster():
    return Cluster(page_bytes=PAGE)


@pytest.fixture
def volume(cluster):
    with cluster.open(write=True) as volume:
        yield volume


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def run(volume, destination, *paths, snapshot=None, progress=no_progress):
    """The problems, by path."""
    volume.sync()
    problems = []
    view = volume.view(snapshot)
    tally = export(volume, view, destination, paths, problems.append, progress)
    assert tally.problems == len(problems)
    return {problem.path: problem for problem in problems}


def names(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*"))


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_fewest_backends_give_every_byte(name, tmp_path):
    layout, count = LAYOUTS[name]
    cluster, data = Cluster(layout, count, compress=True), random_bytes(1_300_000) + b"ab" * 99_999
    with cluster.open(write=True) as volume:
        write_file(volume, b"d/\xff\n", data)
    for backend in cluster.backends[: layout.spare if count > 1 else 0]:
        backend.offline = True
    with cluster.open() as volume:
        assert run(volume, tmp_path) == {}
    assert (tmp_path / os.fsdecode(b"d/\xff\n")).read_bytes() == data


@needs_root
def test_every_attribute_of_every_kind_of_file_is_kept(volume, out):
    kinds = {
        "d": make(volume, "d", stat.S_IFDIR | 0o3555),
        "d/file": write_file(volume, "d/file", b"content"),
        "d/link": symlink(volume, "d/link", "../nowhere"),
        "d/fifo": make(volume, "d/fifo", stat.S_IFIFO | 0o640),
        "d/socket": make(volume, "d/socket", stat.S_IFSOCK | 0o700),
        "d/null": make(volume, "d/null", stat.S_IFCHR | 0o666, rdev=os.makedev(1, 3)),
        "": ROOT,
    }
    volume.attributes.change(kinds["d/file"], Change(mode=0o6750))
    for ino in kinds.values():
        volume.attributes.set_xattr(ino, b"trusted.note", b"\0%d" % ino)
        volume.attributes.change(ino, Change(uid=ino, gid=7, atime=BEFORE_1970, mtime=WHEN + ino))
    assert run(volume, out) == {}
    for path, ino in kinds.items():
        found, inode = os.lstat(out / path), inode_at(volume, path)
        assert (found.st_mode, found.st_rdev) == (inode.mode, inode.rdev)
        assert (found.st_uid, found.st_gid) == (ino, 7)
        assert (found.st_atime_ns, found.st_mtime_ns) == (BEFORE_1970, WHEN + ino)
        assert os.getxattr(out / path, "trusted.note", follow_symlinks=False) == b"\0%d" % ino
    assert os.readlink(out / "d/link") == "../nowhere"


def test_acls_are_kept_and_none_is_inherited(volume, tmp_path):
    os.setxattr(tmp_path, acl.DEFAULT, acl_for(3))
    write_file(volume, "d/plain", b"")
    volume.attributes.set_xattr(write_file(volume, "d/f", b""), acl.ACCESS, acl_for(1))
    volume.attributes.set_xattr(inode_at(volume, "d").ino, acl.DEFAULT, acl_for(2))
    assert run(volume, tmp_path) == {}
    assert os.getxattr(tmp_path / "d/f", acl.ACCESS) == acl_for(1)
    assert os.getxattr(tmp_path / "d", acl.DEFAULT) == acl_for(2)
    assert acl.ACCESS.decode() not in os.listxattr(tmp_path / "d") + os.listxattr(
        tmp_path / "d/plain"
    )


def test_holes_stay_holes(volume, out):
    truncate(volume, write_file(volume, "sparse", b"middle", 1 << 33), 1 << 34)
    assert run(volume, out) == {}
    with (out / "sparse").open("rb") as file:
        assert os.pread(file.fileno(), 8, (1 << 33) - 1) == b"\0middle\0"
    assert (out / "sparse").stat().st_size == 1 << 34
    assert (out / "sparse").stat().st_blocks < 200


def test_hard_links_share_an_inode(volume, out):
    ino = write_file(volume, "a/one", b"shared")
    volume.tree.link(ino, make(volume, "b"), b"two")
    assert run(volume, out) == {}
    assert (out / "a/one").samefile(out / "b/two")
    assert (out / "a/one").stat().st_nlink == 2
    assert names(out) == ["a", "a/one", "b", "b/two"]


def test_destination_without_hard_links_gets_copies(volume, out, monkeypatch):
    def refuse(*names, **options):
        raise OSError(errno.EPERM, "no links here")

    write_file(volume, "single", b"alone")
    volume.tree.link(write_file(volume, "one", b"shared"), ROOT, b"two")
    monkeypatch.setattr(os, "link", refuse)
    assert set(run(volume, out)) == {b"/one", b"/two"}
    assert [(out / name).read_bytes() for name in names(out)] == [b"shared", b"alone", b"shared"]


@needs_root
def test_ordinary_user_gets_closed_directories_and_no_setuid(volume, tmp_path, monkeypatch):
    ino = write_file(volume, "closed/program", b"#!")
    volume.attributes.set_xattr(ino, b"user.note", b"kept")
    volume.attributes.change(ino, Change(mode=0o4555))
    volume.attributes.change(inode_at(volume, "closed").ino, Change(mode=0))
    volume.tree.link(ino, make(volume, "read-only", stat.S_IFDIR | 0o555), b"again")
    make(volume, "device", stat.S_IFCHR | 0o600, rdev=os.makedev(1, 3))
    volume.sync()
    os.chown(tmp_path, NOBODY, NOBODY)
    monkeypatch.chdir(tmp_path)
    os.seteuid(NOBODY)
    try:
        problems = run(volume, type(tmp_path)("out"))
    finally:
        os.seteuid(0)
    assert set(problems) == {b"/device"}
    program = tmp_path / "out/closed/program"
    assert program.samefile(tmp_path / "out/read-only/again")
    assert (program.stat().st_mode, program.parent.stat().st_mode) == (0o100555, 0o40000)
    assert os.getxattr(program, "user.note") == b"kept"


def test_tree_deeper_than_any_path_or_limit_on_descriptors(volume, out):
    parent, depth = ROOT, 1500
    for _ in range(depth):
        parent = volume.tree.create(parent, b"directory", NewFile(stat.S_IFDIR | 0o755, 0, 0)).ino
    volume.tree.link(write_file(volume, "top", b"deep"), parent, b"bottom")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (512, limits[1]))
    try:
        assert run(volume, out) == {}
        command = ["find", out, "-name", "bottom", "-printf", "%d %n %s"]
        assert subprocess.check_output(command, text=True) == f"{depth + 1} 2 4"
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        subprocess.run(["rm", "-rf", out], check=True)


def test_chosen_paths_of_a_snapshot_keep_their_places(volume, out):
    for path in ("a/b/c", "a/b/d", "a/e", "f/g", "f/h", "i"):
        write_file(volume, path, b"old")
    snapshots.create(volume, b"s")
    write_file(volume, "a/b/c", b"new")
    assert run(volume, out, b"/a/b/c", b"./a/b/", b"../f/x/../g", snapshot=b"s") == {}
    assert names(out) == ["a", "a/b", "a/b/c", "a/b/d", "f", "f/g"]
    assert (out / "a/b/c").read_bytes() == b"old"


def test_unknown_path_is_refused_before_anything_is_made(volume, out):
    with pytest.raises(StrewfsError, match="has no /typo"):
        run(volume, out, b"typo")
    assert not out.exists()


def test_partly_lost_file_is_listed_and_never_has_its_own_name(cluster, out):
    data = random_bytes(600 * PAGE)
    with cluster.open(write=True) as volume:
        write_file(volume, "hurt", data)
        write_file(volume, "hurt.strewfs-partial", b"a real file")
        volume.sync()
        write_file(volume, "gone", random_bytes(300 * PAGE, 1))
        volume.sync()
        write_file(volume, "whole", b"fine")
        volume.sync()
        for index in (3, 4, 500):
            ruin_page(cluster, volume, "hurt", index)
        stripe, _ = stripe_of(volume, "gone", 0)
    for index, slot in enumerate(stripe.placement):
        del cluster.backends[slot].objects[stripe.name(index)]
    with cluster.open() as volume:
        problems = run(volume, out)
    assert set(problems) == {b"/hurt", b"/gone"}
    assert problems[b"/gone"].lost == (Range(0, 300 * PAGE),)
    assert problems[b"/hurt"].lost == (Range(3 * PAGE, 5 * PAGE), Range(500 * PAGE, 501 * PAGE))
    assert problems[b"/hurt"].partial_name == b"hurt.1.strewfs-partial"
    assert names(out) == ["hurt.1.strewfs-partial", "hurt.strewfs-partial", "whole"]
    expected = bytearray(data)
    for lost in problems[b"/hurt"].lost:
        expected[lost.start : lost.end] = bytes(lost.end - lost.start)
    assert (out / "hurt.1.strewfs-partial").read_bytes() == expected


def test_file_under_way_has_no_name_and_cancelling_leaves_none(volume, out):
    def cancel_midway(task, done_bytes, total_bytes):
        assert total_bytes == 3 << 20
        if done_bytes:
            assert not (out / "big").exists()
            raise Cancelled

    write_file(volume, "big", random_bytes(3 << 20))
    with pytest.raises(Cancelled):
        run(volume, out, progress=cancel_midway)
    assert names(out) == []


def test_file_that_changes_meanwhile_is_not_saved_as_a_mix(volume, out):
    def change_midway(task, done_bytes, total_bytes):
        if done_bytes == 1 << 20:
            write_file(volume, "big", b"new" * 999_999, 0)

    write_file(volume, "big", b"old" * 999_999)
    assert "changed" in run(volume, out, progress=change_midway)[b"/big"].cause
    assert names(out) == []


def test_what_is_there_is_neither_replaced_nor_followed(volume, tmp_path, out):
    outside = tmp_path / "outside"
    for directory in (out, out / "kept", outside):
        directory.mkdir(0o711)
    (out / "file").write_text("mine")
    (out / "directory").symlink_to(outside)
    (out / "dangling").symlink_to(outside / "new")
    for path in ("file", "directory/inner", "dangling", "kept/new"):
        write_file(volume, path, b"theirs")
    assert set(run(volume, out)) == {b"/file", b"/directory", b"/directory/inner", b"/dangling"}
    assert (out / "file").read_text() == "mine"
    assert (out / "kept/new").read_text() == "theirs"
    assert names(outside) == []
    assert {stat.S_IMODE(path.stat().st_mode) for path in (out, out / "kept", outside)} == {0o711}


def test_hostile_catalog_writes_nothing_outside_and_the_rest_is_saved(volume, tmp_path, out):
    (outside := tmp_path / "outside").mkdir()
    (victim := outside / "victim").write_text("mine")
    before = victim.stat(), outside.stat()
    file, directory = write_file(volume, "d/good", b"good"), make(volume, "e")
    write_file(volume, "e/inner", b"inner")
    for name, target in (("to-directory", outside), ("to-file", victim)):
        ino = symlink(volume, name, target)
        volume.attributes.change(ino, Change(mode=0, uid=NOBODY, mtime=0))
        volume.attributes.set_xattr(ino, b"user.mark", b"x")
    odd = [write_file(volume, f"odd{number}", b"x") for number in range(3)]
    volume.sync()
    edits, cursors = volume.catalog.edits, itertools.count(1000)
    for ino, change in zip(odd, [{"size": -1}, {"mode": "text"}, {"mode": 0o170000}], strict=True):
        edits.update_inode(ino, **change)
    bad_names = [b"..", b".", b"", b"../up", b"to-directory/in", bytes(victim), b"a\0b", "to-file"]
    for parent, ino in ((ROOT, file), (inode_at(volume, "d").ino, directory)):
        for name in [*bad_names, b"x" * 256]:
            edits.set_entry(parent, name, ino, next(cursors))
    edits.set_entry(directory, b"loop", directory, next(cursors))
    edits.set_entry(directory, b"root", ROOT, next(cursors))
    edits.set_entry(directory, b"dangling", 9999, next(cursors))
    edits.set_entry(inode_at(volume, "to-directory").ino, b"through", file, next(cursors))
    problems = run(volume, out)
    assert {b"/../up", b"/d/..", b"/e/loop", b"/e/root", b"/e/dangling", b"/odd2"} <= set(problems)
    assert sorted(os.listdir(tmp_path)) == ["out", "outside"]
    assert (victim.stat(), outside.stat()) == before
    assert (os.listdir(outside), os.listxattr(victim)) == (["victim"], [])
    assert names(out) == ["d", "d/good", "e", "e/inner", "to-directory", "to-file"]


@needs_root
def test_full_destination_ends_in_one_line_and_leaves_no_half_file(volume, out):
    write_file(volume, "fits", b"small")
    write_file(volume, "too-large", random_bytes(2 << 20))
    out.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", out]).returncode:
        pytest.skip("cannot mount a tmpfs")
    try:
        with pytest.raises(StrewfsError, match=r"^[^\n]*out is full[^\n]*$"):
            run(volume, out)
        assert names(out) == ["fits"]
    finally:
        subprocess.run(["umount", out], check=True)


def test_destination_that_is_a_file_is_refused(volume, out):
    out.write_text("mine")
    with pytest.raises(StrewfsError, match="Not a directory"):
        run(volume, out)
