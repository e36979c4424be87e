"""The main job, through the kernel and the command line."""

import hashlib
import os
import random
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.algebra.collision import colliding
from tests.support.exfat import exfat  # noqa: F401
from tests.support.mounts import Site
from tests.support.volumes import random_bytes

MIB, PAGE = 1 << 20, 65536
LIBRARY = Path(sysconfig.get_path("stdlib"))


def same(one, other):
    subprocess.run(["diff", "-r", "--no-dereference", one, other], check=True)


def write_noise(path, mib):
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(os.urandom(MIB))


@pytest.fixture
def tree(tmp_path, long):
    source = tmp_path / "source"
    skipped = shutil.ignore_patterns("site-packages")
    shutil.copytree(LIBRARY if long else LIBRARY / "email", source, symlinks=True, ignore=skipped)
    write_noise(source / "noise", 2048 if long else 24)
    return source


@pytest.fixture
def filled(mounted, tree):
    subprocess.run(["cp", "-a", tree, mounted.path / "copy"], check=True)
    mounted.unmount()
    return mounted


def test_a_tree_comes_back_and_costs_little_more_than_its_parity(filled, tree):
    filled.mount()
    same(tree, filled.path / "copy")
    data_bytes = sum(path.stat().st_size for path in tree.rglob("*") if path.is_file())
    assert filled.stored_bytes() <= 1.55 * data_bytes + 2 * MIB
    for word in ("feedparser", "import sys"):
        assert subprocess.run(["grep", "-rqF", word, tree]).returncode == 0
        assert subprocess.run(["grep", "-rqF", word, *filled.backends]).returncode == 1


@pytest.mark.parametrize("lost", [(0, 1), (2, 5)])
def test_four_backends_at_new_paths_give_everything_back(filled, tree, lost):
    shutil.rmtree(filled.state)
    filled.file.unlink()
    for slot in lost:
        shutil.rmtree(filled.backends[slot])
    moved = [b.rename(b.with_name(f"moved {b.name}")) for b in filled.backends if b.exists()][::-1]

    refusal = filled.run("attach", filled.file, *moved[:3], expect=1).stderr
    assert "4 of the 6 backends are needed" in refusal
    assert all(str(filled.backends[slot]) in refusal for slot in lost)
    assert not filled.file.exists()

    filled.run("attach", filled.file, *moved)
    assert "read-only" in filled.mount().stderr
    same(tree, filled.path / "copy")
    assert (filled.status()["state"], filled.status()["can_lose"]) == ("read-only", 0)


def scribble(site, backends, folders=("stripes", "commits")):
    for path in site.objects([backend / folder for backend in backends for folder in folders]):
        size = path.stat().st_size
        with path.open("r+b") as file:
            file.seek(size // 2)
            file.write(os.urandom(min(4096, size // 4)))


def test_two_rotten_backends_change_no_read_and_are_named(filled, tree):
    rotten = [filled.backends[1], filled.backends[4]]
    scribble(filled, rotten)
    shutil.rmtree(filled.state)
    filled.mount("-o", "ro")
    same(tree, filled.path / "copy")
    filled.unmount()
    report = filled.verify("--level", "full", expect=4)
    assert {each["backend"] for each in report["damaged"]} == set(map(str, rotten))
    assert report["files_lost"] == []


def test_three_rotten_backends_give_the_right_bytes_or_eio(filled, tree):
    scribble(filled, filled.backends[:3], folders=["stripes"])
    filled.mount("-o", "ro")
    outcomes = set()
    with (tree / "noise").open("rb", 0) as good, (filled.path / "copy/noise").open("rb", 0) as file:
        for offset in range(0, 24 * MIB, PAGE):
            try:
                assert os.pread(file.fileno(), PAGE, offset) == os.pread(
                    good.fileno(), PAGE, offset
                )
                outcomes.add("right")
            except OSError as error:
                outcomes.add(os.strerror(error.errno))
    assert outcomes == {"right", "Input/output error"}


def in_place(path, data):
    with path.open("r+b") as file:
        file.write(data)


def by_truncating(path, data):
    path.write_bytes(data)


def by_renaming(path, data):
    path.with_suffix(".tmp").write_bytes(data)
    path.with_suffix(".tmp").rename(path)


@pytest.mark.parametrize("remount", [False, True])
def test_saving_again_costs_only_the_changed_pages(mounted, long, remount):
    data, path = bytearray(os.urandom((256 if long else 50) * MIB)), mounted.path / "file"
    path.write_bytes(data)
    chance, pages = random.Random(1), len(data) // PAGE
    for save in (in_place, by_truncating, by_renaming):
        mounted.remount() if remount else sync(path)
        before = {each: each.stat().st_size for each in mounted.objects()}
        for page in chance.sample(range(pages), pages // 100):
            data[page * PAGE + chance.randrange(PAGE)] ^= 0xFF
        save(path, data)
        sync(path)
        added = sum(each.stat().st_size for each in mounted.objects() if each not in before)
        assert 0.01 * len(data) < added <= 0.025 * len(data), save.__name__
    assert mounted.status()["pages_skipped"] >= 0.98 * pages
    mounted.remount()
    assert hashlib.sha256(path.read_bytes()).digest() == hashlib.sha256(data).digest()


def sync(path):
    with path.open("rb") as file:
        os.fsync(file.fileno())


def test_a_page_with_a_crafted_signature_reaches_the_backends(mounted):
    page, path = random_bytes(PAGE), mounted.path / "file"
    path.write_bytes(page)
    sync(path)
    in_place(path, colliding(page))
    mounted.remount()
    assert path.read_bytes() == colliding(page) != page


def test_mounting_straight_after_a_plain_umount_finds_everything(mounted, tree):
    for number in range(2):
        shutil.copytree(tree, mounted.path / str(number), symlinks=True)
        subprocess.run(["umount", mounted.path], check=True)
        mounted.mount()
        same(tree, mounted.path / str(number))


def test_a_volume_works_on_exfat(tmp_path, exfat):  # noqa: F811
    data = random_bytes(10 * MIB)
    with Site(tmp_path, [exfat / f"disk{n}" for n in range(6)]) as site:
        site.create().mount()
        (site.path / "kept").write_bytes(data)
        (site.path / "gone").write_bytes(random_bytes(10 * MIB, 1))
        (site.path / "gone").unlink()
        site.run("gc", site.path)
        site.unmount()
        shutil.rmtree(site.state)
        site.verify("--level", "full")
        site.mount()
        assert (site.path / "kept").read_bytes() == data
        site.unmount()


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (6, ["--secrecy", "none", "--compress", "zstd", "--page-size", "4KiB"]),
        (6, ["--secrecy", "key"]),
        (6, ["--secrecy", "perfect", "-t", "2"]),
        (14, ["--code", "15,5,7"]),
        (1, ["--single-provider"]),
        (2, []),
    ],
)
def test_every_mode_mounts_cleans_and_repairs(tmp_path, count, options):
    (tmp_path / "key").write_text("a passphrase\n")
    backends, data = [tmp_path / f"d{n}" for n in range(count)], random_bytes(3 * MIB)
    with Site(tmp_path, backends, {"STREWFS_KEY_FILE": tmp_path / "key"}) as site:
        site.create(*options).mount()
        (site.path / "kept").write_bytes(data)
        site.run("gc", site.file)
        site.unmount()
        max(site.objects(backends[:1]), key=lambda path: path.stat().st_size).unlink()
        site.verify("--level", "full", "--repair", expect=1)
        site.verify("--level", "full")
        shutil.rmtree(site.state)
        site.mount()
        assert (site.path / "kept").read_bytes() == data


def test_without_the_c_kernel_the_same_volume_opens_and_status_says_so(mounted):
    data = random_bytes(MIB)
    (mounted.path / "file").write_bytes(data)
    mounted.unmount()
    mounted.env["STREWFS_KERNEL"] = "zfec+numpy"
    mounted.mount()
    (mounted.path / "more").write_bytes(data[::-1])
    assert mounted.status()["kernel"] == "zfec+numpy"
    assert (mounted.path / "file").read_bytes() == data
    mounted.unmount()
    del mounted.env["STREWFS_KERNEL"]
    mounted.verify("--level", "full")
