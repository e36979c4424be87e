import contextlib
import itertools
import random
import stat

import pytest

from dispersal.admin import snapshots
from dispersal.base.envelope import Malformed
from dispersal.browse.diff import diff
from dispersal.browse.pieces import Range
from dispersal.catalog.view import ROOT, View
from dispersal.files.attributes import Change
from dispersal.files.tree import NewFile
from tests.algebra.collision import colliding
from tests.browse.trees import PAGE, inode_at, make, place_of, requests, truncate
from tests.support.volumes import Cluster, random_bytes, write_file


def since(volume, snapshot=b"s"):
    volume.sync()
    return list(diff(volume, volume.view(snapshot), volume.view()))


def test_one_changed_page_of_4_gib_is_named_and_no_backend_is_asked():
    cluster, size, at = Cluster(), 65536, 40_000 * 65536
    with cluster.open(write=True) as volume:
        for offset in (0, at - size, (4 << 30) - 3 * size):
            write_file(volume, "a/disk.img", random_bytes(3 * size, offset), offset)
        snapshots.create(volume, b"s")
        write_file(volume, "a/disk.img", b"changed", at + 100)
    with cluster.open() as volume:
        before = requests(cluster)
        [found] = since(volume)
        assert requests(cluster) == before
    assert found.inode.size == 4 << 30
    assert (found.path, found.change) == (b"/a/disk.img", "changed")
    assert found.ranges == (Range(at, at + size),)


def test_page_with_a_colliding_signature_counts_as_changed():
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        write_file(volume, "f", random_bytes(PAGE))
        snapshots.create(volume, b"s")
        write_file(volume, "f", colliding(random_bytes(PAGE)))
        assert since(volume)[0].ranges == (Range(0, PAGE),)


def test_file_rewritten_with_the_same_content_has_no_changed_range():
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        write_file(volume, "f", random_bytes(200 * PAGE))
        snapshots.create(volume, b"s")
        write_file(volume, "f", random_bytes(200 * PAGE))
        assert since(volume) == []


def test_untouched_parts_of_the_tree_are_not_visited(monkeypatch):
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        for directory, file in itertools.product(range(20), repeat=2):
            write_file(volume, f"{directory}/{file}", b"")
        snapshots.create(volume, b"s")
        write_file(volume, "7/9", b"x")
        volume.sync()
        visited, inode = set(), View.inode
        monkeypatch.setattr(View, "inode", lambda view, ino: visited.add(ino) or inode(view, ino))
        monkeypatch.setattr(View, "entries", None)
        assert [found.path for found in since(volume)] == [b"/7/9"]
        assert len(visited) == 3


def test_loop_in_the_catalog_is_an_error_and_not_a_hang():
    with Cluster().open(write=True) as volume:
        snapshots.create(volume, b"s")
        ino = make(volume, "d")
        volume.catalog.edits.set_entry(ino, b"again", ino, 99)
        with pytest.raises(Malformed, match="second name"):
            since(volume)


def everything(volume, view, ino=ROOT, path=b""):
    inode = view.inode(ino)
    content = b"".join(volume.content.stream(view, ino)) if stat.S_ISREG(inode.mode) else b""
    attributes = {
        "size": inode.size,
        "mode": inode.mode,
        "uid": inode.uid,
        "gid": inode.gid,
        "mtime": inode.mtime,
        "links": 0 if stat.S_ISDIR(inode.mode) else inode.nlink,
        "target": inode.target,
        "device": inode.rdev,
        "xattrs": {name: view.xattr(ino, name) for name in view.xattr_names(ino)},
    }
    found = {(path or b"/", stat.S_IFMT(inode.mode)): (attributes, content)}
    for entry in view.all_entries(ino):
        found |= everything(volume, view, entry.ino, path + b"/" + entry.name)
    return found


def brute_force(old, new):
    found = [(key[0], "removed", set(), set()) for key in old.keys() - new.keys()]
    found += [(key[0], "added", set(), set()) for key in new.keys() - old.keys()]
    for key in old.keys() & new.keys():
        (before, was), (after, now) = old[key], new[key]
        shorter, longer = sorted((len(was), len(now)))
        was, now = was.ljust(longer, b"\0"), now.ljust(longer, b"\0")
        offsets = set(range(shorter, longer))
        for at in range(0, longer, PAGE):
            if was[at : at + PAGE] != now[at : at + PAGE]:
                offsets.update(range(at, min(at + PAGE, longer)))
        attributes = {name for name in before if before[name] != after[name]}
        if offsets or attributes:
            found.append((key[0], "changed", offsets, attributes))
    return sorted(found, key=lambda each: each[:2])


def random_step(volume, rng):
    def some_place():
        path = "/".join(rng.choices("abc", k=rng.choice([1, 1, 2, 2, 3])))
        return place_of(volume, path) if inode_at(volume, path[:-1]) else (ROOT, b"a")

    tree, here, there = volume.tree, some_place(), some_place()
    inode = volume.catalog.live.lookup(*here)
    if inode is None:
        kind = rng.choice([stat.S_IFDIR] * 3 + [stat.S_IFREG] * 4 + [stat.S_IFLNK, stat.S_IFCHR])
        target = rng.randbytes(1).hex().encode() if kind == stat.S_IFLNK else None
        tree.create(*here, NewFile(kind | 0o644, 0, 0, rng.randrange(2), target))
        return
    steps = [
        lambda: tree.remove(*here, directory=stat.S_ISDIR(inode.mode)),
        lambda: tree.rename(*here, *there),
        lambda: tree.exchange(*here, *there),
        lambda: tree.link(inode.ino, *there),
        lambda: volume.attributes.set_xattr(inode.ino, b"user.a", rng.choice([b"", b"x"])),
        lambda: volume.attributes.remove_xattr(inode.ino, b"user.a"),
        lambda: volume.attributes.change(
            inode.ino, Change(**{rng.choice(["mode", "uid", "gid", "mtime", "atime"]): 0o600})
        ),
    ]
    if stat.S_ISREG(inode.mode):
        path, data = volume.catalog.live.paths([inode.ino])[0], rng.choice([b"\0", b"x", b"y"])
        steps += 4 * [
            lambda: write_file(volume, path, data * rng.randrange(6000), rng.randrange(4 * PAGE))
        ]
        steps += 2 * [lambda: truncate(volume, inode.ino, rng.randrange(4 * PAGE))]
    rng.choice(steps)()


@pytest.mark.parametrize("seed", range(6))
def test_diff_agrees_with_comparing_every_byte(seed, long):
    rng, names, kinds = random.Random(seed), [], set()
    with Cluster(page_bytes=PAGE).open(write=True) as volume:
        for number in range(20 if long else 6):
            for _ in range(rng.choice([3, 10, 60]) if number else 80):
                with contextlib.suppress(OSError):
                    random_step(volume, rng)
            names.append(b"%d" % number)
            snapshots.create(volume, names[-1])
        for _ in range(40):
            with contextlib.suppress(OSError):
                random_step(volume, rng)
        snapshots.delete(volume, names.pop(rng.randrange(len(names))))
        views = [volume.view(name) for name in [*names, None]]
        states = {view: everything(volume, view) for view in views}
        for old, new in itertools.product(views, repeat=2):
            found = [
                (
                    each.path,
                    each.change,
                    {at for part in each.ranges for at in range(part.start, part.end)},
                    set(each.attributes),
                )
                for each in diff(volume, old, new)
            ]
            assert sorted(found, key=lambda each: each[:2]) == brute_force(states[old], states[new])
            kinds.update(each[1] for each in found)
    assert kinds == {"added", "removed", "changed"}
