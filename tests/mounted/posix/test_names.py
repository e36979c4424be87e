"""Names, links, renames and listings."""

import os
import socket
import stat

from tests.mounted.posix.calls import (
    EXCHANGE,
    NOREPLACE,
    WHITEOUT,
    get,
    get_afresh,
    needs_root,
    opened,
    outcome,
    put,
    rename2,
)


def test_names_are_any_bytes_up_to_255(here):
    names = {bytes([n]) * 3 for n in range(1, 256) if n != ord("/")} | {b"\xff" * 255}
    for name in names:
        put(name, name)
    assert set(os.listdir(b".")) == names
    assert all(get(name) == name for name in names)
    assert os.statvfs(".").f_namemax == 255
    for call in (put, os.mkdir, os.stat, lambda name: os.rename("aaa", name)):
        assert outcome(call, "n" * 256) == "ENAMETOOLONG"


def test_symlink_holds_the_longest_path(here):
    os.symlink(b"\xfe" * 4095, "s")
    assert (os.readlink(b"s"), os.lstat("s").st_size) == (b"\xfe" * 4095, 4095)


@needs_root
def test_special_files_keep_their_kind_and_work(here):
    os.mkfifo("fifo")
    os.mknod("block", stat.S_IFBLK | 0o600, os.makedev(4000, 1_000_000))
    os.mknod("zero", stat.S_IFCHR | 0o600, os.makedev(1, 5))
    assert os.stat("block").st_rdev == os.makedev(4000, 1_000_000)
    with opened("zero", os.O_RDONLY) as zero, opened("fifo", os.O_RDWR) as fifo:
        os.write(fifo, os.read(zero, 3))
        assert os.read(fifo, 9) == bytes(3)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind("socket")
        server.listen()
        client.connect("socket")
    assert stat.S_ISSOCK(os.stat("socket").st_mode)


def test_link_counts_follow_links_and_subdirectories(here):
    os.makedirs("a/sub")
    os.makedirs("b/victim")
    put("f")
    os.link("f", "a/g")
    assert [os.stat(name).st_nlink for name in (".", "a", "b", "f")] == [4, 3, 3, 2]
    os.rename("a/sub", "b/victim")
    os.rename("f", "a/g")  # Two names of one file: nothing happens.
    assert [os.stat(name).st_nlink for name in ("a", "b", "f")] == [2, 3, 2]
    assert os.path.samefile("b/victim/..", "b")


def test_a_file_takes_65000_links(here, long):
    put("f")
    count = 65000 if long else 300
    for number in range(1, count):
        os.link("f", str(number))
    assert os.stat("f").st_nlink == count
    assert outcome(os.link, "f", "more") == ("EMLINK" if long else "ok")


def test_rename_noreplace_and_exchange(here):
    os.makedirs("a/d")
    os.mkdir("b")
    put("b/f", b"file")
    assert outcome(rename2, "b/f", "a/d", NOREPLACE) == "EEXIST"
    assert outcome(rename2, "b/f", "a/none", EXCHANGE) == "ENOENT"
    assert outcome(rename2, "a", "a/d", EXCHANGE) == "EINVAL"
    rename2("a/d", "b/f", EXCHANGE)
    assert (get("a/d"), os.listdir("b/f")) == (b"file", [])
    assert (os.stat("a").st_nlink, os.stat("b").st_nlink) == (2, 3)
    rename2("a/d", "a/new", NOREPLACE)
    assert os.listdir("a") == ["new"]


@needs_root
def test_rename_whiteout_is_refused(folder):
    put(folder / "f")
    assert outcome(rename2, folder / "f", folder / "g", WHITEOUT) == "EINVAL"


def test_open_file_outlives_unlink_and_replacement(here):
    for remove in (lambda: os.unlink("f"), lambda: os.rename("other", "f")):
        put("other", b"other")
        with opened("f") as fd:
            os.write(fd, b"before " * 20_000)
            remove()
            os.write(fd, b"after")
            os.fsync(fd)
            assert os.fstat(fd).st_nlink == 0
            assert get_afresh(f"/proc/self/fd/{fd}") == b"before " * 20_000 + b"after"
    assert (os.listdir("."), get("f")) == (["f"], b"other")


def test_removed_directory_is_empty_and_takes_no_names(here):
    os.mkdir("d")
    with opened("d", os.O_RDONLY) as fd:
        os.rmdir("d")
        assert (os.listdir(fd), os.fstat(fd).st_nlink) == ([], 0)
        assert outcome(os.mkdir, "x", dir_fd=fd) == "ENOENT"


def test_listing_skips_and_repeats_nothing_while_it_changes(here):
    # Long names, so that the C library needs many calls to read them all.
    names = [f"{number:0200}" for number in range(600)]
    for name in names:
        os.mknod(name)
    staying, leaving, seen = set(names[::2]), names[1::2], []
    with os.scandir() as listing:
        for count, entry in enumerate(listing):
            seen.append(entry.name)
            if leaving:
                os.unlink(leaving.pop(-(count % 2)))
                os.mknod(f"new{count}")
    assert len(seen) == len(set(seen))
    assert staying <= set(seen)


def test_name_replaced_during_a_listing_is_met_once(here):
    names = [f"{number:0200}" for number in range(400)]
    for name in names:
        os.mknod(name)
    seen = []
    with os.scandir() as listing:
        for entry in listing:
            seen.append(entry.name)
            os.mknod("temporary")
            os.rename("temporary", names[len(seen) * 7 % len(names)])
    assert sorted(seen) == names


def test_rewound_listing_sees_new_names(here):
    with opened(".", os.O_RDONLY) as fd:
        put("a")
        assert os.listdir(fd) == ["a"]
        put("b")
        assert sorted(os.listdir(fd)) == ["a", "b"]
