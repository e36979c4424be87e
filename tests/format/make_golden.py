"""Makes the golden volumes that are missing: python -m tests.format.make_golden

One that exists is never made again. It stands for volumes that people have.
"""

import io
import os
import stat
import tarfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from dispersal.admin import snapshots
from dispersal.admin.creating import Blueprint, create_volume
from dispersal.assembly.opening import open_volume
from dispersal.assembly.options import Options
from dispersal.base.envelope import FORMAT_VERSION
from dispersal.base.layout import Layout
from dispersal.base.process import Process
from dispersal.base.world import Inline, World
from dispersal.catalog.view import ROOT
from dispersal.files.attributes import Change
from dispersal.files.pending import blocking
from dispersal.files.tree import NewFile, resolve
from tests.format.contents import MADE_NS, PASSPHRASE, STATES
from tests.support.memory import MemoryBackend
from tests.support.volumes import LAYOUTS

GOLDEN = Path(__file__).with_name("golden")
KINDS = LAYOUTS | {
    "uncompressed": LAYOUTS["none"],
    "binary": (Layout("perfect", 1, 3, t=2, binary=True), 6),
}


def put(volume, path, file):
    view, (directory, name) = volume.catalog.live, os.path.split(os.fsencode(path))
    parent = resolve(view, directory).ino
    if file.same_as:
        volume.tree.link(resolve(view, os.fsencode(file.same_as)).ino, parent, name)
        return
    new = NewFile(file.mode, 0, 0, file.device, file.data if stat.S_ISLNK(file.mode) else None)
    ino = (
        ROOT
        if path == "/"
        else (view.lookup(parent, name) or volume.tree.create(parent, name, new)).ino
    )
    if stat.S_ISREG(file.mode):
        blocking(partial(volume.content.truncate, ino, 0))
        blocking(partial(volume.content.write, ino, 0, file.data))
    for inherited in view.xattr_names(ino):
        volume.attributes.remove_xattr(ino, inherited)
    for key, value in file.xattrs.items():
        volume.attributes.set_xattr(ino, key.encode(), value)
    volume.attributes.change(ino, Change(file.mode, file.uid, file.gid, mtime=file.mtime_ns))


def make(name):
    layout, count = KINDS[name]
    places = {f"backend-{slot}": MemoryBackend() for slot in range(count)}
    world = World(
        now_ns=lambda: MADE_NS,
        runner=Inline,
        open_backend=lambda url: places[Path(url).name],
        this_process=lambda: Process("golden", "", "", "", 1, ""),
    )
    phrase = PASSPHRASE.encode()
    blueprint = Blueprint(layout, 4096, name != "uncompressed", phrase)
    file, _ = create_volume([f"memory://{place}" for place in places], blueprint, world)
    options = Options(write=True, passphrase=lambda: phrase, state_directory=lambda _: None)
    before = {}
    for snapshot, state in STATES.items():
        with open_volume(file, options, world) as volume:
            for path in before.keys() - state.keys():
                volume.tree.remove(ROOT, os.fsencode(path[1:]), directory=False)
            for path in (path for path in state if state[path] != before.get(path)):
                put(volume, path, state[path])
            if snapshot:
                snapshots.create(volume, snapshot.encode())
            if snapshot == "second":
                volume.writer.cleaner.collect()
        before = state
    return replace(file, backends=tuple(places)), places


def save(path, file, places):
    toml = f"id = '{file.id.hex()}'\nsecrecy = '{file.secrecy}'\nbackends = {list(file.backends)}\n"
    members = {"volume.toml": toml.encode()}
    for place, backend in places.items():
        members |= {f"{place}/{name}": data for name, data in sorted(backend.objects.items())}
    with tarfile.open(path, "x:xz") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


if __name__ == "__main__":
    GOLDEN.mkdir(exist_ok=True)
    for name in KINDS:
        if not (path := GOLDEN / f"v{FORMAT_VERSION}-{name}.tar.xz").exists():
            save(path, *make(name))
